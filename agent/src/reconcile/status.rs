//! The agent's account of the node, as of its last plan.

use super::Agent;
use crate::model::{Condition, Instance, Phase, Reason, Record, Role, backup_of, job_of};
use crate::plan::{Link, Wanted};
use crate::report::{
    AgentStatus, AppStatus, Error, GatewayStatus, InstanceStatus, ReleaseStatus, RevisionStatus, Status,
};

/// On a phone each reading starts a process, and scrapes can be frequent.
const BATTERY_AGE: std::time::Duration = std::time::Duration::from_secs(60);

impl Agent {
    pub fn status(&self) -> Status {
        let apps = self
            .conditions
            .iter()
            .filter_map(|(name, condition)| Some(self.app_status(name, self.memory.records.get(name)?, condition)));
        let apps: Vec<_> = apps.collect();
        let revision =
            RevisionStatus { fetched: self.revisions.fetched().cloned(), applied: self.revisions.applied().cloned() };
        let troubles = self
            .tracker
            .errors()
            .into_iter()
            .chain(self.memory.error.clone())
            .chain(self.front.errors.clone())
            .map(Error::plain);
        let gateway = GatewayStatus {
            pid: self.gateway_pid(),
            http: self.observed.front.http.map(|address| address.to_string()),
            https: self.observed.front.https.map(|address| address.to_string()),
            current: self.is_serving(),
        };
        Status {
            node: self.revisions.node().to_owned(),
            labels: self.revisions.desired().map(|desired| desired.node.labels.clone()).unwrap_or_default(),
            converged: self.is_converged(),
            fetching: self.fetching || self.data.is_awaited(),
            warnings: self.node_warnings(),
            errors: self.revisions.errors().iter().cloned().chain(troubles).collect(),
            agent: AgentStatus {
                pid: std::process::id(),
                version: env!("CARGO_PKG_VERSION").to_owned(),
                admin: self.admin.map(|address| address.to_string()),
            },
            revision,
            gateway,
            edge: self.edge_status(),
            tunnel: self.tunnel_status(),
            certificates: self.certificate_statuses(),
            jobs: self.job_statuses(job_of),
            backups: self.job_statuses(backup_of),
            battery: self.meter.read(BATTERY_AGE).0.battery,
            apps,
        }
    }

    pub(super) fn is_converged(&self) -> bool {
        // Until its first fetch has ended, an agent cannot know that it is where git wants it.
        let informed = self.revisions.fetched().is_some() || !self.fetching;
        let applied = self.revisions.applied().is_some() && self.revisions.errors().is_empty();
        informed
            && applied
            && self.front.settled
            && self.conditions.values().all(|condition| condition.settled)
            && self.is_serving()
    }

    /// Whether the node has converged, or all that is left would take a push or a person.
    pub(super) fn is_at_rest(&self) -> bool {
        let status = self.status();
        let rests = |app: &AppStatus| {
            let blocked = app.has_failed() || app.reason == Some(Reason::WaitingForDependency);
            let moving = self.memory.records.get(&app.name).is_some_and(|record| {
                // A stray that no target has claimed is never probed.
                let unready = |instance: &Instance| {
                    instance.is_retiring() || instance.phase != Phase::Ready && instance.release.is_some()
                };
                record.revert_to.is_some() || record.instances.iter().any(unready)
            });
            app.converged || app.reason == Some(Reason::CrashLoop) || blocked && !moving
        };
        let idle = self
            .observed
            .processes
            .values()
            .all(|process| !process.tag.role.is_finite() || process.tag.role == Role::Job);
        !status.fetching
            && idle
            && (status.converged || status.has_failed() && status.gateway.current && status.apps.iter().all(rests))
    }

    /// Whether this binary's gateway listens, and every gateway has the latest table.
    fn is_serving(&self) -> bool {
        let superseded = |(_, link): &(_, &Link)| **link == Link::Retired;
        let in_force =
            self.gateways.traffic().is_some() || self.conditions.is_empty() && self.revisions.desired().is_none();
        self.gateway_pid().is_some()
            && in_force
            && self.observed.links.iter().filter(|link| !superseded(link)).count() == 1
    }

    fn gateway_pid(&self) -> Option<u32> {
        let serving = |id| self.observed.links.get(id) == Some(&Link::Serving);
        let mut gateways =
            self.observed.processes.iter().rev().filter(|(_, process)| process.tag.role == Role::Gateway);
        gateways.find(|(id, process)| process.is_running() && serving(id))?.1.pid
    }

    fn app_status(&self, name: &str, record: &Record, condition: &Condition) -> AppStatus {
        let wanted = self.revisions.desired().and_then(|desired| desired.apps.get(name));
        let (desired, active) = (wanted.and_then(Wanted::target), record.active_target());
        // A later commit that left the app as it was describes it as well as the one it came from.
        let newest = active.map(|active| desired.filter(|desired| desired.same_as(active)).unwrap_or(active));
        let spec = active.map(|active| &active.spec).or(wanted.map(|wanted| &wanted.spec));
        let routes = spec.map_or(&[][..], |spec| &spec.routes);
        let mut instances: Vec<_> = record.instances.iter().collect();
        instances
            .sort_by_key(|instance| (!active.is_some_and(|active| active.asks_for(&instance.tag)), &instance.tag.role));
        let listed = |retiring| {
            let chosen = instances.iter().filter(|instance| instance.is_retiring() == retiring);
            chosen.filter_map(|instance| self.instance_status(instance, record)).collect()
        };
        AppStatus {
            name: name.to_owned(),
            state: condition.state,
            reason: condition.reason,
            message: condition.message.clone(),
            converged: condition.settled,
            release: ReleaseStatus {
                desired: desired.map(|target| target.release.clone()),
                running: active.map(|target| target.release.clone()),
            },
            commit: newest.map(|target| target.origin.commit.clone()),
            urls: self.urls(name, routes),
            warnings: self.app_warnings(name, record, routes),
            instances: listed(false),
            retiring: listed(true),
        }
    }

    fn instance_status(&self, instance: &Instance, record: &Record) -> Option<InstanceStatus> {
        let process = self.observed.processes.get(&instance.tag.id)?;
        let name = instance.tag.role.to_string();
        let passing = process.health.is_empty() || process.health.iter().any(|(_, health)| health.failures == 0);
        Some(InstanceStatus {
            pid: process.pid?,
            port: instance.tag.port,
            healthy: instance.phase == Phase::Ready && process.is_running() && passing,
            restarts: record.crashes.get(&name).map_or(0, |crashes| crashes.total),
            release: instance.release.clone(),
            name,
        })
    }
}
