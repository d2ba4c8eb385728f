//! Brings the record's instances in line with what is observed of their processes.

use std::sync::Arc;
use std::time::Duration;

use super::{Planner, backoff};
use crate::model::{Crashes, Event, Instance, Phase, Reason, Tally, Target, human_duration, human_size};
use crate::plan::{Action, Exit, Process};

/// How long a process with nothing to probe must stay alive to count as started.
const ALIVE_FOR: Duration = Duration::from_secs(1);

/// What is wrong with an instance.
struct Fault {
    reason: Reason,
    /// Completes a sentence that begins with the instance's name.
    what: String,
    drift: &'static str,
}

impl Planner<'_, '_> {
    pub(super) fn track_instances(&mut self) {
        self.adopt_strays();
        let mut instances = std::mem::take(&mut self.record.instances);
        instances.retain_mut(|instance| self.track(instance));
        self.record.instances = instances;
        if self.record.probation.as_ref().map(|probation| probation.until).is_some_and(|until| self.reached(until)) {
            self.record.probation = None;
        }
    }

    fn adopt_strays(&mut self) {
        for process in self.processes.iter().filter(|process| process.tag.role.is_instance()) {
            if self.record.instances.iter().any(|instance| instance.tag.id == process.tag.id) {
                continue;
            }
            if process.exit().is_some() {
                self.actions.push(Action::Forget(process.tag.clone()));
                continue;
            }
            let message = format!("{} was running without a record, and is supervised again", process.tag.role);
            self.events.push(Event::new(Reason::Adopted, message));
            let stop = self.wanted.map(|wanted| wanted.spec.stop).unwrap_or_default();
            let tag = process.tag.clone();
            self.record.instances.push(Instance {
                tag,
                release: None,
                stray: true,
                phase: Phase::Starting,
                stop,
                outdated: false,
            });
        }
    }

    /// Returns whether the instance still exists.
    fn track(&mut self, instance: &mut Instance) -> bool {
        // With no process, it was never spawned or the node has rebooted.
        let Some(process) = self.process(&instance.tag) else { return false };
        let owner = self.owner(&instance.tag).filter(|_| !instance.is_retiring() && !self.is_down());
        if let Some(exit) = process.exit() {
            self.actions.push(Action::Forget(instance.tag.clone()));
            if owner.is_some() {
                self.account_for_exit(instance, exit);
            }
            return false;
        }
        if !process.is_running() {
            return true;
        }
        if process.frozen {
            self.actions.push(Action::Thaw(instance.tag.clone()));
            let message = format!("{} was stopped by a signal, and is continued", instance.tag.role);
            self.events.push(Event::new(Reason::ProcessFrozen, message).counted(Tally::Drift("frozen")));
        } else if let Some(owner) = owner {
            instance.release.get_or_insert_with(|| owner.release.clone());
            instance.stop = owner.spec.stop;
            self.examine(instance, process, &owner);
        }
        true
    }

    fn account_for_exit(&mut self, instance: &Instance, exit: &Exit) {
        let port = instance.tag.port.filter(|port| !self.pass.supply.is_port_free(*port));
        if let Some(port) = port {
            // Once, a stranger may have won the race for it. Twice, it is the command's own daemon.
            if !self.is_active(&instance.tag)
                && let Some(attempt) = &mut self.record.attempt
                && std::mem::replace(&mut attempt.lost_a_port, true)
            {
                let message = format!(
                    "{} has ended twice and left its port in use, now {port}; the command must stay in the foreground",
                    instance.tag.role
                );
                let message = self.with_output(message, &instance.tag);
                return self.fail_attempt_until_asked(Reason::ProcessExited, message);
            }
            let message = format!("{} has ended, and another program has its port {port}", instance.tag.role);
            self.events.push(Event::new(Reason::PortTaken, message).counted(Tally::Drift("port")));
        }
        let (what, at_fault) = match exit {
            Exit::Failed(_, how) => (how.clone(), port.is_none()),
            Exit::Done | Exit::Unseen => ("was found gone".to_owned(), false),
        };
        self.count_death(instance, Fault { reason: Reason::ProcessExited, what, drift: "process" }, at_fault);
    }

    fn examine(&mut self, instance: &mut Instance, process: &Process, owner: &Arc<Target>) {
        // A deploy that raises the limit, or a rollback that does, needs the instance to last until it lands.
        let next = self.candidate().filter(|candidate| candidate.asks_for(&instance.tag));
        let limit = owner.spec.limits.memory.zip(next.as_ref().unwrap_or(owner).spec.limits.memory);
        let limit = limit.map(|(own, next)| own.max(next)).zip(process.memory).filter(|(limit, used)| used > limit);
        if let Some((limit, used)) = limit.filter(|_| !instance.outdated) {
            let what = format!("uses {}, above its limit of {}", human_size(used), human_size(limit));
            self.count_death(instance, Fault { reason: Reason::MemoryLimitExceeded, what, drift: "memory" }, true);
            instance.outdated = true;
        }
        let Some(what) = self.judge_health(instance, process, owner) else { return };
        self.count_death(instance, Fault { reason: Reason::HealthCheckFailed, what, drift: "health" }, true);
        // What is in flight to a hung instance will not finish, so it gets only a probe's time.
        let grace = instance.stop.drain.min(owner.spec.health.timeout);
        instance.phase = Phase::Draining { grace, since: None, waits_for_streams: false };
    }

    /// Marks a started instance ready. For one that has failed its check, says how.
    fn judge_health(&mut self, instance: &mut Instance, process: &Process, owner: &Target) -> Option<String> {
        let (started, rules) = (process.spawned, &owner.spec.health);
        let Some(probe) = self.probe(&instance.tag, owner) else {
            if instance.phase == Phase::Starting && self.reached(started + ALIVE_FOR) {
                instance.phase = Phase::Ready;
            }
            return None;
        };
        // A push may be mending the very check that the instance cannot pass.
        if instance.phase == Phase::Starting && self.passes_candidates_check(process) {
            instance.phase = Phase::Ready;
            return None;
        }
        // No verdict without an answer: the deadline may have passed while no agent was asking.
        let health = process.health(&probe)?;
        if health.failures == 0 {
            instance.phase = Phase::Ready;
            None
        } else if !self.reached(self.pass.world.observed.calm_until) {
            None
        } else if instance.phase == Phase::Starting {
            let limit = human_duration(rules.start_timeout);
            self.reached(started + rules.start_timeout)
                .then(|| format!("was not healthy within {limit}: {}", health.answer))
        } else {
            let failed = rules.continuous && health.failures >= rules.failures;
            failed.then(|| format!("failed {} probes in a row: {}", health.failures, health.answer))
        }
    }

    fn passes_candidates_check(&self, process: &Process) -> bool {
        let candidate = self.candidate().filter(|candidate| candidate.asks_for(&process.tag));
        let probe = candidate.and_then(|candidate| self.probe(&process.tag, &candidate));
        probe.and_then(|probe| process.health(&probe)).is_some_and(|health| health.failures == 0)
    }

    fn count_death(&mut self, instance: &Instance, fault: Fault, at_fault: bool) {
        let tag = &instance.tag;
        let message = self.with_output(format!("{} {}", tag.role, fault.what), tag);
        if !self.is_active(tag) {
            if at_fault {
                let message = self.with_lock_advice(message, tag);
                self.fail_attempt(fault.reason, message);
            }
            return;
        }
        self.events.push(Event::new(fault.reason, message.clone()).counted(Tally::Restart(fault.drift)));
        let stable = instance.phase == Phase::Ready && self.now.since(tag.id.started()) >= backoff::STABLE_RUN;
        let earlier = self.record.crashes.get(&tag.role.to_string());
        let streak = earlier.filter(|_| !stable).map_or(0, |crashes| crashes.streak).saturating_add(1);
        let crashes = Crashes {
            total: earlier.map_or(0, |crashes| crashes.total).saturating_add(1),
            streak,
            restart_at: self.now + backoff::before_restart(streak),
            reason: fault.reason,
            message: message.clone(),
        };
        self.record.crashes.insert(tag.role.to_string(), crashes);
        if at_fault {
            self.count_against_probation(&message);
        }
    }
}
