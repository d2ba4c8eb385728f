//! Starts the first run of the queue, once nothing stands in its way.

use std::sync::Arc;
use std::time::Duration;

use super::Planner;
use crate::model::{Event, JobRecord, Reason, Role, Run, Tag, Target, Work, backup_key};
use crate::plan::pass::Need;
use crate::plan::{Action, READING_AGE, Resolution, WantedJob};

/// After a reboot, an overdue run gives its app this long to come up. An app that stays unwell still gets its backup.
pub(super) const APP_PATIENCE: Duration = Duration::from_secs(120);

pub(super) enum Obstacle {
    Wait(Reason, String),
    Fail(Reason, String),
}

impl Obstacle {
    pub(super) fn waiting_for(app: &str, what: &str) -> Self {
        Self::Wait(Reason::WaitingForDependency, format!("waiting for {app} {what}"))
    }
}

impl Planner<'_, '_> {
    pub(super) fn start_next(&mut self, is_backing_up: &mut bool) {
        let world = self.pass.world;
        let Some(wanted) = self.wanted.filter(|_| !world.halting) else { return };
        match &wanted.resolution {
            Resolution::Ready(target) if self.record.target.as_ref().is_none_or(|known| !known.same_as(target)) => {
                self.record.target = Some(target.clone())
            }
            Resolution::Unavailable(reason, why) if *reason != Reason::FetchFailed => {
                self.plan.waiting = Some((*reason, why.clone()))
            }
            _ => {}
        }
        let Some(index) =
            self.record.runs.iter().position(|run| run.end.is_none()).filter(|_| self.processes.is_empty())
        else {
            return;
        };
        if let Some(app) = &wanted.spec.app {
            self.ask_for_env_file(app, index);
        }
        let target = match self.clear_the_way(wanted, &self.record.runs[index].clone(), *is_backing_up) {
            Ok(target) => target,
            Err(Obstacle::Wait(reason, why)) => return self.plan.waiting = Some((reason, why)),
            Err(Obstacle::Fail(reason, why)) if self.record.runs[index].is_midway => {
                return self.plan.waiting = Some((reason, why));
            }
            Err(Obstacle::Fail(reason, why)) => return self.end(index, (1, world.wall_time), Some((reason, why))),
        };
        *is_backing_up |= wanted.spec.backup.is_some();
        let (run, id) = (&mut self.record.runs[index], self.pass.supply.new_id());
        (run.process, run.tries, run.began) = (Some(id), run.tries + 1, run.began.or(Some(world.wall_time)));
        let cause = format!("{:?}", run.cause).to_lowercase();
        self.plan.events.extend(
            (run.tries == 1).then(|| Event::new(Reason::JobStarted, format!("run {}, by {cause}", run.number))),
        );
        let tag = Tag {
            id,
            app: self.key.to_owned(),
            role: Role::Job,
            fingerprint: Tag::run_fingerprint(run.number, &target.release),
            port: None,
        };
        self.plan.actions.push(Action::RunJob { tag, job: wanted.spec.clone(), run: run.clone(), target });
    }

    fn clear_the_way(&mut self, wanted: &WantedJob, run: &Run, is_backing_up: bool) -> Result<Arc<Target>, Obstacle> {
        let now = self.pass.world.now;
        if now < run.from {
            self.wake_at(run.from);
            return Err(Obstacle::Wait(
                Reason::JobFailed,
                format!("try {} of run {} has failed, and another follows", run.tries, run.number),
            ));
        }
        let target = match (&wanted.resolution, &self.record.target) {
            (Resolution::Ready(target), _) | (Resolution::Unavailable(Reason::FetchFailed, _), Some(target)) => {
                target.clone()
            }
            (Resolution::Unavailable(Reason::FetchFailed, why), None) => {
                return Err(Obstacle::Wait(Reason::FetchFailed, why.clone()));
            }
            (Resolution::Unavailable(reason, why), _) => return Err(Obstacle::Fail(*reason, why.clone())),
            (Resolution::Pending, _) => return Err(Obstacle::Wait(Reason::Fetching, "fetching its source".to_owned())),
        };
        let target = wanted.spec.app.as_ref().map_or(Ok(target), |app| self.live_target(app, run))?;
        if !run.is_ordinary() {
            return Ok(target);
        }
        // They may share a repository, which restic locks.
        if is_backing_up && wanted.spec.backup.is_some() {
            return Err(Obstacle::Wait(Reason::WaitingForBackup, "waiting for another app's backup".to_owned()));
        }
        let Some(why) = self.pass.lack_of_power(wanted.spec.needs_charger) else { return Ok(target) };
        self.wake_at(now + READING_AGE);
        Err(Obstacle::Wait(Reason::WaitingForPower, why))
    }

    fn live_target(&mut self, app: &str, run: &Run) -> Result<Arc<Target>, Obstacle> {
        let world = self.pass.world;
        let plan = self.apps.get(app);
        if plan.is_some_and(|plan| plan.moves_data) {
            return Err(Obstacle::waiting_for(app, "to have its data moved"));
        }
        if run.work != Work::Usual {
            return self.restore_target(app, run);
        }
        if run.resets {
            return self.best_target(app).ok_or_else(|| Obstacle::waiting_for(app, "to be known"));
        }
        let active = plan.and_then(|plan| plan.record.as_ref()?.active_target());
        let is_on_disk = |target: &&Arc<Target>| {
            world.observed.releases.get(app).and_then(|releases| releases.get(&target.release)) == Some(&true)
        };
        let target = active.filter(is_on_disk).ok_or_else(|| Obstacle::waiting_for(app, "to have a release"))?.clone();
        if world.jobs.get(&backup_key(app)).is_some_and(JobRecord::is_restoring) {
            return Err(Obstacle::waiting_for(app, "to be restored"));
        }
        if matches!(self.pass.need(app), Need::Coming) && self.is_within(run, APP_PATIENCE) {
            return Err(Obstacle::waiting_for(app, "to come up"));
        }
        Ok(target)
    }
}
