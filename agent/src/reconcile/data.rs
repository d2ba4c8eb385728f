//! Keeps the warnings about apps' data current, and rescues what is in a release that is deleted.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use reconciler_spec::App;

use super::Agent;
use crate::data::{self, AppView, Warning};
use crate::model::{Event, Reason, shared_paths};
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

    /// The rest changes only with a deploy or a command, so a periodic look leaves it out while it has no warning.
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

    pub(super) fn look_at_data_of(&mut self, name: &str) {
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
}
