//! What the apps of one plan share: build slots, ports, and each other's health.

use std::collections::{BTreeMap, BTreeSet};

use reconciler_spec::Node;

use super::{Process, Resolution, Supply, World};
use crate::model::{Phase, Record, Role, Tag};

/// Checkouts are short and mostly wait for the disk, so a few run beside the builds.
const CHECKOUTS: u32 = 4;

pub struct Pass<'a> {
    pub world: World<'a>,
    pub supply: &'a mut dyn Supply,
    node: Node,
    processes: BTreeMap<&'a str, Vec<&'a Process>>,
    builds: u32,
    checkouts: u32,
    is_moving_data: bool,
    /// Filled when the first port is asked for.
    taken_ports: Option<BTreeSet<u16>>,
}

pub enum PortUse {
    Free,
    /// This app of ours has it, and is about to let go.
    Leaving(String),
    /// With a description of the holder.
    Taken(String),
}

pub enum Need {
    Healthy,
    Coming,
    Stopped,
}

impl<'a> Pass<'a> {
    pub fn new(world: &World<'a>, supply: &'a mut dyn Supply) -> Self {
        let mut processes: BTreeMap<_, Vec<_>> = BTreeMap::new();
        let (mut builds, mut checkouts) = (0, 0);
        for process in world.observed.processes.values() {
            processes.entry(process.tag.app.as_str()).or_default().push(process);
            builds += u32::from(process.tag.role == Role::Build && process.exit().is_none());
            checkouts += u32::from(process.tag.role == Role::Checkout && process.exit().is_none());
        }
        let node = world.desired.map(|desired| desired.node.clone()).unwrap_or_default();
        let is_moving_data = !world.observed.unfinished_moves.is_empty()
            || world.observed.processes.values().any(|process| process.tag.role == Role::MoveData);
        Self { world: *world, supply, node, processes, builds, checkouts, is_moving_data, taken_ports: None }
    }

    pub fn node(&self) -> &Node {
        &self.node
    }

    pub fn processes_of(&self, app: &str) -> Vec<&'a Process> {
        self.processes.get(app).cloned().unwrap_or_default()
    }

    /// Those of the node itself.
    pub fn own_processes(&self, role: &Role) -> Vec<&'a Process> {
        self.processes_of("").into_iter().filter(|process| process.tag.role == *role).collect()
    }

    pub fn has_job_in(&self, release: &str) -> bool {
        self.world.observed.processes.values().any(|process| process.tag.run().is_some_and(|(_, used)| used == release))
    }

    /// The key of a job or backup of this app that is running.
    pub fn running_job_of(&self, app: &str) -> Option<&'a str> {
        let releases = self.world.observed.releases.get(app);
        let is_its_job = |tag: &&Tag| {
            let wanted = self.world.desired.and_then(|desired| desired.jobs.get(&tag.app));
            match wanted {
                Some(wanted) => wanted.spec.app.as_deref() == Some(app),
                // A job that was removed from git is known only by the release that it runs in.
                None => tag.run().zip(releases).is_some_and(|((_, release), releases)| releases.contains_key(release)),
            }
        };
        let tags = self.world.observed.processes.values().map(|process| &process.tag);
        tags.filter(|tag| tag.role == Role::Job).find(is_its_job).map(|tag| tag.app.as_str())
    }

    /// Whether the data of any app is being moved.
    pub fn is_moving_data(&self) -> bool {
        self.is_moving_data
    }

    /// Why heavy work has to wait, if it does.
    pub fn lack_of_power(&mut self, needs_charger: bool) -> Option<String> {
        if self.node.power.is_none() && !needs_charger {
            return None;
        }
        let (readings, fresh) = self.supply.readings();
        let unplugged = needs_charger && readings.battery.is_some_and(|battery| !battery.plugged);
        (unplugged.then(|| "it is not charging".to_owned()))
            .or_else(|| super::power::shortage(self.node.power.as_ref()?, &readings))
            .or_else(|| (!fresh).then(|| "the battery, memory and disk are being read".to_owned()))
    }

    pub fn take_slot(&mut self, role: &Role) -> bool {
        let (used, limit) = match role {
            Role::Build => (&mut self.builds, self.node.builds),
            _ => (&mut self.checkouts, CHECKOUTS),
        };
        let free = *used < limit;
        *used += u32::from(free);
        free
    }

    pub fn take_port(&mut self) -> Option<u16> {
        let world = self.world;
        let taken = self.taken_ports.get_or_insert_with(|| reserved_ports(&world));
        let ports = self.node.ports.clone();
        let first = self.supply.random(ports.len());
        let mut candidates = ports.clone().skip(first).chain(ports.take(first));
        let port = candidates.find(|port| !taken.contains(port) && self.supply.is_port_free(*port))?;
        taken.insert(port);
        Some(port)
    }

    pub fn port_use(&mut self, port: u16, asking: &str) -> PortUse {
        let mut processes = self.world.observed.processes.values();
        let holder = processes.find(|process| process.tag.port == Some(port) && process.exit().is_none());
        match holder.map(|process| &process.tag.app) {
            Some(app) if app == asking || self.is_leaving(app, port) => PortUse::Leaving(app.clone()),
            Some(app) => PortUse::Taken(format!("port {port} is in use by the app {app}")),
            None if self.supply.is_port_free(port) => PortUse::Free,
            None => PortUse::Taken(format!("port {port} is in use by another program, or not allowed to this user")),
        }
    }

    fn is_leaving(&self, app: &str, port: u16) -> bool {
        let Some(record) = self.world.records.get(app) else { return true };
        let wanted = self.world.desired.and_then(|desired| desired.apps.get(app));
        let holding = |record: &Record| {
            record.instances.iter().any(|instance| instance.tag.port == Some(port) && !instance.is_retiring())
        };
        let stuck = wanted.is_some_and(|wanted| matches!(wanted.resolution, Resolution::Unavailable(..)));
        let redeploying =
            record.attempt.is_some() || !stuck && record.failure.is_none() && !record.suspended && record.pin.is_none();
        let had_it_fixed = record.active_target().is_some_and(|active| active.spec.fixed_port() == Some(port));
        !holding(record)
            || redeploying && had_it_fixed && wanted.is_none_or(|wanted| wanted.spec.fixed_port() != Some(port))
    }

    pub fn need(&self, app: &str) -> Need {
        let wanted = self.world.desired.is_none_or(|desired| desired.apps.contains_key(app));
        let record = self.world.records.get(app);
        let Some((record, active)) = record.and_then(|record| Some((record, record.active_target()?))) else {
            let stopped = record.is_some_and(|record| record.stopped || record.suspended);
            // Only a rolled-back spec can still name an app that is gone, and it cannot be waited for.
            return if stopped {
                Need::Stopped
            } else if wanted {
                Need::Coming
            } else {
                Need::Healthy
            };
        };
        if record.stopped || active.is_scaled_to_zero() && record.attempt.is_none() && !self.is_to_change(app, record) {
            return Need::Stopped;
        }
        // Its route wakes it.
        if record.asleep {
            return Need::Healthy;
        }
        let running = |id| self.world.observed.processes.get(id).is_some_and(Process::is_running);
        let ready = || record.instances.iter().filter(|instance| instance.phase == Phase::Ready);
        let filled =
            active.slots().all(|slot| ready().any(|instance| slot.fits(&instance.tag) && running(&instance.tag.id)));
        if filled && !active.is_scaled_to_zero() { Need::Healthy } else { Need::Coming }
    }

    /// Whether `app` needs `other`, directly or not, by its desired or its active spec.
    pub fn depends_on(&self, app: &str, other: &str) -> bool {
        let (mut pending, mut seen) = (vec![app], BTreeSet::new());
        while let Some(app) = pending.pop() {
            let wanted = self.world.desired.and_then(|desired| desired.apps.get(app)).map(|wanted| &wanted.spec);
            let active = self.world.records.get(app).and_then(Record::active_target).map(|active| &active.spec);
            let needs = wanted.into_iter().chain(active).flat_map(|spec| &spec.needs).map(String::as_str);
            pending.extend(needs.filter(|need| seen.insert(*need)));
        }
        seen.contains(other)
    }

    fn is_to_change(&self, app: &str, record: &Record) -> bool {
        let wanted = self.world.desired.and_then(|desired| desired.apps.get(app));
        record.active_target().zip(wanted).is_some_and(|(active, wanted)| active.spec != wanted.spec)
    }

    /// Whether some app that needs this one still has a process. Only the desired specs count:
    /// they have no cycle, which a mix of old and new ones could.
    pub fn is_needed(&self, app: &str) -> bool {
        let mut specs = self.world.desired.iter().flat_map(|desired| desired.apps.values().map(|wanted| &wanted.spec));
        specs.any(|spec| spec.needs.iter().any(|need| need == app) && self.processes.contains_key(spec.name.as_str()))
    }
}

/// Ports that may be free now but are spoken for: fixed ones, and those of starting instances.
fn reserved_ports(world: &World) -> BTreeSet<u16> {
    let specs = world.desired.iter().flat_map(|desired| desired.apps.values().map(|wanted| &wanted.spec));
    let active = world.records.values().filter_map(|record| Some(&record.active_target()?.spec));
    let given = world.observed.processes.values().filter_map(|process| process.tag.port);
    let edge = world
        .desired
        .and_then(|desired| desired.node.edge.as_ref())
        .into_iter()
        .flat_map(|edge| edge.https.into_iter().chain([edge.http]));
    let fixed = specs
        .chain(active)
        .flat_map(|spec| spec.routes.iter().filter_map(|route| Some(route.listen?.port())).chain(spec.fixed_port()));
    fixed.chain(edge.map(|address| address.port())).chain(given).collect()
}
