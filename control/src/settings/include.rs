//! The files that `include` names.

use std::path::{Path, PathBuf};

/// In all, so that a wrong pattern cannot read a whole disk.
pub(super) const MAX_FILES: usize = 10_000;

/// The files of `pattern`, in the order of their names, and the folder in which more may appear.
/// It starts from the folder of the file that it stands `within`. A pattern may match nothing.
pub(super) fn expand(
    pattern: &str,
    within: &Path,
) -> Result<(Vec<PathBuf>, Option<PathBuf>), String> {
    let folder = within.parent().unwrap_or(Path::new(""));
    let Some(wild) = pattern.find(['*', '?', '[']) else {
        return Ok((vec![folder.join(pattern)], None));
    };
    let whole = Path::new(&glob::Pattern::escape(&folder.to_string_lossy())).join(pattern);
    // Editors and package managers leave hidden files behind.
    let options = glob::MatchOptions {
        require_literal_leading_dot: true,
        ..glob::MatchOptions::new()
    };
    let found = glob::glob_with(&whole.to_string_lossy(), options)
        .map_err(|it| format!("is not a pattern: {}", it.msg))?;
    // A folder that cannot be read may hold a protection, so it is an error.
    let found: Result<Vec<_>, _> = found
        .filter(|it| !it.as_ref().is_ok_and(|it| it.is_dir()))
        .take(MAX_FILES + 1)
        .collect();
    let fixed = folder.join(&pattern[..pattern[..wild].rfind('/').map_or(0, |it| it + 1)]);
    let fixed = Some(fixed).filter(|it| !it.as_os_str().is_empty() && it != &folder.join(""));
    if let Some(Err(error)) = fixed.as_ref().map(std::fs::read_dir)
        && error.kind() != std::io::ErrorKind::NotFound
    {
        return Err(format!("names a folder that cannot be read: {error}"));
    }
    Ok((
        found.map_err(|it| format!("cannot be searched: {it}"))?,
        fixed,
    ))
}
