//! Takes `data move` and `data remove`, and refuses them for data that is in use.

use super::{Agent, Refusal};
use crate::data::{self, DataKind};
use crate::model::{DataFolder, DataId, DataRequest, JobRecord, Record, backup_key, is_covered, shared_paths};

impl Agent {
    /// Notes on the receiving app's record that data is to be moved to it. The planner does the rest.
    pub fn move_data(&mut self, from: DataId, to: &DataId) -> Result<String, Refusal> {
        if to.folder != DataFolder::Shared {
            return Err(Refusal::NotNow(format!("data is moved to an app or a path of one, and not to {to}")));
        }
        let receiver = self.view_of(&to.app);
        let spec = receiver.active.as_ref().map(|active| &active.spec).or(receiver.wanted.as_ref());
        let Some(spec) = spec.filter(|_| receiver.is_kept) else {
            return Err(Refusal::NotFound(format!("this node has no app named `{}`; push its spec first", to.app)));
        };
        if let Some(why) = self.use_of(&from, &to.app) {
            return Err(Refusal::NotNow(why));
        }
        data::check_move(&self.paths, &from, &to.path, spec).map_err(|error| Refusal::NotNow(format!("{error:#}")))?;
        let message = format!("moving {from} to {to}");
        self.request_data_change(&to.app, DataRequest::Move { from, to: to.path.clone() })?;
        Ok(message)
    }

    /// Returns why this data cannot be taken away while only the app `paused` is stopped, if it cannot.
    fn use_of(&self, id: &DataId, paused: &str) -> Option<String> {
        let (app, record) = (&id.app, self.memory.records.get(&id.app));
        let runs = self.observed.processes.values().any(|process| process.tag.app == *app);
        match &id.folder {
            DataFolder::Shared if app == paused => {
                let shared = shared_paths(&record?.active_target()?.spec.shared);
                is_covered(&id.path, &shared).then(|| format!("{app} uses {id}; push the change to its `shared` first"))
            }
            DataFolder::Shared if runs || record.is_some_and(|record| !record.stopped) => {
                Some(format!("{app} uses its data; push its new name, or `reconciler stop {app}`, and try again"))
            }
            DataFolder::Release(prefix) => {
                let is_named = |release: &String| release.starts_with(prefix);
                let record = record?;
                let mut in_use =
                    record.active_target().into_iter().chain(record.attempt.iter().map(|next| &next.target));
                let is_used = in_use.any(|target| is_named(&target.release))
                    || record.instances.iter().any(|instance| instance.release.as_ref().is_none_or(is_named))
                    || self
                        .observed
                        .processes
                        .values()
                        .any(|job| job.tag.run().is_some_and(|(_, used)| used.starts_with(prefix)));
                is_used.then(|| format!("{id} is in use; add its paths to the app's `shared`, and the push moves them"))
            }
            DataFolder::Shared | DataFolder::Rescued(_) | DataFolder::Replaced(_) => None,
        }
    }

    pub fn remove_data(&mut self, id: &DataId) -> Result<String, Refusal> {
        let refuse = |why: String| Err(Refusal::NotNow(why));
        let holdings = data::holdings(&self.paths, &self.view_of(&id.app));
        let holdings =
            holdings.map_err(|error| Refusal::NotNow(format!("cannot list the data of {}: {error}", id.app)))?;
        let Some(holding) = holdings.iter().find(|holding| holding.id == *id) else {
            return Err(Refusal::NotFound(format!("there is no data with the id {id}; see `reconciler data list`")));
        };
        if holding.kind.is_in_use() {
            return refuse(format!("{id} is in use, and only what no app uses can be removed"));
        }
        if let Some(why) = self.use_of(id, if holding.kind == DataKind::Removed { "" } else { &id.app }) {
            return refuse(why);
        }
        if self.is_data_busy(&id.app) || self.memory.records.values().any(|record| record.data_request.is_some()) {
            return refuse("data is being moved or restored; `reconciler wait`, then try again".to_owned());
        }
        // The running app may still have links to it.
        if holding.kind == DataKind::LeftBehind {
            self.request_data_change(&id.app, DataRequest::Remove { path: id.path.clone() })?;
            return Ok(format!("unlinking {id}"));
        }
        data::remove(&self.paths, &self.trash, holding)
            .map_err(|error| Refusal::NotNow(format!("cannot delete {id}: {error:#}")))?;
        self.observe_releases_of(&id.app);
        self.look_at_data_of(&id.app);
        Ok(format!("{id} is deleted"))
    }

    fn is_data_busy(&self, app: &str) -> bool {
        self.observed.unfinished_moves.contains(app)
            || self.observed.processes.values().any(|process| process.tag.app == app && process.tag.role.is_data_task())
            || self.memory.records.get(app).is_some_and(|record| record.data_request.is_some())
            || self.memory.jobs.get(&backup_key(app)).is_some_and(JobRecord::is_restoring)
    }

    fn request_data_change(&mut self, app: &str, request: DataRequest) -> Result<(), Refusal> {
        if self.is_data_busy(app) {
            let why = format!("the data of {app} is being moved or restored; `reconciler wait`, then try again");
            return Err(Refusal::NotNow(why));
        }
        let record = self.memory.records.get(app).cloned().ok_or_else(|| self.no_such_app(app))?;
        let record = Record { data_request: Some(request), move_failure: None, ..record };
        self.memory.commit_record(app, record).map_err(Refusal::NotNow)
    }
}
