//! What can be asked of a running agent.

use super::Agent;
use crate::model::{backup_of, job_of};
use crate::plan::{self, Request};

pub enum Refusal {
    NotFound(String),
    NotNow(String),
}

impl Agent {
    pub fn sync(&mut self, options: crate::report::SyncOptions) {
        self.revisions.allow(options);
        self.fleet.expire();
        self.tracker.fetch_all();
        self.edge.recheck();
        self.meter.expire();
        self.data.await_next_scan();
        self.observed.front.deaths.clear();
        self.wake.with_survey();
    }

    pub fn fetch(&mut self) {
        self.tracker.fetch_all();
    }

    pub fn has_reached(&self, commit: &str) -> bool {
        self.revisions.has_reached(commit, &self.tracker)
    }

    pub fn halt(&mut self) {
        self.halting = true;
        self.wake.now();
    }

    pub fn request(&mut self, app: &str, request: Request) -> Result<String, Refusal> {
        let mut record = self.memory.records.get(app).cloned().ok_or_else(|| self.no_such_app(app))?;
        if request == Request::Retry && self.hurry_certificates(app) && record.failure.is_none() {
            return Ok(format!("{app}: ordering its certificate again"));
        }
        let wanted = self.revisions.desired().and_then(|desired| desired.apps.get(app));
        let event =
            plan::grant(request, &mut record, wanted).map_err(|why| Refusal::NotNow(format!("{app}: {why}")))?;
        let message = format!("{app}: {}", event.message);
        self.memory.commit_record(app, record).map_err(|why| Refusal::NotNow(format!("{app}: {why}")))?;
        self.memory.report(Some(app), event);
        self.memory.save();
        Ok(message)
    }

    pub fn purge(&mut self, app: &str) -> Result<String, Refusal> {
        let refuse = |why: &str| Err(Refusal::NotNow(format!("{app}: {why}")));
        match self.revisions.desired() {
            None => return refuse("no revision is applied, so there is no telling whether it was removed"),
            Some(desired) if desired.apps.contains_key(app) || desired.jobs.contains_key(app) => {
                return refuse("it is still in git; remove its spec first");
            }
            Some(_) if self.memory.records.contains_key(app) || self.memory.jobs.contains_key(app) => {
                return refuse("it is still running; `reconciler wait`, then try again");
            }
            Some(_) => {}
        }
        // The name becomes part of a path that is deleted.
        let name = job_of(app).or(backup_of(app)).unwrap_or(app);
        let plain = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        let folders = [self.paths.app(app), self.paths.logs(app)];
        if !plain || !folders.iter().any(|folder| folder.exists()) {
            return Err(Refusal::NotFound(format!("there is no data of an app named `{app}`")));
        }
        let discarded = folders.iter().try_for_each(|folder| self.trash.discard(folder));
        if let Err(error) = discarded {
            return refuse(&format!("cannot delete its data: {error}"));
        }
        match self.memory.forget(app) {
            Ok(()) => Ok(format!("{app}: its data, logs and events are deleted")),
            Err(error) => refuse(&format!("its data and logs are deleted, and its events cannot be: {error}")),
        }
    }

    pub(super) fn no_such_app(&self, app: &str) -> Refusal {
        Refusal::NotFound(crate::report::no_such_app(app, self.memory.records.keys()))
    }
}
