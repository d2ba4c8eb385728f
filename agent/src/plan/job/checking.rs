//! Looks into a backup's repository once for each place and password, so that `status` need not wait for the first run
//! to say that a restore is waiting. A check is a process of the job, and no run.

use reconciler_spec::Job;
use serde_json::json;

use super::Planner;
use crate::model::{Event, Reason, Role, Run, Tag, backup_of, digest};
use crate::plan::{Action, Exit, Process, Resolution};

impl Planner<'_, '_> {
    pub(super) fn start_check(&mut self, is_backing_up: &mut bool) {
        let Some(wanted) = self.wanted else { return };
        let Some(basis) = basis(&wanted.spec) else { return };
        if self.record.checked.as_ref() == Some(&basis) {
            return;
        }
        // A run finds out the same.
        if self.record.queue().next().is_some() {
            self.record.checked = Some(basis);
            return;
        }
        let is_ready = matches!(wanted.resolution, Resolution::Ready(_)) && self.processes.is_empty();
        if !is_ready || *is_backing_up || self.gives_way() {
            return;
        }
        let Some(target) = self.best_target(&wanted.spec.name) else { return };
        *is_backing_up = true;
        self.record.checked = Some(basis);
        let tag = Tag {
            id: self.pass.supply.new_id(),
            app: self.key.to_owned(),
            role: Role::Job,
            fingerprint: Tag::run_fingerprint(Run::CHECK, &target.release),
            port: None,
        };
        let run = Run { number: Run::CHECK, ..Run::default() };
        self.plan.actions.push(Action::RunJob { tag, job: wanted.spec.clone(), run, target });
    }

    pub(super) fn track_check(&mut self, process: &Process) {
        let tag = process.tag.clone();
        let Some(exit) = process.exit() else {
            // restic would hold out for a while after a TERM, and a check leaves nothing half done.
            if process.is_running() && self.gives_way() {
                self.record.checked = None;
                self.plan.actions.push(Action::kill(&tag));
            }
            return;
        };
        match exit {
            Exit::Done => self.record.problem = None,
            Exit::Failed(reason, how) => {
                let problem = if reason.concerns_backup() {
                    (*reason, how.clone())
                } else {
                    let app = backup_of(self.key).unwrap_or_default();
                    (
                        Reason::JobFailed,
                        format!("cannot check the repository: {how}. `reconciler backup run {app}` tries again"),
                    )
                };
                self.plan.events.push(Event::new(problem.0, &problem.1));
                self.record.problem = Some(problem);
            }
            Exit::Unseen => {}
        }
        self.plan.actions.push(Action::Forget(tag));
    }

    /// Whether a check would hold up something that matters more.
    fn gives_way(&self) -> bool {
        let moves_data =
            self.wanted.and_then(|wanted| self.apps.get(&wanted.spec.name)).is_some_and(|app| app.moves_data);
        moves_data || self.pass.world.halting || self.is_removed() || self.record.queue().next().is_some()
    }
}

/// Returns a digest of all that decides which repository is opened. `None` for a job that is no backup.
fn basis(job: &Job) -> Option<String> {
    let backup = job.backup.as_ref()?;
    Some(digest(&json!([backup.to, backup.password, job.env, job.secrets])))
}
