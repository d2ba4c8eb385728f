//! Frees the disk of what the agent keeps for itself, and reports what else fills it.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Agent, reclaim};
use crate::git::Remote;
use crate::model::{Event, Reason, Record, Tag, Target, human_size};
use crate::paths::Paths;
use crate::plan::{DiskPressure, Resolution, Shortage};
use crate::process::Original;
use crate::space::{self, Space};
use crate::{files, logs, wake};

/// Measuring reads every folder, so a disk that stays full is not measured more often than this.
const MEASUREMENT_AGE: Duration = Duration::from_secs(10 * 60);
const MAX_LISTED_USERS: usize = 3;

#[derive(Default)]
pub struct Disk {
    pressure: DiskPressure,
    /// The periodic survey has come round since the last pass.
    survey_due: bool,
    git_caches_are_large: bool,
    /// The largest parts of the state folder with their sizes, largest first.
    largest: Rc<RefCell<Vec<(u64, PathBuf)>>>,
    measuring: Option<(Instant, wake::Task)>,
    /// The instances that were started on a full disk, without a log.
    unlogged: BTreeSet<Tag>,
}

impl Agent {
    pub(super) fn discard_unused_caches(&mut self) {
        self.disk.survey_due = true;
        if self.revisions.desired().is_none() || self.halting {
            return;
        }
        for (app, record) in &self.memory.records {
            let desired = self.revisions.desired().and_then(|desired| desired.apps.get(app)?.target());
            let used = record.targets().chain(desired).filter_map(|target| target.env_file.as_ref());
            self.launcher.vault.discard_copies_but(app, &used.collect());
        }
        for cache in self.tracker.unused_caches(&self.needed_trees().into_keys().collect()) {
            let _ = self.trash.discard(&cache);
        }
    }

    /// Follows every pass. Returns whether the shortage has changed, which the next plan acts on.
    pub(super) fn manage_disk(&mut self) -> bool {
        if self.halting {
            return false;
        }
        let now = self.memory.clock.now();
        let events = || self.memory.recent.iter().map(|(_, event)| event);
        let has_deployed = events().any(|event| matches!(event.reason, Reason::Deployed | Reason::RolledBack));
        let fetch_failed = self.tracker.take_lacked_room();
        let has_failed = fetch_failed || events().any(is_for_lack_of_room);
        let has_news = !self.memory.recent.is_empty();
        let survey_due = std::mem::take(&mut self.disk.survey_due);
        if has_deployed {
            self.disk.pressure.note_deploy();
        }
        if has_failed {
            self.disk.pressure.note_failure(now);
            let capacity = Space::at(self.paths.root()).map_or(u64::MAX, |space| space.capacity);
            self.disk.git_caches_are_large = space::used_by(&self.paths.git()) > capacity / 3;
        }
        if fetch_failed && space::is_full(self.paths.root()) {
            reclaim::release_reserve(&self.paths);
        }
        let is_low = space::is_low(self.paths.root());
        if is_low || !self.disk.unlogged.is_empty() {
            self.note_unlogged_instances();
        }
        let shortage = self.disk.pressure.shortage(now, is_low, self.disk.git_caches_are_large);
        let earlier = std::mem::replace(&mut self.observed.shortage, shortage);
        let has_worsened = has_failed || shortage > earlier;
        if has_worsened || is_low && survey_due {
            self.reclaim_space();
            self.measure_largest(has_worsened);
        }
        if survey_due && let Err(error) = reclaim::fill_reserve(&self.paths) {
            tracing::debug!(%error, "cannot set room aside");
        }
        // What is needed changes only with a deploy, a run or a revision, each of which is an event.
        let may_have_changed = has_news || survey_due || earlier != Shortage::None || shortage != Shortage::None;
        if may_have_changed && self.revisions.desired().is_some() {
            self.tracker.retain_trees(self.needed_trees(), shortage != Shortage::None);
        }
        shortage != earlier
    }

    /// Returns by repo the git trees that a deploy, a rollback, a repair or a job may have to check out.
    fn needed_trees(&self) -> BTreeMap<Remote, BTreeSet<String>> {
        let mut targets: Vec<&Arc<Target>> = self.memory.records.values().flat_map(Record::targets).collect();
        targets.extend(self.memory.jobs.values().filter_map(|job| job.target.as_ref()));
        if let Some(desired) = self.revisions.desired() {
            targets.extend(desired.apps.values().filter_map(|wanted| wanted.target()));
            for job in desired.jobs.values() {
                if let Resolution::Ready(target) = &job.resolution {
                    targets.push(target);
                }
            }
        }
        let mut trees: BTreeMap<Remote, BTreeSet<String>> = BTreeMap::new();
        for target in targets {
            let named = target.spec.source.as_ref().and_then(|source| source.repo.as_deref()).map(Remote::new);
            if let Some(remote) = named.or_else(|| self.revisions.spec_repo().cloned()) {
                trees.entry(remote).or_default().extend(target.origin.tree.clone());
            }
        }
        trees
    }

    /// Old releases are left to the planner, and the git caches to the tracker.
    fn reclaim_space(&self) {
        self.trash.empty();
        self.keeper.shrink_all();
        let processes = self.supervisor.observe();
        for name in files::names_in(&self.paths.apps()).unwrap_or_default() {
            let is_busy = processes
                .values()
                .any(|process| process.tag.app == name && process.tag.role.is_finite() && process.exit().is_none());
            if is_busy || reclaim::is_building(&self.paths, &name) {
                continue;
            }
            for path in reclaim::disposable_files(&self.paths, &name) {
                let _ = self.trash.discard(&path);
            }
        }
    }

    fn note_unlogged_instances(&mut self) {
        let mut instances = self.supervisor.observe();
        instances.retain(|_, process| process.tag.role.is_instance() && process.is_running());
        let tags = instances.into_values().map(|process| process.tag);
        self.disk.unlogged = tags.filter(|tag| !logs::has_log(&self.paths, tag)).collect();
    }

    fn measure_largest(&mut self, at_once: bool) {
        let is_recent = self.disk.measuring.as_ref().is_some_and(|(began, _)| began.elapsed() < MEASUREMENT_AGE);
        if is_recent && !at_once {
            return;
        }
        let paths = self.paths.clone();
        let largest = self.disk.largest.clone();
        let task = wake::Task::spawn(async move {
            if let Ok(measured) = tokio::task::spawn_blocking(move || largest_parts(&paths)).await {
                largest.replace(measured);
            }
        });
        self.disk.measuring = Some((Instant::now(), task));
    }

    /// Returns the node's warnings about its disk and its state file.
    pub(super) fn disk_warnings(&self) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.low_disk_warning());
        for app in self.disk.unlogged.iter().map(|tag| &tag.app).collect::<BTreeSet<_>>() {
            warnings.push(format!(
                "{app} was started on a full disk, so its output is discarded; once there is room, \
                 run `reconciler restart {app}`"
            ));
        }
        warnings.extend(self.memory.withheld().map(|withheld| withheld.describe()));
        for name in &self.memory.lost {
            warnings.push(format!(
                "the record of {name} could not be read, so its history is lost, and perhaps a hold; \
                 see `reconciler events {name}`"
            ));
        }
        if let Some(original) = Original::running(&self.paths) {
            warnings.push(format!(
                "this state folder is a copy of {}, which is still in use; both act as the same node towards \
                 backups, the status repo and notifications, so take one of them down",
                original.paths.root().display()
            ));
        }
        warnings
    }

    fn low_disk_warning(&self) -> Option<String> {
        let space = Space::at(self.paths.root()).filter(|space| space.is_low())?;
        let left = match space.lacks_inodes() {
            true => "it has almost no inodes left".to_owned(),
            false => format!("{} of {} is free", human_size(space.free), human_size(space.capacity)),
        };
        let mut warning = format!("the disk of {} is nearly full: {left}", self.paths.root().display());
        let largest = self.disk.largest.borrow();
        let users: Vec<_> =
            largest.iter().map(|(size, path)| format!("{} ({})", path.display(), human_size(*size))).collect();
        if !users.is_empty() {
            warning += &format!("; the largest parts of the state folder are {}", users.join(", "));
        }
        Some(warning + "; the agent deletes only its own caches, logs and releases, so see `reconciler data list`")
    }
}

/// A build's tool may clean up after itself, and then only its last words tell of the full disk.
fn is_for_lack_of_room(event: &Event) -> bool {
    let is_of_build = matches!(event.reason, Reason::BuildFailed | Reason::CheckoutFailed);
    event.reason == Reason::DiskFull || is_of_build && space::mentions_full_disk(&event.message)
}

/// The paths are from the state folder.
fn largest_parts(paths: &Paths) -> Vec<(u64, PathBuf)> {
    let mut parts: Vec<PathBuf> = Vec::new();
    for name in files::names_in(paths.root()).unwrap_or_default() {
        if !["apps", "trash", "reserve"].contains(&name.as_str()) {
            parts.push(name.into());
        }
    }
    for app in files::names_in(&paths.apps()).unwrap_or_default() {
        for name in files::names_in(&paths.app(&app)).unwrap_or_default() {
            parts.push(["apps", &app, &name].iter().collect());
        }
    }
    let mut sized: Vec<_> = parts.into_iter().map(|part| (space::used_by(&paths.root().join(&part)), part)).collect();
    sized.sort_unstable_by(|one, other| other.cmp(one));
    sized.truncate(MAX_LISTED_USERS);
    sized
}
