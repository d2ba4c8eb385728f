//! Gets the releases that are needed onto the disk, and ends the builds that no longer are.

use std::sync::Arc;
use std::time::Duration;

use reconciler_spec::Signal;

use super::{Planner, Wait, backoff};
use crate::model::{Event, Failure, Reason, ReleaseId, Role, Tag, Tally, Target};
use crate::plan::{Action, Exit, Resolution, Wanted, power};

const CANCEL_TIMEOUT: Duration = Duration::from_secs(2);

enum Progress {
    Started(Wait),
    Waiting(Wait),
    Failed(Reason, String),
}

impl<'a> Planner<'_, 'a> {
    pub(super) fn releases_on_disk(&self) -> impl Iterator<Item = (&'a ReleaseId, bool)> + use<'a> {
        let releases = self.pass.world.observed.releases.get(self.name);
        releases.into_iter().flatten().map(|(release, complete)| (release, *complete))
    }

    /// Whether this release is on the disk, and fully made.
    pub(super) fn is_complete(&self, release: &ReleaseId) -> bool {
        self.releases_on_disk().any(|found| found == (release, true))
    }

    pub(super) fn has_release(&self, target: &Target) -> bool {
        target.is_scaled_to_zero() || self.is_complete(&target.release)
    }

    pub(super) fn prepare_releases(&mut self) {
        let missing = |target: &Arc<Target>| !self.is_down() && !self.has_release(target);
        let (active, attempted) = (self.active().filter(missing), self.attempted().filter(missing));
        let needed: Vec<_> = active.iter().chain(&attempted).map(|target| target.release.clone()).collect();
        match &active {
            Some(active) => self.rebuild(active),
            None => self.record.rebuild_failure = None,
        }
        match attempted {
            Some(target) if active.is_some_and(|active| active.release == target.release) => {
                self.attempt_wait = self.repair_wait.clone();
            }
            Some(target) => match self.prepare(&target) {
                Progress::Started(wait) | Progress::Waiting(wait) => self.attempt_wait = Some(wait),
                Progress::Failed(reason, message) => self.fail_attempt(reason, message),
            },
            None => {}
        }
        // They run in a folder that has been deleted.
        for instance in &mut self.record.instances {
            instance.outdated |= instance.release.as_ref().is_some_and(|release| needed.contains(release));
        }
        for task in self.processes.iter().filter(|process| process.tag.role.prepares_release()) {
            let tag = task.tag.clone();
            // A task marks its release complete just before it exits, and is left to do so.
            let finishing = self.is_complete(&tag.fingerprint);
            let undecided =
                self.record.history.is_empty() && !self.is_down() && self.wanted.and_then(Wanted::target).is_none();
            if task.exit().is_some() {
                self.actions.push(Action::Forget(tag));
            } else if task.is_running() && !needed.contains(&tag.fingerprint) && !finishing && !undecided {
                self.actions.push(Action::Stop { tag, signal: Signal::Term, timeout: CANCEL_TIMEOUT });
            } else if task.frozen {
                self.actions.push(Action::Thaw(tag));
            }
        }
    }

    fn rebuild(&mut self, active: &Arc<Target>) {
        let failure = self.record.rebuild_failure.clone().filter(|failure| failure.target.release == active.release);
        if let Some(failure) = &failure
            && failure.retry_at.is_some_and(|moment| !self.reached(moment))
        {
            self.repair_wait = Some((failure.reason, failure.message.clone()));
            return;
        }
        // The commit that it was deployed from may have been rewritten away since.
        let newest = self.wanted.and_then(Wanted::target).filter(|target| target.release == active.release);
        let missing = format!("release {:.8} is gone from the disk", active.release);
        if self.wanted.is_some_and(|wanted| matches!(wanted.resolution, Resolution::Pending)) {
            // The git cache may be gone with it.
            self.repair_wait = Some((Reason::ReleaseMissing, format!("{missing}; fetching its source")));
            return;
        }
        self.repair_wait = Some(match self.prepare(newest.unwrap_or(active)) {
            Progress::Started(_) => {
                let message = format!("{missing}, and is made again");
                self.events.push(Event::new(Reason::ReleaseMissing, &message).counted(Tally::Drift("release")));
                (Reason::ReleaseMissing, message)
            }
            Progress::Waiting((_, wait)) => (Reason::ReleaseMissing, format!("{missing}; {wait}")),
            Progress::Failed(reason, cause) => {
                let message = format!("{missing}, and making it again failed: {cause}");
                let count = failure.map_or(0, |failure| failure.count).saturating_add(1);
                let retry_at = Some(self.now + backoff::before_retry(count));
                self.events.push(Event::new(reason, &message));
                self.record.rebuild_failure = Some(Failure {
                    target: active.clone(),
                    reason,
                    message: message.clone(),
                    count,
                    retry_at,
                    rehearse: false,
                });
                (reason, message)
            }
        });
    }

    fn lack_of_power(&mut self, target: &Target) -> Option<Wait> {
        // Serving never waits, and so neither does making its release again.
        let is_repair = self.record.active_target().is_some_and(|active| active.release == target.release);
        let why = (!is_repair).then(|| self.pass.lack_of_power(false))??;
        self.reached(self.now + power::READING_AGE);
        Some((Reason::WaitingForPower, format!("its build waits: {why}")))
    }

    fn prepare(&mut self, target: &Arc<Target>) -> Progress {
        let role = if target.recipe.build.is_some() { Role::Build } else { Role::Checkout };
        let verb = if role == Role::Build { "building" } else { "checking out" };
        let under_way = (Reason::Building, format!("{verb} release {:.8}", target.release));
        let mut tasks = self.processes.iter().filter(|process| process.tag.role.prepares_release());
        if let Some(task) = tasks.find(|task| task.tag.fingerprint == target.release).copied() {
            return match task.exit() {
                Some(Exit::Failed(reason, how)) => Progress::Failed(*reason, self.with_output(how.clone(), &task.tag)),
                // One that was cut short is forgotten first, and started again by the next plan.
                Some(Exit::Done | Exit::Unseen) | None => Progress::Waiting(under_way),
            };
        }
        // Making a release clears its folder, from or into which the data may be on its way.
        if self.is_data_in_motion() || self.processes.iter().any(|process| process.tag.role.is_data_task()) {
            return Progress::Waiting((Reason::MovingData, "waiting until its data is in place".to_owned()));
        }
        if role == Role::Build
            && let Some(wait) = self.lack_of_power(target)
        {
            return Progress::Waiting(wait);
        }
        if !target.is_empty_release() && !self.pass.take_slot(&role) {
            return Progress::Waiting((Reason::WaitingForBuildSlot, "waiting for another app's build".to_owned()));
        }
        let (id, app) = (self.pass.supply.new_id(), self.name.to_owned());
        let tag = Tag { id, app, role, fingerprint: target.release.clone(), port: None };
        self.actions.push(Action::Prepare { tag, target: target.clone() });
        Progress::Started(under_way)
    }
}
