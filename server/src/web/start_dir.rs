//! What a relative folder means in a daemon, which has moved to `/`.

use std::path::PathBuf;

/// `reactor_control` sets this in a daemon, and its successors inherit it.
const VARIABLE: &str = "REACTOR_START_DIR";

/// The folder that `dir` would be had the server stayed where it was started.
pub(super) fn resolve(dir: PathBuf) -> PathBuf {
    match std::env::var_os(VARIABLE) {
        Some(start) => PathBuf::from(start).join(dir),
        None => dir,
    }
}
