//! Recognises an instance that cannot start because the one that it is to replace holds a lock.

use super::Planner;
use crate::model::Tag;

/// Words by which databases and runtimes tell that another process has their files.
const LOCK_WORDS: [&str; 8] = ["lock", "locked", "locking", "lockfile", "flock", "lockf", "ewouldblock", "sqlite_busy"];
const LOCK_PHRASES: [&str; 4] = ["already running", "another process", "another instance", "temporarily unavailable"];

impl Planner<'_, '_> {
    /// Adds the remedy to the first line of the message with which a new instance has failed, where a lock is likely.
    pub(super) fn with_lock_advice(&mut self, message: String, failed: &Tag) -> String {
        let old = self.record.active_target().cloned();
        let is_old_web = |tag: &Tag| tag.role.is_web() && old.as_ref().is_some_and(|old| old.asks_for(tag));
        let beside = self.processes.iter().filter(|process| process.is_running() && is_old_web(&process.tag));
        let pids: Vec<u32> = beside.filter_map(|process| process.pid).collect();
        if !failed.role.is_web() || pids.is_empty() {
            return message;
        }
        let sign = if pids.iter().any(|pid| self.pass.supply.holds_file_lock(*pid)) {
            "the old instance holds a lock on a file"
        } else if mentions_lock(&message) {
            "its output tells of a lock"
        } else {
            return message;
        };
        let (cause, output) = message.split_at(message.find('\n').unwrap_or(message.len()));
        format!("{cause}; {sign}, so if two cannot run at once, set `strategy: restart`{output}")
    }
}

fn mentions_lock(output: &str) -> bool {
    let output = output.to_lowercase();
    // A hyphen joins, so that `package-lock.json` is no lock.
    let mut words = output.split(|c: char| !c.is_alphanumeric() && c != '_' && c != '-');
    words.any(|word| LOCK_WORDS.contains(&word)) || LOCK_PHRASES.iter().any(|phrase| output.contains(phrase))
}

#[cfg(test)]
mod tests {
    use super::mentions_lock;

    #[test]
    fn the_usual_complaints_about_locks_are_recognised() {
        for output in [
            "sqlite3.OperationalError: database is locked",
            "IO error: lock data/LOCK: already held by process",
            "A server is already running. Check tmp/pids/server.pid",
            "BlockingIOError: [Errno 11] Resource temporarily unavailable",
        ] {
            assert!(mentions_lock(output), "{output}");
        }
        assert!(!mentions_lock("SyntaxError in block 3 of package-lock.json, at 5 o'clock"));
    }
}
