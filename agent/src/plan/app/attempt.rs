//! Takes an attempt from a complete release to serving, or to a failure.

use std::sync::Arc;

use reconciler_spec::Strategy;

use super::{Planner, backoff};
use crate::model::{
    Deployment, Event, Failure, Instance, Phase, Probation, Reason, Slot, Tally, Target, human_duration,
};
use crate::plan::pass::PortUse;

impl Planner<'_, '_> {
    pub(super) fn advance_attempt(&mut self) {
        let Some(target) = self.attempted() else { return };
        if !self.has_release(&target) {
            self.set_starting(false);
            return;
        }
        if let Some(data_move) = &self.data_move {
            self.attempt_wait = Some(data_move.wait.clone());
            self.set_starting(false);
            return;
        }
        if self.candidate().is_none() {
            if let Some(page) = self.missing_page(&target) {
                return self.fail_attempt_until_asked(
                    Reason::ErrorPageMissing,
                    format!("route.errors: the release has no file `{page}`"),
                );
            }
            if let Some(wait) = self.await_before_hook(&target) {
                self.attempt_wait = Some(wait);
                return;
            }
            if !self.may_begin(&target) {
                return;
            }
        }
        self.set_starting(true);
        if let Some(message) = self.failed_new_check(&target) {
            self.fail_attempt(Reason::HealthCheckFailed, message);
        } else if self.candidate_web_is_ready() {
            self.record.attempt.iter_mut().for_each(|attempt| attempt.web_was_ready = true);
            if target.slots().all(|slot| self.is_proven(&slot, &target)) {
                self.promote(target);
            }
        }
    }

    fn missing_page(&mut self, target: &Target) -> Option<String> {
        let mut pages = target
            .spec
            .routes
            .iter()
            .flat_map(|route| route.rules.errors.values())
            .filter(|_| !target.is_scaled_to_zero());
        pages.find(|page| !self.pass.supply.has_file(target, &target.workdir().join(page))).cloned()
    }

    fn set_starting(&mut self, starting: bool) {
        if let Some(attempt) = &mut self.record.attempt {
            attempt.starting_since = starting.then(|| attempt.starting_since.unwrap_or(self.now));
            attempt.web_was_ready &= starting;
        }
    }

    /// Whatever can be known to stand in the way is found before anything old is stopped.
    fn may_begin(&mut self, target: &Target) -> bool {
        let occupied = |slot: Slot| self.occupant(&slot).is_some();
        if target.slots().all(occupied) {
            return true;
        }
        if let Some(wait) = self.unmet_need(target) {
            self.attempt_wait = Some(wait);
            return false;
        }
        if let Some(port) = target.spec.fixed_port()
            && let PortUse::Taken(message) = self.pass.port_use(port, self.name)
        {
            self.fail_attempt(Reason::PortTaken, message);
            return false;
        }
        true
    }

    pub(super) fn occupant(&self, slot: &Slot) -> Option<&Instance> {
        self.record.instances.iter().find(|instance| slot.fits(&instance.tag) && instance.is_current())
    }

    /// Ready, and by the target's own check: an instance that it takes over passed another one.
    fn is_proven(&self, slot: &Slot, target: &Target) -> bool {
        let Some(instance) = self.occupant(slot).filter(|instance| instance.phase == Phase::Ready) else {
            return false;
        };
        let Some(process) = self.process(&instance.tag).filter(|process| process.is_running()) else { return false };
        self.probe(&instance.tag, target)
            .is_none_or(|probe| process.health(&probe).is_some_and(|health| health.failures == 0))
    }

    fn failed_new_check(&mut self, target: &Target) -> Option<String> {
        let since = self.record.attempt.as_ref()?.starting_since?;
        let active = self.active()?;
        let mut taken_over = self.record.instances.iter().filter(|instance| {
            instance.phase == Phase::Ready && active.asks_for(&instance.tag) && target.asks_for(&instance.tag)
        });
        let message = taken_over.find_map(|Instance { tag, .. }| {
            let probe = self.probe(tag, target).filter(|probe| Some(probe) != self.probe(tag, &active).as_ref())?;
            let health = self.process(tag)?.health(&probe).filter(|health| health.failures > 0)?;
            Some(format!("{} does not pass the new health check: {}", tag.role, health.answer))
        })?;
        self.reached(since + target.spec.health.start_timeout).then_some(message)
    }

    fn candidate_web_is_ready(&mut self) -> bool {
        let Some(target) = self.candidate() else { return false };
        let mut web = target.slots().filter(|slot| slot.role.is_web());
        if !web.all(|slot| self.is_proven(&slot, &target)) {
            return false;
        }
        let rehearse =
            self.record.failure.as_ref().is_some_and(|failure| failure.rehearse && failure.target.same_as(&target));
        let own = self
            .record
            .instances
            .iter()
            .filter(|instance| instance.tag.role.is_web() && target.asks_for(&instance.tag));
        match own.map(|instance| instance.tag.id.started()).max() {
            Some(youngest) if rehearse => self.reached(youngest + target.spec.health.probation),
            _ => true,
        }
    }

    fn promote(&mut self, target: Arc<Target>) {
        let Some(attempt) = self.record.attempt.take() else { return };
        let same_processes = self.record.active_target().is_some_and(|active| active.same_processes(&target));
        let summary = format!("release {:.8} from commit {:.7}", target.release, target.origin.commit);
        let number = self.record.history.last().map_or(1, |last| last.number + 1);
        self.owe_after_hook(&target, number);
        let record = &mut self.record;
        // A deployment that has died on its own probation is nothing to fall back on.
        let shaky = record.probation.as_ref().filter(|probation| probation.deaths > 0);
        let fallback = record.revert_to.take().or(shaky.map(|probation| probation.fallback)).or(record.active);
        let same_rules = record.active_target().is_some_and(|active| {
            (active.spec.limits, &active.spec.health) == (target.spec.limits, &target.spec.health)
        });
        if let Some(number) = attempt.restores {
            (record.active, record.probation) = (Some(number), None);
            let message = format!("back on deployment {number}, {summary}");
            self.events.push(Event::new(Reason::RolledBack, message).counted(Tally::Deploy("rolled_back")));
        } else {
            let probation = target.spec.health.probation;
            if !same_processes || !same_rules {
                let until = self.now + probation;
                record.probation = fallback.filter(|_| !probation.is_zero()).map(|fallback| Probation {
                    until,
                    deaths: 0,
                    fallback,
                    earlier_failures: 0,
                });
            }
            record.history.push(Deployment {
                number,
                time: self.pass.world.wall_time,
                target: target.clone(),
                failed: false,
                probed_as_client: true,
            });
            record.active = Some(number);
            let message = format!("deployment {number} serves, {summary}");
            self.events.push(Event::new(Reason::Deployed, message).counted(Tally::Deploy("success")));
        }
        if let Some(failure) = record.failure.take_if(|failure| failure.target.same_as(&target))
            && let Some(probation) = &mut record.probation
        {
            probation.earlier_failures = failure.count;
        }
        if !same_processes {
            record.crashes.clear();
        }
        record.asleep = false;
        (self.attempt_wait, self.repair_wait) = (None, None);
    }

    pub(super) fn fail_attempt(&mut self, reason: Reason, message: String) {
        // A retry would interrupt what serves once more, so that is left to a person.
        let harmless = self.record.attempt.as_ref().is_some_and(|attempt| !attempt.displaced);
        self.end_attempt(reason, message, harmless);
    }

    pub(super) fn fail_attempt_until_asked(&mut self, reason: Reason, message: String) {
        self.end_attempt(reason, message, false);
    }

    fn end_attempt(&mut self, reason: Reason, message: String, retry: bool) {
        let Some(attempt) = self.record.attempt.take() else { return };
        self.attempt_wait = None;
        if attempt.restores.is_some() && attempt.restores == self.record.revert_to {
            // With nothing better to go back to, the active deployment is repaired like any other.
            (self.record.revert_to, self.record.failure) = (None, None);
            self.events.push(Event::new(reason, format!("the rollback failed: {message}")));
            return;
        }
        let earlier = self.record.failure.take().filter(|failure| failure.target.same_as(&attempt.target));
        let count = earlier.as_ref().map_or(0, |failure| failure.count).saturating_add(1);
        let rehearse = earlier.is_some_and(|failure| failure.rehearse);
        let retry_at = retry.then(|| self.now + backoff::before_retry(count));
        self.record_failure(Failure { target: attempt.target, reason, message, count, retry_at, rehearse });
    }

    pub(super) fn count_against_probation(&mut self, death: &str) {
        let (Some(active), Some(probation)) = (self.active(), &mut self.record.probation) else { return };
        probation.deaths += 1;
        if probation.deaths < 2 || self.now >= probation.until {
            return;
        }
        let count = probation.earlier_failures.saturating_add(1);
        self.record.revert_to = Some(probation.fallback);
        self.record.probation = None;
        let number = self.record.active;
        self.record
            .history
            .iter_mut()
            .filter(|entry| Some(entry.number) == number)
            .for_each(|entry| entry.failed = true);
        // Only instances that can run beside the old ones can be tried again without harm.
        let harmless = active.spec.strategy == Strategy::Swap && active.recipe.workers.is_empty();
        let retry_at = harmless.then(|| self.now + backoff::before_retry(count));
        let message =
            format!("died twice within its probation of {}; {death}", human_duration(active.spec.health.probation));
        self.record_failure(Failure {
            target: active,
            reason: Reason::ProbationFailed,
            message,
            count,
            retry_at,
            rehearse: true,
        });
    }

    fn record_failure(&mut self, failure: Failure) {
        if let Some(moment) = failure.retry_at {
            self.reached(moment);
        }
        self.events.push(Event::new(failure.reason, &failure.message).counted(Tally::Deploy("failure")));
        // A newer target's failure is the one that is still of use.
        let newer_failed = self.record.failure.as_ref().is_some_and(|other| !other.target.same_as(&failure.target));
        if !newer_failed {
            self.record.failure = Some(failure);
        }
    }
}
