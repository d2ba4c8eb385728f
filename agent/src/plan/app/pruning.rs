//! Forgets old deployments and deletes the releases that nothing uses.

use std::collections::BTreeSet;

use super::Planner;
use crate::model::{Record, ReleaseId};
use crate::plan::{Action, Shortage, Wanted};

/// Changes of settings share a release, so `keep` alone does not bound the history.
const DEPLOYMENTS_PER_RELEASE: usize = 4;

impl Planner<'_, '_> {
    pub(super) fn prune(&mut self) {
        self.trim_history();
        self.expire_unclaimed_releases();
        let Some(traffic) = &self.pass.world.observed.traffic else { return };
        let record = &self.record;
        let unknown_use = record.instances.iter().any(|instance| instance.release.is_none());
        if unknown_use || record.history.is_empty() && !self.removed && record.failure.is_none() {
            return;
        }
        let desired = self.wanted.and_then(Wanted::target).map(|target| &target.release);
        let surrendered = surrendered_releases(record, self.pass.world.observed.shortage);
        let used: BTreeSet<_> = (record.targets().map(|target| &target.release))
            .filter(|release| !surrendered.contains(release))
            .chain(&record.unclaimed_releases)
            .chain(record.instances.iter().filter_map(|instance| instance.release.as_ref()))
            .chain(self.processes.iter().map(|process| &process.tag.fingerprint))
            .collect();
        for (release, complete) in self.releases_on_disk() {
            // A complete release that failed to start is kept, so that a retry need not build it.
            let may_be_desired = desired.map_or(!surrendered.contains(release), |desired| desired == release);
            let awaited = complete && !self.removed && may_be_desired;
            if used.contains(release) || awaited || self.pass.has_job_in(release) {
                continue;
            }
            let (app, release) = (self.name.to_owned(), release.clone());
            if !traffic.served.contains(&(app.clone(), release.clone())) {
                self.actions.push(Action::DeleteRelease { app, release });
            }
        }
    }

    fn expire_unclaimed_releases(&mut self) {
        if self.record.unclaimed_releases.is_empty() {
            return;
        }
        let Some(active) = self.active() else { return };
        let claimed: BTreeSet<_> = self.record.history.iter().map(|entry| entry.target.release.clone()).collect();
        if claimed.len() >= active.spec.keep as usize || self.pass.world.observed.shortage >= Shortage::Persistent {
            self.record.unclaimed_releases.clear();
        }
    }

    fn trim_history(&mut self) {
        let record = &mut self.record;
        if record.history.len() < 2 {
            return;
        }
        let Some(mut keep) = record.active_target().map(|active| active.spec.keep as usize) else { return };
        if self.pass.world.observed.shortage == Shortage::GitCaches {
            keep = 1;
        }
        let mut needed = deployments_in_use(record);
        // The next deployment's number follows from the last.
        needed.extend(record.history.last().map(|last| last.number));
        let mut releases = BTreeSet::new();
        let mut kept = Vec::new();
        for (age, entry) in record.history.iter().rev().enumerate() {
            let release = &entry.target.release;
            let room = age < keep * DEPLOYMENTS_PER_RELEASE && (releases.len() < keep || releases.contains(release));
            if needed.contains(&entry.number) || room && !entry.failed {
                releases.insert(release);
                kept.push(entry.number);
            }
        }
        record.history.retain(|entry| kept.contains(&entry.number));
    }
}

/// Returns the numbers of the deployments that serve, or may have to at any moment.
fn deployments_in_use(record: &Record) -> Vec<u64> {
    let numbers = [
        record.active,
        record.revert_to,
        record.pin.as_ref().map(|pin| pin.deployment),
        record.probation.as_ref().map(|probation| probation.fallback),
        record.attempt.as_ref().and_then(|attempt| attempt.restores),
        // Its release may hold data that is to be moved when the app is scaled up again.
        record.last_run().map(|deployment| deployment.number),
    ];
    numbers.into_iter().flatten().collect()
}

/// Returns the releases of kept deployments that give way to a shortage of disk space. A rollback builds them again.
fn surrendered_releases(record: &Record, shortage: Shortage) -> BTreeSet<&ReleaseId> {
    if shortage == Shortage::None {
        return BTreeSet::new();
    }
    let Some(active) = record.active_target() else { return BTreeSet::new() };
    let mut releases: BTreeSet<_> = record.history.iter().map(|entry| &entry.target.release).collect();
    for deployment in deployments_in_use(record).into_iter().filter_map(|number| record.deployment(number)) {
        releases.remove(&deployment.target.release);
    }
    if let Some(attempt) = &record.attempt {
        releases.remove(&attempt.target.release);
    }
    let previous = record.history.iter().rfind(|entry| !entry.failed && entry.target.release != active.release);
    if let Some(previous) = previous
        && shortage == Shortage::Low
    {
        releases.remove(&previous.target.release);
    }
    releases
}
