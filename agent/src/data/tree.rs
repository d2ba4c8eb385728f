//! Questions about trees of files. None of them follows a link below the path that it is given.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::model::is_covered;

/// Files that are committed only so that git keeps their folder.
const PLACEHOLDERS: [&str; 4] = [".gitkeep", ".keep", ".gitignore", ".placeholder"];

pub fn is_placeholder(path: &Path) -> bool {
    path.file_name().is_some_and(|name| PLACEHOLDERS.iter().any(|placeholder| name == *placeholder))
}

/// Returns whether anything is at this path, even a link that leads nowhere.
pub fn exists(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok()
}

pub fn is_real_folder(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|found| found.is_dir())
}

/// Returns the names in a folder, in order. A folder that does not exist has none.
pub fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let listing = match fs::read_dir(folder) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(Vec::new()),
        listing => listing?,
    };
    let mut names = listing.map(|entry| Ok(entry?.file_name().into())).collect::<io::Result<Vec<PathBuf>>>()?;
    names.sort();
    Ok(names)
}

/// Calls `is_wanted` for each file and link at or below `path`, until it returns true.
///
/// What cannot be read counts as found, so that no caller takes it for empty.
pub fn any_file(path: &Path, is_wanted: &mut dyn FnMut(&Path, &Metadata) -> bool) -> bool {
    let metadata = match fs::symlink_metadata(path) {
        Ok(metadata) => metadata,
        Err(error) => return !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory),
    };
    if !metadata.is_dir() {
        return is_wanted(path, &metadata);
    }
    match entries(path) {
        Ok(names) => names.iter().any(|name| any_file(&path.join(name), is_wanted)),
        Err(_) => true,
    }
}

/// Returns whether there is a file at or below `root/path` that is no placeholder, and that none of `except` covers.
pub fn has_files(root: &Path, path: &str, except: &[String]) -> bool {
    !uncovered(root, path, except).is_empty()
}

/// Returns the outermost paths at or below `root/path` that hold a file and overlap with none of `except`.
pub fn uncovered(root: &Path, path: &str, except: &[String]) -> Vec<String> {
    if is_covered(path, except) {
        return Vec::new();
    }
    let place = root.join(path);
    if path.is_empty() || except.iter().any(|kept| Path::new(kept).starts_with(path)) {
        let names = entries(&place).unwrap_or_default();
        let inner = names.iter().map(|name| Path::new(path).join(name).to_string_lossy().into_owned());
        return inner.flat_map(|inner| uncovered(root, &inner, except)).collect();
    }
    let holds_data = any_file(&place, &mut |file, _| !is_placeholder(file));
    if holds_data { vec![path.to_owned()] } else { Vec::new() }
}

/// Returns the number of files at or below `path`, and their bytes.
pub fn measure(path: &Path) -> (u64, u64) {
    let (mut count, mut bytes) = (0, 0);
    any_file(path, &mut |_, metadata| {
        count += 1;
        bytes += metadata.len();
        false
    });
    (count, bytes)
}
