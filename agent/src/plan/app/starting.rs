//! Which instances should exist, and starting those that don't.

use std::sync::Arc;
use std::time::Duration;

use reconciler_spec::{Port, Strategy};

use super::{Planner, Wait};
use crate::model::{Instance, Phase, Reason, Role, Slot, Tag, Target};
use crate::plan::Action;
use crate::plan::pass::{Need, PortUse};

/// No event announces that a stranger has let go of a port.
const PORT_POLL: Duration = Duration::from_secs(1);

/// The targets whose instances are wanted now.
#[derive(Default)]
pub(super) struct Lineup {
    /// Both the active and the candidate during a swap.
    pub web: Vec<Arc<Target>>,
    /// Old and new workers never overlap.
    pub workers: Option<Arc<Target>>,
    /// The candidate must have the app to itself.
    pub exclusive: bool,
}

impl Lineup {
    pub fn wants(&self, tag: &Tag) -> bool {
        let targets = if tag.role.is_web() { &self.web[..] } else { self.workers.as_slice() };
        targets.iter().any(|target| target.asks_for(tag))
    }
}

impl Planner<'_, '_> {
    pub(super) fn lineup(&self) -> Lineup {
        if self.is_down() {
            return Lineup::default();
        }
        if self.is_paused() {
            return Lineup { exclusive: true, ..Lineup::default() };
        }
        let (active, candidate) = (self.active().filter(|_| !self.record.asleep), self.candidate());
        let moved_data = self.record.attempt.as_ref().is_some_and(|attempt| attempt.exclusive);
        let exclusive = candidate.as_ref().is_some_and(|candidate| {
            let is_other_release = active.as_ref().is_some_and(|active| active.release != candidate.release);
            let may_lose_link =
                self.record.replaces_links && !candidate.spec.shared.files.is_empty() && is_other_release;
            moved_data || may_lose_link || candidate.spec.strategy == Strategy::Restart
        });
        // In a swap the old workers go last, so that a web process that fails never disturbs them.
        let web_was_ready = self.record.attempt.as_ref().is_some_and(|attempt| attempt.web_was_ready);
        let workers = if exclusive || web_was_ready { candidate.clone() } else { active.clone() };
        let web = active.filter(|_| !exclusive).into_iter().chain(candidate).collect();
        Lineup { web, workers, exclusive }
    }

    pub(super) fn start_instances(&mut self) {
        let lineup = self.lineup();
        let web = lineup
            .web
            .iter()
            .flat_map(|target| target.slots().filter(|slot| slot.role.is_web()).map(move |slot| (target, slot)));
        let workers = lineup
            .workers
            .iter()
            .flat_map(|target| target.slots().filter(|slot| !slot.role.is_web()).map(move |slot| (target, slot)));
        let active = self.active();
        let reverting = self.record.revert_to.is_some() && self.candidate().is_some();
        for (target, slot) in web.chain(workers) {
            let repair = active.as_ref().is_some_and(|active| Arc::ptr_eq(active, target));
            let abandoned = if repair { reverting } else { self.record.attempt.is_none() };
            if abandoned || self.occupant(&slot).is_some() {
                continue;
            }
            match self.start(target, &slot, &lineup) {
                Ok(()) => {}
                Err(wait) if repair => drop(self.repair_wait.get_or_insert(wait)),
                Err((Reason::PortTaken, message)) => self.fail_attempt(Reason::PortTaken, message),
                Err(wait) => drop(self.attempt_wait.get_or_insert(wait)),
            }
        }
    }

    fn start(&mut self, target: &Arc<Target>, slot: &Slot, lineup: &Lineup) -> Result<(), Wait> {
        if let Some(wait) = self.obstacle(target, slot) {
            return Err(wait);
        }
        if let Some(old) = self.predecessor(target, slot, lineup) {
            return Err((Reason::Draining, format!("waiting for the old {} to end", old.tag.role)));
        }
        let port = match target.spec.port.filter(|_| slot.role.is_web()) {
            Some(port) => Some(self.claim(port)?),
            None => None,
        };
        if let Some(port) = port.filter(|port| self.may_still_be_routed(target, *port)) {
            return Err((Reason::WaitingForPort, format!("waiting for the gateway to stop routing to port {port}")));
        }
        let (id, app) = (self.pass.supply.new_id(), self.name.to_owned());
        let tag = Tag { id, app, role: slot.role.clone(), fingerprint: slot.fingerprint.to_owned(), port };
        let (release, stop) = (Some(target.release.clone()), target.spec.stop);
        self.record.instances.push(Instance {
            tag: tag.clone(),
            release,
            stray: false,
            phase: Phase::Starting,
            stop,
            outdated: false,
        });
        self.actions.push(Action::Start { tag, target: target.clone() });
        Ok(())
    }

    /// What keeps a slot from being filled, other than the instances that are in the way.
    pub(super) fn obstacle(&mut self, target: &Target, slot: &Slot) -> Option<Wait> {
        if !self.has_release(target) {
            return Some((Reason::ReleaseMissing, format!("release {:.8} is gone from the disk", target.release)));
        }
        let is_repair = self.record.active_target().is_some_and(|active| active.slots().any(|own| own == *slot));
        if let Some(crashes) = self.record.crashes.get(&slot.role.to_string()).filter(|_| is_repair).cloned()
            && !self.reached(crashes.restart_at)
        {
            return Some((crashes.reason, crashes.message));
        }
        self.unmet_need(target)
    }

    pub(super) fn unmet_need(&self, target: &Target) -> Option<Wait> {
        // Git's specs have no cycle, but an older one that was rolled back to can close one.
        let still_asked = |need| self.wanted.is_some_and(|wanted| wanted.spec.needs.contains(need));
        let needs = target.spec.needs.iter();
        needs.filter(|need| still_asked(need) || !self.pass.depends_on(need, self.name)).find_map(|need| {
            match self.pass.need(need) {
                Need::Healthy => None,
                Need::Coming => Some((Reason::WaitingForDependency, format!("waiting for {need} to be healthy"))),
                Need::Stopped => Some((Reason::DependencyStopped, format!("it needs {need}, which is stopped"))),
            }
        })
    }

    /// An instance that must be gone before this slot is filled.
    fn predecessor(&self, target: &Target, slot: &Slot, lineup: &Lineup) -> Option<&Instance> {
        if can_overlap(target, &slot.role) && !lineup.exclusive {
            return None;
        }
        self.record.instances.iter().find(|old| {
            let rival = lineup.exclusive || old.tag.role.is_web() == slot.role.is_web();
            let superseded = rival && !lineup.wants(&old.tag);
            superseded || old.tag.role == slot.role
        })
    }

    /// The gateway knows an instance by its port, and would take an unproven successor for the one that died there.
    fn may_still_be_routed(&self, target: &Target, port: u16) -> bool {
        let is_reused = target.spec.fixed_port().is_some() && !target.spec.routes.is_empty();
        is_reused && self.pass.world.observed.traffic.as_ref().is_none_or(|traffic| traffic.ports.contains(&port))
    }

    fn claim(&mut self, port: Port) -> Result<u16, Wait> {
        let message = match port {
            Port::Fixed(port) => match self.pass.port_use(port, self.name) {
                PortUse::Free => return Ok(port),
                PortUse::Leaving(app) => {
                    return Err((Reason::WaitingForPort, format!("waiting for {app} to leave port {port}")));
                }
                PortUse::Taken(message) => message,
            },
            Port::Auto => match self.pass.take_port() {
                Some(port) => return Ok(port),
                None => {
                    let ports = &self.pass.node().ports;
                    format!("no port from {} to {} is free; widen the node's `ports`", ports.start(), ports.end())
                }
            },
        };
        self.reached(self.now + PORT_POLL);
        Err((Reason::PortTaken, message))
    }
}

pub(super) fn can_overlap(target: &Target, role: &Role) -> bool {
    role.is_web() && target.spec.strategy == Strategy::Swap
}
