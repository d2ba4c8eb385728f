//! Says where the app stands, and why.

use super::{Planner, Wait, backoff};
use crate::model::{Condition, Crashes, Failure, Instance, Phase, Reason, Role, Slot, State, Target, human_duration};
use crate::plan::Resolution;

impl Planner<'_, '_> {
    pub(super) fn condition(&mut self) -> Condition {
        let leftovers = self.record.instances.iter().any(|instance| !instance.is_current())
            || self.processes.iter().any(|process| !process.tag.role.is_instance());
        let unsettled =
            |state, (reason, message): Wait| Condition { state, reason: Some(reason), message, settled: false };
        let held =
            |state, reason, message: String| Condition { state, reason: Some(reason), message, settled: !leftovers };
        if self.removed {
            return unsettled(State::Stopped, (Reason::Removing, "its spec is gone".to_owned()));
        }
        if self.pass.world.halting {
            return unsettled(State::Stopped, (Reason::ShuttingDown, "the node is going down".to_owned()));
        }
        // A move for a deploy shows as what holds up that deploy.
        if let Some(data_move) = &self.data_move
            && (self.record.attempt.is_none() && self.record.failure.is_none() || self.record.data_request.is_some())
        {
            let is_stuck = data_move.wait.0 == Reason::DataMoveFailed;
            return unsettled(if is_stuck { State::Degraded } else { State::Starting }, data_move.wait.clone());
        }
        if self.is_being_restored() {
            return unsettled(State::Stopped, (Reason::Restoring, "its data is being restored".to_owned()));
        }
        if self.record.stopped {
            let stopped = held(State::Stopped, Reason::StoppedByHand, "stopped until `start`".to_owned());
            return Condition { settled: stopped.settled && self.record.instances.is_empty(), ..stopped };
        }
        let follows_git = !self.record.suspended && self.record.pin.is_none();
        let resolution = self.wanted.map(|wanted| &wanted.resolution).filter(|_| follows_git);
        let spec_is_deployed =
            self.active().zip(self.wanted).is_some_and(|(active, wanted)| active.spec == wanted.spec);
        // A remote that is out of reach is the node's trouble, as long as the app runs its spec.
        if let Some(Resolution::Unavailable(reason, message)) = resolution
            && !(*reason == Reason::FetchFailed && spec_is_deployed)
        {
            return unsettled(State::Failed, (*reason, message.clone()));
        }
        // Until the source is known, so is not whether a failure still concerns what git wants.
        let fetching = matches!(resolution, Some(Resolution::Pending));
        let fetch = || (Reason::Fetching, "fetching its source".to_owned());
        if let Some(failure) =
            self.record.failure.as_ref().filter(|_| !self.record.suspended || self.record.pin.is_some())
        {
            return if fetching {
                unsettled(State::Pending, fetch())
            } else {
                unsettled(State::Failed, self.explain(failure))
            };
        }
        if let Some(wait) = self.crash_loop_under_attempt() {
            return unsettled(State::Degraded, wait);
        }
        if let Some(target) = self.attempted() {
            let wait = self.attempt_wait.take().unwrap_or_else(|| self.awaited_start(&target));
            let state = match wait.0 {
                Reason::Building => State::Building,
                Reason::RunningHook | Reason::Starting | Reason::Draining | Reason::MovingData => State::Starting,
                _ => State::Pending,
            };
            return unsettled(state, wait);
        }
        if self.record.asleep && !fetching && self.wave_wait.is_none() {
            let sleeping = held(State::Sleeping, Reason::Idle, "the next request starts it".to_owned());
            return Condition { settled: sleeping.settled && self.record.instances.is_empty(), ..sleeping };
        }
        let active = self.active();
        if let Some(wait) = active.as_ref().filter(|_| !self.record.asleep).and_then(|active| self.ailment(active)) {
            let expected = matches!(wait.0, Reason::Starting | Reason::Draining | Reason::WaitingForDependency);
            return unsettled(if expected { State::Starting } else { State::Degraded }, wait);
        }
        if self.record.suspended {
            return held(
                State::Suspended,
                Reason::SuspendedByHand,
                "new commits are ignored until `resume`".to_owned(),
            );
        }
        if let Some(wait) = self.wave_wait.take() {
            return unsettled(State::Pending, wait);
        }
        let Some(active) = active else { return unsettled(State::Pending, fetch()) };
        let state = if self.record.asleep {
            State::Sleeping
        } else if active.is_scaled_to_zero() {
            State::Stopped
        } else {
            State::Running
        };
        if let Some(pin) = &self.record.pin {
            let message =
                format!("held on deployment {} until its spec or source changes, or `resume`", pin.deployment);
            held(state, Reason::RolledBackByHand, message)
        } else if fetching {
            unsettled(state, fetch())
        } else if active.is_scaled_to_zero() {
            held(state, Reason::ScaledToZero, "its spec says `instances: 0`".to_owned())
        } else if self.record.hooks.after_due.is_some()
            || self.processes.iter().any(|process| process.tag.role == Role::After)
        {
            unsettled(state, (Reason::RunningHook, "running the after-hook".to_owned()))
        } else if leftovers {
            unsettled(state, (Reason::Draining, "waiting for old processes to end".to_owned()))
        } else if let Some((_, reason, message)) =
            self.record.hooks.after_failure.as_ref().filter(|(release, ..)| *release == active.release)
        {
            held(state, *reason, message.clone())
        } else {
            Condition { state, reason: None, message: String::new(), settled: true }
        }
    }

    fn explain(&self, failure: &Failure) -> Wait {
        let next = match failure.retry_at {
            _ if self.record.revert_to.is_some() => "rolling back".to_owned(),
            Some(moment) if moment > self.now => {
                format!("retried after {}", human_duration(backoff::before_retry(failure.count)))
            }
            Some(_) => "being retried".to_owned(),
            None => "waiting for a push or `retry`".to_owned(),
        };
        let (cause, output) = failure.message.split_at(failure.message.find('\n').unwrap_or(failure.message.len()));
        (failure.reason, format!("{cause} ({next}){output}"))
    }

    /// An attempt that takes over instances cannot land while they go on dying.
    fn crash_loop_under_attempt(&self) -> Option<Wait> {
        let (target, since) = (self.candidate()?, self.record.attempt.as_ref()?.starting_since?);
        let active = self.record.active_target()?;
        let shared = target.slots().filter(|slot| active.slots().any(|own| own == *slot));
        let mut crashes = shared.filter_map(|slot| self.record.crashes.get(&slot.role.to_string()));
        let died_since = |crashes: &Crashes| crashes.restart_at > since + backoff::before_restart(crashes.streak);
        crashes.find(|crashes| crashes.streak >= backoff::CRASH_LOOP && died_since(crashes)).map(crash_loop)
    }

    fn awaited_start(&self, target: &Target) -> Wait {
        let unready = |slot: Slot| self.occupant(&slot).filter(|instance| instance.phase == Phase::Starting);
        let message = match target.slots().find_map(unready) {
            Some(instance) => match self.last_failed_answer(instance, target) {
                Some(answer) => format!("waiting for {} to be healthy: {answer}", instance.tag.role),
                None => format!("waiting for {} to be healthy", instance.tag.role),
            },
            None => "waiting for the health check".to_owned(),
        };
        (Reason::Starting, message)
    }

    /// What is wrong with the deployment that serves, if anything.
    fn ailment(&mut self, active: &Target) -> Option<Wait> {
        let mut lesser = self.repair_wait.take();
        for slot in active.slots() {
            let instance = self.occupant(&slot).cloned();
            let up = instance.as_ref().filter(|instance| instance.phase == Phase::Ready && self.is_running(instance));
            let crashes = self.record.crashes.get(&slot.role.to_string()).cloned();
            if let Some(crashes) = crashes.as_ref().filter(|crashes| crashes.streak >= backoff::CRASH_LOOP)
                && !up.is_some_and(|instance| self.reached(instance.tag.id.started() + backoff::STABLE_RUN))
                && lesser.as_ref().is_none_or(|(reason, _)| [crashes.reason, Reason::WaitingForPort].contains(reason))
            {
                return Some(crash_loop(crashes));
            }
            lesser = lesser.or_else(|| match (up, crashes) {
                (Some(instance), _) => {
                    let answer = self.last_failed_answer(instance, active)?;
                    Some((Reason::HealthCheckFailed, format!("{} failed its last probe: {answer}", slot.role)))
                }
                (None, Some(crashes)) => Some((crashes.reason, format!("restarting; {}", crashes.message))),
                (None, None) => Some(self.awaited_start(active)),
            });
        }
        lesser
    }

    fn last_failed_answer(&self, instance: &Instance, target: &Target) -> Option<String> {
        let health = self.process(&instance.tag)?.health(&self.probe(&instance.tag, target)?)?;
        (health.failures > 0).then(|| health.answer.clone())
    }
}

fn crash_loop(crashes: &Crashes) -> Wait {
    (Reason::CrashLoop, format!("{} deaths in a row; {}", crashes.streak, crashes.message))
}
