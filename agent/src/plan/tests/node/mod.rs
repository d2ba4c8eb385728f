//! A node that obeys plans and checks the promises as it does.
//!
//! An app behaves as its source is named: `broken` does not build, `sick` never gets healthy,
//! `exits` dies at once, and anything else works.

mod gateway;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use reconciler_spec::{Revision, SpecFile, Strategy};

use self::gateway::{served, upstreams};
use crate::model::*;
use crate::plan::*;

#[derive(Default)]
pub struct Node {
    pub now: Moment,
    pub desired: Option<Desired>,
    pub records: BTreeMap<String, Record>,
    pub observed: Observed,
    pub conditions: BTreeMap<String, Condition>,
    pub strangers: BTreeSet<u16>,
    pub wake_at: Option<Moment>,
    pub halting: bool,
    pub readings: Readings,
    pub certificates: BTreeMap<String, Certificate>,
    /// What the gateway says of apps that may sleep.
    pub idle: BTreeSet<String>,
    pub awaited: BTreeSet<String>,
    /// By release.
    pub extra_links: BTreeMap<String, ExtraLinks>,
    data_tasks: BTreeMap<ProcessId, DataTask>,
    targets: BTreeMap<ProcessId, Arc<Target>>,
    probes: Vec<ProbeOrder>,
    /// The table that the agent last sent, and the one that the gateway routes by.
    published: Option<Table>,
    pub routing: Table,
    /// Requests in flight, and since when each instance has had no new ones.
    in_flight: BTreeMap<ProcessId, Load>,
    unrouted_at: BTreeMap<ProcessId, Moment>,
    passed_a_probe: BTreeSet<ProcessId>,
    last_id: ProcessId,
}

impl Supply for Node {
    fn new_id(&mut self) -> ProcessId {
        self.last_id = self.last_id.next(self.now);
        self.last_id
    }

    fn random(&mut self, _: usize) -> usize {
        0
    }

    fn is_port_free(&mut self, port: u16) -> bool {
        !self.strangers.contains(&port) && self.alive().all(|process| process.tag.port != Some(port))
    }

    fn run_result(&mut self, _: &str, _: u64) -> Option<(i32, jiff::Timestamp)> {
        None
    }

    fn reports(&mut self) -> Result<std::rc::Rc<crate::model::Reports>, String> {
        Ok(Default::default())
    }

    fn readings(&mut self) -> (Readings, bool) {
        (self.readings, true)
    }

    fn has_file(&mut self, _: &Target, _: &std::path::Path) -> bool {
        true
    }

    fn links(&mut self, target: &Target) -> Links {
        let ExtraLinks { whole, merged } = self.extra_links.get(&target.release).cloned().unwrap_or_default();
        Links { linked: outermost([shared_paths(&target.spec.shared), whole].concat()), replaced: Vec::new(), merged }
    }

    fn has_shared_data(&mut self, _: &str, _: &str, _: &[String]) -> bool {
        true
    }

    fn holds_file_lock(&mut self, _: u32) -> bool {
        false
    }

    fn certificate(&mut self, host: &str, _: &Issuer) -> Certificate {
        self.certificates.get(host).cloned().unwrap_or_default()
    }

    fn last_output(&mut self, _: &Tag) -> String {
        "last words".to_owned()
    }
}

impl Node {
    /// Each app is a spec and the name of its source.
    pub fn push(&mut self, apps: &[(&str, &str)]) {
        let content = apps.iter().map(|(yaml, _)| format!("---\n{yaml}\n")).collect::<String>().into_bytes();
        let revision =
            Revision::read(&[SpecFile { path: "specs".into(), content }]).unwrap_or_else(|e| panic!("{}", e[0]));
        let apps = revision.apps.iter().map(|(name, spec)| {
            let source = apps.iter().find(|(yaml, _)| yaml.contains(&format!("name: {name},"))).unwrap().1;
            let origin = Origin { commit: source.into(), tree: Some(source.into()), ..Origin::default() };
            let target = Arc::new(Target::new(spec.clone(), origin, Recipe::from_spec(spec), None));
            (name.clone(), Wanted { spec: spec.clone(), resolution: Resolution::Ready(target) })
        });
        self.desired = Some(Desired { node: revision.node("test"), apps: apps.collect(), ..Desired::default() });
    }

    pub fn ask(&mut self, app: &str, request: Request) -> Result<Event, String> {
        let wanted = self.desired.as_ref().and_then(|desired| desired.apps.get(app));
        grant(request, self.records.get_mut(app).ok_or("no such app")?, wanted)
    }

    pub fn wall_time(&self) -> jiff::Timestamp {
        crate::model::EARLIEST_TIME + Duration::from_millis(self.now.0)
    }

    pub fn alive(&self) -> impl Iterator<Item = &Process> {
        self.observed.processes.values().filter(|process| process.exit().is_none())
    }

    pub fn instances(&self, app: &str) -> Vec<Tag> {
        self.alive().map(|process| process.tag.clone()).filter(|tag| tag.app == app && tag.role.is_instance()).collect()
    }

    pub fn source_of(&self, tag: &Tag) -> &str {
        &self.targets[&tag.id].origin.commit
    }

    /// Plans and obeys, and describes what changed. An agent that is killed does only `steps` of
    /// the plan, of which storing the records is the first and sending the table the second.
    pub fn pass(&mut self, steps: usize) -> Vec<String> {
        self.observe_gateway();
        let (desired, observed, records) = (self.desired.clone(), self.observed.clone(), self.records.clone());
        let world = World {
            now: self.now,
            wall_time: self.wall_time(),
            desired: desired.as_ref(),
            observed: &observed,
            records: &records,
            jobs: &BTreeMap::new(),
            gateway: "v1",
            halting: self.halting,
        };
        let last_id = self.last_id;
        let ahead = lone_death(&observed).and_then(|app| Some((app, plan_restart(&world, self, app)?)));
        self.last_id = last_id;
        let plan = plan(&world, self);
        if let Some((app, ahead)) = ahead {
            let gist = |plan: &AppPlan| (plan.backend.clone(), plan.longer_hold, plan.actions.len(), plan.events.len());
            assert_eq!(gist(&ahead), gist(&plan.apps[app]), "a restart that is planned ahead is the whole plan's");
            assert_eq!(ahead.longer_hold, Duration::ZERO, "only a whole plan changes how long requests are held");
        }
        self.wake_at = plan.wake_at();
        assert!(self.wake_at.is_none_or(|moment| moment > self.now), "a wake-up in the past would spin");
        if steps == 0 {
            return Vec::new();
        }
        let (mut story, mut actions) = (Vec::new(), plan.gateway.actions);
        story.extend(plan.front.actions.iter().map(ToString::to_string));
        actions.extend(plan.front.actions);
        self.probes.clear();
        for (name, app) in plan.apps {
            assert!(app.condition.settled || app.condition.reason.is_some(), "{name} cannot say why");
            story.extend(
                app.events
                    .iter()
                    .map(|event| format!("{name}: ({}) {}", event.reason, event.message.replace('\n', " | "))),
            );
            story.extend(app.actions.iter().map(|action| format!("{name}: {action}")));
            if self.records.get(&name) != app.record.as_ref() {
                story.push(String::new());
            }
            self.records.remove(&name);
            self.conditions.remove(&name);
            if let Some(record) = app.record {
                self.records.insert(name.clone(), record);
                self.conditions.insert(name, app.condition);
            }
            actions.extend(app.actions);
            self.probes.extend(app.probes);
        }
        if let Some(table) = plan.table.filter(|table| steps > 1 && self.published.as_ref() != Some(table)) {
            story.extend(self.describe(&table));
            self.publish(table);
        }
        story.extend(actions.first().map(|_| String::new()));
        actions.into_iter().take(steps.saturating_sub(2)).for_each(|action| self.obey(action));
        story
    }

    fn obey(&mut self, action: Action) {
        match action {
            Action::RunJob { .. } => unreachable!("this node has no jobs"),
            Action::Prepare { tag, target } => {
                let builds = self.alive().filter(|process| process.tag.role == Role::Build).count();
                assert!(tag.role != Role::Build || builds == 0, "two builds at once");
                assert!(!self.alive().any(|process| process.tag.app == tag.app
                    && process.tag.fingerprint == tag.fingerprint
                    && !process.tag.role.is_hook()));
                self.observed.releases.entry(tag.app.clone()).or_default().insert(target.release.clone(), false);
                self.spawn(tag, Some(target));
            }
            Action::Start { tag, target } => {
                assert_eq!(
                    self.observed.releases[&tag.app].get(&target.release),
                    Some(&true),
                    "an unbuilt release starts"
                );
                assert!(!self.observed.unfinished_moves.contains(&tag.app), "{tag} starts on half its data");
                assert!(tag.port.is_none_or(|port| self.is_port_free(port)), "a port is given twice");
                let fixed = tag.port.filter(|_| target.spec.fixed_port().is_some() && !target.spec.routes.is_empty());
                assert!(
                    upstreams(&self.routing).all(|upstream| Some(upstream.port) != fixed),
                    "{tag} would get the requests that are meant for its predecessor"
                );
                for other in self.instances(&tag.app) {
                    // A push that changes the strategy to `swap` allows its own overlap.
                    let swapping_in = self.records[&tag.app]
                        .attempt
                        .as_ref()
                        .is_some_and(|attempt| attempt.target.spec.strategy == Strategy::Swap);
                    let exclusive = !tag.role.is_web() || target.spec.strategy == Strategy::Restart && !swapping_in;
                    let rival =
                        other.role == tag.role || other.role.is_web() == tag.role.is_web() && !target.asks_for(&other);
                    assert!(!(exclusive && rival), "{tag} overlaps with {other}");
                    let attempt = self.records[&tag.app].attempt.as_ref();
                    let alone = target.spec.strategy == Strategy::Restart
                        && attempt.is_some_and(|attempt| attempt.target == target);
                    assert!(!alone || target.asks_for(&other), "{tag} overlaps with the old deployment's {other}");
                }
                self.spawn(tag, Some(target));
            }
            Action::RunHook { tag, target } => {
                assert_eq!(
                    self.observed.releases[&tag.app].get(&target.release),
                    Some(&true),
                    "a hook runs in an unbuilt release"
                );
                let is_rival = |other: &Process| other.tag.app == tag.app && other.tag.role == Role::Before;
                assert!(tag.role == Role::After || !self.alive().any(is_rival), "two before-hooks at once");
                self.spawn(tag, Some(target));
            }
            Action::MoveData { tag, task } => {
                if tag.role == Role::MoveData {
                    let is_user = |other: &Process| other.tag.app == tag.app && !other.tag.role.prepares_release();
                    assert!(!self.alive().any(is_user), "data is moved while the app runs");
                    self.observed.unfinished_moves.insert(tag.app.clone());
                }
                self.data_tasks.insert(tag.id, task);
                self.spawn(tag, None);
            }
            Action::StartGateway(tag) => self.spawn(tag, None),
            Action::Stop { tag, .. } => {
                assert!(!self.is_routed(&tag), "{tag} is stopped while it gets requests");
                if self.in_flight.get(&tag.id).is_some_and(|load| load.requests > 0) {
                    let spec = &self.targets[&tag.id].spec;
                    let grace = spec.stop.drain.min(spec.health.timeout);
                    assert!(self.now >= self.unrouted_at[&tag.id] + grace, "{tag} is stopped with requests in flight");
                }
                self.observed.processes.get_mut(&tag.id).unwrap().life = Life::Ending;
            }
            Action::Thaw(tag) => self.observed.processes.get_mut(&tag.id).unwrap().frozen = false,
            Action::Forget(tag) => assert!(self.observed.processes.remove(&tag.id).unwrap().exit().is_some()),
            Action::DeleteRelease { app, release } => {
                assert!(!self.alive().any(|process| process.tag.app == app
                    && self.targets.get(&process.tag.id).is_none_or(|target| target.release == release)));
                assert!(!served(&self.routing).contains(&(app.clone(), release.clone())), "served files are deleted");
                self.delete_release(&app, &release);
            }
            Action::Obtain { host, .. } => assert!(
                !std::mem::replace(&mut self.certificates.entry(host).or_default().ordering, true),
                "two orders at once"
            ),
            Action::StartEdge(tag, _) | Action::StartTunnel(tag, _) => self.spawn(tag, None),
            Action::RetireGateway(_) => unreachable!("the binary never changes here"),
        }
    }

    fn spawn(&mut self, tag: Tag, target: Option<Arc<Target>>) {
        self.targets.extend(target.map(|target| (tag.id, target)));
        self.observed.processes.insert(tag.id, Process::new(tag, Some(1), Life::Running));
    }

    pub fn delete_release(&mut self, app: &str, release: &str) {
        self.observed.releases.entry(app.to_owned()).or_default().remove(release);
        self.observed.releases.retain(|_, releases| !releases.is_empty());
    }

    pub fn end(&mut self, id: ProcessId, exit: Exit) {
        self.observed.processes.get_mut(&id).unwrap().life = Life::Ended(exit);
        self.in_flight.remove(&id);
    }

    pub fn kill(&mut self, tag: &Tag) {
        self.end(tag.id, Exit::Failed(Reason::ProcessExited, "was killed by SIGKILL".into()));
    }

    /// Lets one process do what it does next: finish, answer a probe, or die.
    pub fn advance(&mut self, id: ProcessId) {
        let Process { tag, life, .. } = self.observed.processes[&id].clone();
        if life == Life::Running
            && let Some(task) = self.data_tasks.remove(&id)
        {
            return self.finish_data_task(&tag, task);
        }
        let Some(target) = self.targets.get(&id).cloned() else {
            return if life == Life::Ending {
                self.end(id, Exit::Unseen)
            };
        };
        let source = target.origin.commit.as_str();
        match life {
            Life::Ended(_) => {}
            Life::Ending => self.end(id, Exit::Unseen),
            _ if tag.role.prepares_release() && source == "broken" => {
                self.end(id, Exit::Failed(Reason::BuildFailed, "the build exited with status 1".into()));
            }
            _ if tag.role.prepares_release() => {
                self.observed.releases.entry(tag.app).or_default().insert(tag.fingerprint, true);
                self.end(id, Exit::Done);
            }
            _ if tag.role.is_hook() => match target.command(&tag.role).unwrap().to_string().as_str() {
                "hangs" => {}
                "false" => {
                    self.end(id, Exit::Failed(Reason::HookFailed, format!("the {} exited with status 1", tag.role)))
                }
                _ => self.end(id, Exit::Done),
            },
            _ if source == "exits" || target.command(&tag.role).unwrap().to_string() == "false" => {
                self.end(id, Exit::Failed(Reason::ProcessExited, "exited with status 1".into()));
            }
            _ => {
                let answer = |order: &ProbeOrder| {
                    let wrong_path =
                        matches!(&order.probe.check, ProbeCheck::Http(http) if http.check.path == "/wrong");
                    let failures = if source == "sick" || wrong_path { 1 } else { 0 };
                    (order.probe.clone(), Health { failures, answer: "GET answered 500".into() })
                };
                let health: Vec<_> = self.probes.iter().filter(|order| order.tag.id == id).map(answer).collect();
                self.passed_a_probe.extend(health.iter().any(|(_, health)| health.failures == 0).then_some(id));
                self.observed.processes.get_mut(&id).unwrap().health = health;
            }
        }
    }

    fn finish_data_task(&mut self, tag: &Tag, task: DataTask) {
        if let DataTask::Relink { live, next, links } = task {
            if let Some((live, paths)) = live {
                self.extra_links.entry(live.release.clone()).or_default().whole.extend(paths);
            }
            let noted = self.extra_links.entry(next.release.clone()).or_default();
            noted.whole.extend(links.whole);
            noted.merged.extend(links.merged);
        }
        self.observed.unfinished_moves.remove(&tag.app);
        self.end(tag.id, Exit::Done);
    }

    /// What a new agent does not know.
    pub fn restart_agent(&mut self) {
        self.confirm_table();
        self.published = None;
        self.probes.clear();
        for process in self.observed.processes.values_mut() {
            process.health.clear();
            match &mut process.life {
                Life::Ended(exit) if process.tag.role.is_instance() => *exit = Exit::Unseen,
                life @ Life::Ending => *life = Life::Running,
                _ => {}
            }
        }
    }

    pub fn reboot(&mut self) {
        self.restart_agent();
        self.routing = Table::default();
        self.observed
            .processes
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.end(id, Exit::Unseen));
    }

    /// Plans, with the node doing its part in between, until a plan is empty. Time stands still.
    pub fn settle(&mut self) -> Vec<String> {
        let mut story = Vec::new();
        for _ in 0..200 {
            self.confirm_table();
            self.observed.processes.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.advance(id));
            let probes_before = self.probes.len();
            let told = self.pass(usize::MAX);
            if told.is_empty() && self.probes.len() == probes_before {
                return story;
            }
            story.extend(told.into_iter().filter(|line| !line.is_empty()));
        }
        panic!("it does not settle: {:#?}", &story[story.len().saturating_sub(20)..]);
    }

    /// Settles now, and at each moment within `duration` for which the planner asked to be woken.
    pub fn run_for(&mut self, duration: Duration) -> Vec<String> {
        let (began, mut story) = (self.now, self.settle());
        while let Some(moment) = self.wake_at.filter(|moment| *moment <= began + duration) {
            self.now = moment;
            story.extend(self.settle().into_iter().map(|line| format!("+{:?} {line}", moment.since(began))));
        }
        self.now = began + duration;
        story
    }
}
