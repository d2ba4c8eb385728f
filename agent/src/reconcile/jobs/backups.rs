//! What the loop does for backups beyond what it does for any job.

use std::fs;

use crate::jobs;
use crate::model::{EnvFileStep, JobRecord, Run, Work, backup_key};
use crate::plan::Request;
use crate::reconcile::Agent;

/// An agent without a ledger counted a run as good that printed this and saved nothing.
const SAVED_NOTHING: &str = "there is nothing to back up";

impl Agent {
    /// `record` is about to take the place of the one in memory.
    pub(super) fn follow_backup(&mut self, app: &str, record: &mut JobRecord) {
        if !record.has_ledger {
            self.start_ledger(app, record);
        }
        let Some(before) = self.memory.jobs.get(&backup_key(app)).and_then(|known| known.queue().next()) else {
            return;
        };
        let Some(after) = record.runs.iter().find(|run| run.number == before.number) else { return };
        let has_env_file = before.env_file == EnvFileStep::Due && after.env_file == EnvFileStep::Done;
        let is_restored = after.work == Work::Replace && has_succeeded(after);
        if has_env_file || is_restored {
            // The survey reads the `env_file` again.
            self.wake.with_survey();
        }
        // An app that has never served may have failed for lack of its data.
        if is_restored && self.memory.records.get(app).is_some_and(|record| record.active.is_none()) {
            let _ = self.request(app, Request::Retry);
        }
    }

    /// A state folder that had good backups before it had a ledger owns the snapshots of its name.
    fn start_ledger(&mut self, app: &str, record: &mut JobRecord) {
        let key = backup_key(app);
        let Some(backup) = self.wanted_job(&key).ok().and_then(|wanted| wanted.spec.backup.as_ref()) else { return };
        let saved_nothing = |run: &Run| {
            let output = fs::read_to_string(self.paths.run_folder(&key, run.number).join("stdout"));
            output.is_ok_and(|output| output.contains(SAVED_NOTHING))
        };
        let good_runs: Vec<_> = record.runs.iter().filter(|run| run.is_ordinary() && has_succeeded(run)).collect();
        let knows_every_run = record.runs.first().is_some_and(|run| run.number == 1);
        if knows_every_run && good_runs.into_iter().all(saved_nothing) {
            record.last_success = None;
        }
        if record.last_success.is_none() {
            // A first backup that the older agent began may yet succeed.
            let is_running = record.queue().any(|run| run.process.is_some());
            record.has_ledger = !is_running;
            return;
        }
        match jobs::backup::inherit_snapshots(&self.paths, app, jobs::location_digest(backup)) {
            Ok(()) => record.has_ledger = true,
            Err(error) => tracing::warn!(app, "cannot note which snapshots are this node's: {error:#}"),
        }
    }

    /// Returns an app's warnings about its backup.
    pub(in crate::reconcile) fn backup_warnings(&self, app: &str) -> Vec<String> {
        let key = backup_key(app);
        let Some(record) = self.memory.jobs.get(&key) else { return Vec::new() };
        let mut warnings = jobs::backup::warnings(&self.paths, app);
        if let Some((_, problem)) = &record.problem {
            warnings.insert(0, problem.clone());
        } else if record.last_success.is_none() && self.has_nothing_declared(app) {
            warnings.push(
                "nothing is `shared` and there is no `backup.run`, so there may be nothing to back up; name the paths \
                 that the app writes to under `shared`"
                    .to_owned(),
            );
        }
        warnings.into_iter().map(|warning| format!("backup: {warning}")).collect()
    }

    fn has_nothing_declared(&self, app: &str) -> bool {
        let Some(desired) = self.revisions.desired() else { return false };
        let backup = desired.jobs.get(&backup_key(app)).and_then(|job| job.spec.backup.as_ref());
        let shared = desired.apps.get(app).map(|wanted| &wanted.spec.shared);
        let shares_nothing = shared.is_some_and(|shared| shared.dirs.is_empty() && shared.files.is_empty());
        shares_nothing && backup.is_some_and(|backup| backup.run.is_none())
    }
}

fn has_succeeded(run: &Run) -> bool {
    run.end.as_ref().is_some_and(|end| end.failure.is_none())
}
