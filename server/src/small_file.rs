//! Reads a file that the settings name.

use std::io::Read;
use std::path::Path;

/// Several times the bundle of all public roots, and room for 50,000 users.
const MAX_SIZE: u64 = 4 << 20;

pub(crate) fn read(path: &Path) -> Result<Vec<u8>, String> {
    let unreadable = |error| format!("cannot read {}: {error}", path.display());
    // Checked before opening, which on a FIFO would wait for ever.
    let metadata = path.metadata().map_err(unreadable)?;
    if !metadata.is_file() || metadata.len() > MAX_SIZE {
        return Err(format!(
            "{} is not a regular file of at most 4 MiB",
            path.display()
        ));
    }
    let (file, mut bytes) = (std::fs::File::open(path).map_err(unreadable)?, Vec::new());
    file.take(MAX_SIZE)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    Ok(bytes)
}
