//! The loop's part for apps' data: keeping the warnings about it current, and taking `data move` and `data remove`.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use reconciler_spec::App;

use super::{Agent, Refusal};
use crate::data::{self, AppView, DataKind, Warning};
use crate::model::{
    DataFolder, DataId, DataRequest, Event, JobRecord, Reason, Record, backup_key, is_covered, shared_paths,
};
use crate::paths::Paths;
use crate::wake::Task;

/// The warnings about each app's data. Looking for them reads the disk, so the periodic look runs on another thread.
#[derive(Default)]
pub struct DataWatch {
    findings: BTreeMap<String, Findings>,
    /// The apps to look at again as soon as they have settled.
    changed: BTreeSet<String>,
    /// The apps that have been looked at since the running scan began, for which its result is out of date.
    newer_than_scan: BTreeSet<String>,
    scan: Option<Scan>,
    is_due: bool,
    /// A `sync` waits for the scan that is due.
    is_asked_for: bool,
    has_scanned: bool,
}

#[derive(Clone, Default, PartialEq, Eq)]
struct Findings {
    live_release: Vec<Warning>,
    rest: Vec<Warning>,
}

struct Scan {
    result: Rc<RefCell<Option<BTreeMap<String, Findings>>>>,
    is_asked_for: bool,
    _task: Task,
}

impl DataWatch {
    pub fn request_scan(&mut self) {
        self.is_due = true;
    }

    /// Has `status` count the next scan as part of the fetch, so that `wait` and `doctor` see its result.
    pub fn await_next_scan(&mut self) {
        self.is_asked_for = true;
    }

    pub fn is_awaited(&self) -> bool {
        self.is_asked_for || self.scan.as_ref().is_some_and(|scan| scan.is_asked_for)
    }

    pub fn note_event(&mut self, app: &str, reason: Reason) {
        use Reason::{DataMoveFailed, DataMoved, DataRescued, Deployed, ReleaseMissing, Removed, RolledBack};
        if matches!(reason, Deployed | RolledBack | Removed | ReleaseMissing | DataMoved | DataMoveFailed | DataRescued)
        {
            self.changed.insert(app.to_owned());
        }
        // The data may have come from another app, which then has less to be warned of.
        if reason == DataMoved {
            self.changed.extend(self.findings.keys().cloned());
        }
    }

    pub fn warnings_of(&self, app: &str) -> impl Iterator<Item = &String> {
        self.findings.get(app).into_iter().flat_map(Findings::all).map(|warning| &warning.message)
    }

    pub fn apps(&self) -> impl Iterator<Item = &String> {
        self.findings.keys()
    }
}

impl Findings {
    fn all(&self) -> impl Iterator<Item = &Warning> {
        self.live_release.iter().chain(&self.rest)
    }

    /// Only a deploy or a command gives an app's old releases and shared folder something to warn of.
    fn of(paths: &Paths, app: &AppView, heirs: &[Arc<App>], looks_at_rest: bool) -> Self {
        let mut findings = Self { live_release: data::warn_of_live_release(paths, app), rest: Vec::new() };
        if looks_at_rest {
            let heirs: Vec<&App> = heirs.iter().map(AsRef::as_ref).collect();
            findings.rest = data::warn_of_the_rest(paths, app, &heirs);
        }
        findings
    }
}

impl Agent {
    pub(super) fn view_of(&self, name: &str) -> AppView {
        let desired = self.revisions.desired();
        let wanted = desired.and_then(|desired| desired.apps.get(name)).map(|wanted| wanted.spec.clone());
        let mut view = AppView::new(name, wanted, self.memory.records.get(name));
        view.is_kept |= desired.is_none_or(|desired| desired.jobs.contains_key(name));
        view
    }

    /// Returns the specs that share something, as one of them may be a removed app under its new name.
    fn heirs(&self) -> Vec<Arc<App>> {
        let specs = self.revisions.desired().into_iter().flat_map(|desired| desired.apps.values());
        specs.map(|wanted| wanted.spec.clone()).filter(|spec| !shared_paths(&spec.shared).is_empty()).collect()
    }

    /// Brings the warnings up to date after a pass.
    pub(super) fn watch_data(&mut self) {
        if let Some(mut result) = self.data.scan.as_ref().and_then(|scan| scan.result.take()) {
            self.data.scan = None;
            let names: BTreeSet<String> = self.data.findings.keys().chain(result.keys()).cloned().collect();
            for name in names.difference(&self.data.newer_than_scan.clone()) {
                self.take_findings(name, result.remove(name).unwrap_or_default());
            }
        }
        let is_at_rest = |name: &String| {
            self.conditions
                .get(name)
                .is_none_or(|condition| condition.settled || condition.state.is_failure(condition.reason))
        };
        let ready: Vec<String> = self.data.changed.iter().filter(|name| is_at_rest(name)).cloned().collect();
        for name in ready {
            self.data.changed.remove(&name);
            self.look_at_data_of(&name);
        }
        if self.revisions.desired().is_none() || self.halting {
            self.data.is_asked_for = false;
        } else if self.data.scan.is_none() && (self.data.is_due || self.data.is_asked_for) {
            self.start_scan();
        }
    }

    fn look_at_data_of(&mut self, name: &str) {
        let view = self.view_of(name);
        let heirs = if view.is_kept { Vec::new() } else { self.heirs() };
        self.data.newer_than_scan.insert(name.to_owned());
        self.take_findings(name, Findings::of(&self.paths, &view, &heirs, true));
    }

    fn start_scan(&mut self) {
        let is_first = !std::mem::replace(&mut self.data.has_scanned, true);
        let mut names: BTreeSet<String> = self.memory.records.keys().chain(self.data.apps()).cloned().collect();
        if is_first {
            names.extend(data::apps_with_folders(&self.paths).unwrap_or_default());
        }
        let mut apps = Vec::new();
        for name in names {
            let view = self.view_of(&name);
            let known = self.data.findings.get(&name);
            let has_processes = view.active.as_ref().is_some_and(|active| active.slots().next().is_some());
            if is_first || has_processes || known.is_some() {
                apps.push((view, is_first || known.is_some_and(|known| !known.rest.is_empty())));
            }
        }
        let (paths, heirs) = (self.paths.clone(), self.heirs());
        let scan = move || {
            let found = apps.iter().map(|(app, rest)| (app.name.clone(), Findings::of(&paths, app, &heirs, *rest)));
            found.filter(|(_, findings)| findings.all().next().is_some()).collect::<BTreeMap<_, _>>()
        };

        let is_asked_for = std::mem::take(&mut self.data.is_asked_for);
        let result: Rc<RefCell<Option<_>>> = Rc::default();
        let (slot, known, wake) = (result.clone(), self.data.findings.clone(), self.wake.clone());
        let task = Task::spawn(async move {
            let found = tokio::task::spawn_blocking(scan).await.unwrap_or_else(|_| known.clone());
            // A scan that finds nothing new is collected by the next pass, so that an idle node makes no extra one.
            if is_asked_for || found != known {
                wake.now();
            }
            slot.replace(Some(found));
        });
        self.data.is_due = false;
        self.data.newer_than_scan.clear();
        self.data.scan = Some(Scan { result, is_asked_for, _task: task });
    }

    /// Stores an app's warnings, and reports an event for each that is new.
    fn take_findings(&mut self, name: &str, findings: Findings) {
        let earlier = self.data.findings.remove(name).unwrap_or_default();
        for warning in findings.all() {
            if !earlier.all().any(|known| (known.reason, &known.subject) == (warning.reason, &warning.subject)) {
                self.memory.report(Some(name), Event::new(warning.reason, &warning.message));
                self.memory.save();
            }
        }
        if findings.all().next().is_some() {
            self.data.findings.insert(name.to_owned(), findings);
        }
    }

    /// Deletes a release, after moving aside what the app has written into it.
    pub(super) fn delete_release(&mut self, app: &str, release: &str) -> std::io::Result<()> {
        let view = self.view_of(app);
        if let Some(id) = data::rescue_written(&self.paths, app, release, view.target_of(release), view.discard())? {
            let message =
                format!("what it had written into release {release:.8} is kept as {id}; see `reconciler data list`");
            self.data.note_event(app, Reason::DataRescued);
            self.memory.report(Some(app), Event::new(Reason::DataRescued, message));
        }
        let folder = self.paths.release(app, release);
        crate::release::withdraw(&folder)?;
        self.trash.discard(&folder)
    }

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
            return Ok(format!("deleting {id}"));
        }
        data::remove(&self.paths, &self.trash, holding)
            .or_else(|error| refuse(format!("cannot delete {id}: {error}")).map(drop))?;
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
        self.memory.set_record(app, Some(Record { data_request: Some(request), move_failure: None, ..record }));
        self.memory.save();
        Ok(())
    }
}
