//! What gets the app's traffic, and what is probed.

use std::time::Duration;

use super::Planner;
use crate::model::{Backend, Files, Instance, Phase, Upstream};
use crate::plan::{ProbeOrder, Resolution};

impl Planner<'_, '_> {
    pub(super) fn backend(&self) -> Backend {
        let active = self.record.active_target();
        // The records were lost, and these files serve until something is deployed.
        if let Some(files) = self.pass.world.observed.found_serving.get(self.name)
            && active.is_none()
            && !self.is_down()
            && self.releases_on_disk().any(|found| found == (&files.release, true))
        {
            return Backend::Files(files.clone());
        }
        let unresolved = self.wanted.is_some_and(|wanted| matches!(wanted.resolution, Resolution::Unavailable(..)));
        let serves = |instance: &&Instance| match active {
            Some(active) => instance.phase == Phase::Ready && active.asks_for(&instance.tag),
            // The records were lost, and these are what served until then.
            None => !instance.is_retiring() && instance.stray,
        };
        let upstreams: Vec<_> = (self.record.instances.iter().filter(serves))
            .filter(|instance| self.is_running(instance))
            .filter_map(|instance| Some(Upstream { id: instance.tag.id, port: instance.tag.port? }))
            .collect();
        let hopeless = match active {
            Some(active) => active.is_scaled_to_zero() && self.record.attempt.is_none(),
            None => self.record.failure.is_some() || unresolved || self.record.suspended,
        };
        if upstreams.is_empty() && (self.is_down() || hopeless) {
            return Backend::Unavailable;
        }
        match active.filter(|active| self.has_release(active) && !active.is_scaled_to_zero()) {
            Some(active) if let Some(files) = Files::site_of(active) => Backend::Files(files),
            _ => Backend::Instances(upstreams),
        }
    }

    /// Where the old instances must end first, the time that they get is not taken from the held requests.
    pub(super) fn longer_hold(&self, backend: &Backend) -> Duration {
        let held = matches!(backend, Backend::Instances(upstreams) if upstreams.is_empty());
        let graces = self.record.instances.iter().filter_map(|instance| match instance.phase {
            Phase::Draining { grace, .. } if held && instance.tag.port.is_some() => Some(grace),
            _ => None,
        });
        graces.max().unwrap_or_default()
    }

    pub(super) fn probes(&self) -> Vec<ProbeOrder> {
        let mut orders: Vec<ProbeOrder> = Vec::new();
        let targets = [(self.active(), false), (self.candidate(), true)];
        for instance in self.record.instances.iter().filter(|instance| !instance.is_retiring()) {
            for (target, gates_deploy) in &targets {
                let Some(target) = target.as_ref().filter(|target| target.asks_for(&instance.tag)) else { continue };
                let eager = *gates_deploy || instance.phase == Phase::Starting;
                let Some(probe) = self.probe(&instance.tag, target).filter(|_| eager || target.spec.health.continuous)
                else {
                    continue;
                };
                if orders.last().is_none_or(|last| last.tag.id != instance.tag.id || last.probe != probe) {
                    orders.push(ProbeOrder { tag: instance.tag.clone(), probe, target: target.clone(), eager });
                }
            }
        }
        orders
    }
}
