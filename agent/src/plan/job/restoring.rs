//! What a restore waits for. Only `backup.load` needs a release and the apps in `needs`, and an empty node has neither.

use std::sync::Arc;
use std::time::Duration;

use super::Planner;
use super::starting::{APP_PATIENCE, Obstacle};
use crate::model::{EnvFileStep, JobRecord, Origin, Reason, Recipe, Run, State, Target, Work, backup_key};
use crate::plan::pass::Need;
use crate::plan::{AppPlan, Resolution, Wanted};

/// An app that has just been given its files still shows as failed until the agent has looked again.
const FAILURE_GRACE: Duration = Duration::from_secs(10);

impl<'a> Planner<'_, 'a> {
    fn wanted_app(&self, app: &str) -> Option<&'a Wanted> {
        self.pass.world.desired?.apps.get(app)
    }

    /// Returns the deployment that serves, or else one whose release is made although it has never served.
    fn released_target(&self, app: &str) -> Option<Arc<Target>> {
        let record = self.apps.get(app)?.record.as_ref()?;
        let releases = self.pass.world.observed.releases.get(app)?;
        let candidates = [
            record.active_target(),
            self.wanted_app(app).and_then(Wanted::target),
            record.failure.as_ref().map(|failure| &failure.target),
        ];
        candidates.into_iter().flatten().find(|target| releases.get(&target.release) == Some(&true)).cloned()
    }

    /// Falls back on a target with no release, which has the spec's user and variables.
    pub(super) fn best_target(&self, app: &str) -> Option<Arc<Target>> {
        self.released_target(app).or_else(|| {
            let spec = self.wanted_app(app)?.spec.clone();
            Some(Arc::new(Target::new(spec, Origin::default(), Recipe::default(), None)))
        })
    }

    fn loads_a_dump(&self) -> bool {
        self.wanted.and_then(|wanted| wanted.spec.backup.as_ref()).is_some_and(|backup| backup.load.is_some())
    }

    /// An app whose `env_file` is in its backup gets no release without it, so that file is fetched ahead of the rest.
    pub(super) fn ask_for_env_file(&mut self, app: &str, index: usize) {
        let Some(wanted) = self.wanted_app(app) else { return };
        let is_unreadable = matches!(wanted.resolution, Resolution::Unavailable(Reason::EnvFileUnreadable, _));
        let is_shared = wanted.spec.env_file.as_ref().is_some_and(|file| !file.starts_with('/'));
        let is_needed = is_unreadable && is_shared && self.loads_a_dump() && self.released_target(app).is_none();
        let run = &mut self.record.runs[index];
        if is_needed && run.work == Work::Download && run.env_file == EnvFileStep::NotNeeded {
            run.env_file = EnvFileStep::Due;
        }
    }

    pub(super) fn restore_target(&mut self, app: &str, run: &Run) -> Result<Arc<Target>, Obstacle> {
        let world = self.pass.world;
        // Before the download, so that the app is not down while they run.
        let is_its_job =
            |key: &&String| world.desired.and_then(|desired| desired.jobs.get(*key)?.spec.app.as_deref()) == Some(app);
        if let Some(job) = world.observed.processes.values().map(|process| &process.tag.app).find(is_its_job) {
            return Err(Obstacle::waiting_for(app, &format!("until {job} has ended")));
        }
        let target = self.best_target(app).ok_or_else(|| Obstacle::waiting_for(app, "to be known"))?;
        let loads = self.loads_a_dump();
        if run.work == Work::Replace {
            let is_down = self.apps.get(app).is_some_and(|plan| plan.condition.reason == Some(Reason::Restoring));
            if !is_down || !self.pass.processes_of(app).is_empty() {
                return Err(Obstacle::waiting_for(app, "to stop"));
            }
            if loads {
                self.await_boot(app, &target, run)?;
            }
        } else if loads && run.env_file != EnvFileStep::Due {
            self.await_release(app, run)?;
            for need in &target.spec.needs {
                self.await_need(need, run)?;
            }
        }
        Ok(target)
    }

    /// Waits for a release that is on its way. Where none will come, the restore goes on without one.
    fn await_release(&mut self, app: &str, run: &Run) -> Result<(), Obstacle> {
        let apps = self.apps;
        let Some(plan) = apps.get(app).filter(|_| self.released_target(app).is_none()) else { return Ok(()) };
        let is_coming = match plan.condition.reason {
            Some(reason @ (Reason::SecretUnreadable | Reason::UserUnavailable)) => {
                return Err(Obstacle::Fail(reason, format!("backup.load cannot run: {}", summary(plan))));
            }
            Some(Reason::EnvFileUnreadable) => run.env_file == EnvFileStep::Done && self.is_within(run, FAILURE_GRACE),
            Some(Reason::ReleaseMissing) => true,
            _ => is_deploying(plan),
        };
        if is_coming {
            return Err(Obstacle::waiting_for(app, &format!("to have a release for backup.load: {}", summary(plan))));
        }
        Ok(())
    }

    fn await_need(&mut self, need: &str, run: &Run) -> Result<(), Obstacle> {
        if self.pass.world.jobs.get(&backup_key(need)).is_some_and(JobRecord::is_restoring) {
            return Err(Obstacle::waiting_for(need, "to be restored, as backup.load needs it"));
        }
        let apps = self.apps;
        let Some(plan) = apps.get(need) else { return Ok(()) };
        match self.pass.need(need) {
            Need::Healthy => Ok(()),
            Need::Stopped => {
                let message = format!("backup.load needs {need}, which is stopped; start it, and restore again");
                Err(Obstacle::Fail(Reason::DependencyStopped, message))
            }
            Need::Coming if has_failed(plan) && !self.is_within(run, FAILURE_GRACE) => {
                let message =
                    format!("backup.load needs {need}, which has failed; mend or restore it first: {}", summary(plan));
                Err(Obstacle::Fail(Reason::DependencyStopped, message))
            }
            Need::Coming => Err(Obstacle::waiting_for(need, "to be healthy, as backup.load needs it")),
        }
    }

    /// After a reboot, the source and the apps in `needs` take a while. The data may be half replaced by then, so the
    /// restore never fails here: its helper has to run, if only to put the old data back.
    fn await_boot(&mut self, app: &str, target: &Target, run: &Run) -> Result<(), Obstacle> {
        let is_fetching = self.wanted_app(app).is_some_and(|wanted| matches!(wanted.resolution, Resolution::Pending));
        let coming = target.spec.needs.iter().find(|need| matches!(self.pass.need(need), Need::Coming));
        let obstacle = match coming {
            Some(need) => Obstacle::waiting_for(need, "to be healthy, as backup.load needs it"),
            None if is_fetching && self.released_target(app).is_none() => Obstacle::waiting_for(app, "to be fetched"),
            None => return Ok(()),
        };
        if self.is_within(run, APP_PATIENCE) { Err(obstacle) } else { Ok(()) }
    }

    /// Whether the run has waited for less than this. If so, the loop wakes when that ends.
    pub(super) fn is_within(&mut self, run: &Run, patience: Duration) -> bool {
        let is_within = self.pass.world.now < run.from + patience;
        if is_within {
            self.wake_at(run.from + patience);
        }
        is_within
    }
}

fn is_deploying(plan: &AppPlan) -> bool {
    let has_attempt = plan.record.as_ref().is_some_and(|record| record.attempt.is_some());
    has_attempt || matches!(plan.condition.state, State::Pending | State::Building)
}

fn has_failed(plan: &AppPlan) -> bool {
    plan.condition.state.is_failure(plan.condition.reason)
}

fn summary(plan: &AppPlan) -> &str {
    plan.condition.message.lines().next().unwrap_or_default()
}
