//! Running jobs and backups, and hearing the messages that set them off. When they run is the planner's decision.

pub mod backup;
mod failure;
mod helper;
mod launch;
mod launch_backup;
pub mod script;
mod subscriptions;
pub mod trigger;

use std::fs;

pub use helper::serve_helper;
pub use launch::launch;
pub use launch_backup::{location_digest, restic_environment};
pub use subscriptions::Subscriptions;

use crate::files;
use crate::model::JobRecord;
use crate::paths::Paths;

/// The exit status that the last try of a run has left, and when.
pub fn result(paths: &Paths, job: &str, number: u64) -> Option<(i32, jiff::Timestamp)> {
    let text = fs::read_to_string(paths.run_folder(job, number).join(helper::RESULT)).ok()?;
    serde_json::from_str(&text).ok()
}

/// Deletes the output of the runs that the record no longer has.
pub fn prune(paths: &Paths, job: &str, record: Option<&JobRecord>) {
    let is_kept =
        |name: &String| record.is_some_and(|record| record.runs.iter().any(|run| run.number.to_string() == *name));
    for name in files::names_in(&paths.runs(job)).unwrap_or_default().iter().filter(|name| !is_kept(name)) {
        let _ = files::remove_tree(&paths.runs(job).join(name));
    }
}
