//! Which processes hold locks on files.

use std::fs;

use super::{pids, session_of};

/// Returns whether a process in this leader's session holds an exclusive `flock` or POSIX lock.
///
/// It reads each process's own descriptors, since Android denies `/proc/locks`.
pub fn session_holds_lock(leader: u32) -> bool {
    let members = pids().unwrap_or_default().into_iter().filter(|pid| session_of(*pid) == Some(leader));
    let descriptors = members.filter_map(|pid| fs::read_dir(format!("/proc/{pid}/fdinfo")).ok()).flatten().flatten();
    descriptors
        .filter_map(|descriptor| fs::read_to_string(descriptor.path()).ok())
        .any(|info| info.lines().any(|line| line.starts_with("lock:") && line.contains(" WRITE ")))
}
