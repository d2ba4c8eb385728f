//! Cuts logs far below their caps, to make room on a disk that is nearly full.

use std::path::Path;

use reconciler_spec::Logs;

use super::rotation;
use crate::files;
use crate::model::ProcessId;
use crate::paths::Paths;

const RECENT_BYTES: u64 = 64 << 10;
const MAX_RECENT_FILES: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retention {
    /// The last lines stay, also of processes that have ended, as they may say what went wrong.
    Recent,
    /// Only the last lines of running processes stay.
    Running,
}

/// This includes the logs of apps that have been removed.
pub fn shrink_all(paths: &Paths, retention: Retention, is_live: &dyn Fn(ProcessId) -> bool) {
    for name in files::names_in(&paths.all_logs()).unwrap_or_default() {
        shrink(&paths.all_logs().join(name), retention, is_live);
    }
}

/// Shrinks the logs in one app's folder, with those of its builds and its requests.
pub fn shrink(folder: &Path, retention: Retention, is_live: &dyn Fn(ProcessId) -> bool) {
    let mut caps = Logs::default();
    caps.max_size = RECENT_BYTES;
    caps.keep = if retention == Retention::Recent { 1 } else { 0 };
    for folder in [folder.to_owned(), folder.join("build"), folder.join("access")] {
        if let Err(error) = rotation::tidy(&folder, caps, MAX_RECENT_FILES, is_live) {
            tracing::warn!(folder = %folder.display(), %error, "cannot shrink the logs");
        }
    }
}
