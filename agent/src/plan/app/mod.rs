//! The plan for one app. Each file adds one step to [`Planner`].

mod attempt;
pub(super) mod backoff;
mod condition;
mod data;
mod goal;
mod hooks;
mod locks;
mod probing;
mod pruning;
mod releases;
mod retiring;
mod serving;
mod sleeping;
mod starting;
mod tracking;
mod waves;

use std::sync::Arc;

use super::pass::Pass;
use super::{Action, AppPlan, Process, Wanted};
use crate::model::{Event, Instance, JobRecord, Moment, Reason, Record, Tag, Target, backup_key};

pub fn plan(pass: &mut Pass, name: &str) -> AppPlan {
    let world = pass.world;
    let record = world.records.get(name).cloned().unwrap_or_default();
    let wanted = world.desired.and_then(|desired| desired.apps.get(name));
    let mut planner = Planner {
        name,
        now: world.now,
        wanted,
        removed: world.desired.is_some() && wanted.is_none() && !record.suspended,
        processes: pass.processes_of(name),
        pass,
        record,
        actions: Vec::new(),
        events: Vec::new(),
        wake_at: None,
        attempt_wait: None,
        repair_wait: None,
        wave_wait: None,
        data_move: None,
    };
    planner.track_instances();
    planner.interrupt_hook_when_down();
    planner.choose_attempt();
    planner.track_hooks();
    planner.sleep_or_wake();
    planner.prepare_releases();
    planner.move_data();
    planner.advance_attempt();
    super::guards::remember(&mut planner.record, wanted);
    planner.retire_instances();
    planner.start_instances();
    if !planner.is_any_data_moving() {
        planner.prune();
    }
    planner.finish()
}

struct Planner<'pass, 'a> {
    pass: &'pass mut Pass<'a>,
    name: &'pass str,
    now: Moment,
    wanted: Option<&'a Wanted>,
    removed: bool,
    processes: Vec<&'a Process>,
    record: Record,
    actions: Vec<Action>,
    events: Vec<Event>,
    wake_at: Option<Moment>,
    /// What holds up the attempt.
    attempt_wait: Option<Wait>,
    /// What keeps the active deployment from being whole.
    repair_wait: Option<Wait>,
    /// What keeps a new deployment from being attempted.
    wave_wait: Option<Wait>,
    /// Set while its data is being moved, or is about to be.
    data_move: Option<data::DataMove>,
}

type Wait = (Reason, String);

impl<'a> Planner<'_, 'a> {
    fn finish(mut self) -> AppPlan {
        let condition = self.condition();
        let (probes, backend) = (self.probes(), self.backend());
        let longer_hold = self.longer_hold(&backend);
        // An app is forgotten only once its removal has been observed.
        let is_idle = self.processes.is_empty() && self.data_move.is_none();
        let gone = self.removed && is_idle && self.releases_on_disk().next().is_none();
        if gone && self.pass.world.records.contains_key(self.name) {
            self.events.push(Event::new(Reason::Removed, "removed; its data is kept until `purge`"));
        }
        let record = (!gone).then_some(self.record);
        AppPlan {
            record,
            actions: self.actions,
            events: self.events,
            probes,
            backend,
            longer_hold,
            condition,
            moves_data: self.data_move.is_some(),
            wake_at: self.wake_at,
        }
    }

    /// Whether nothing of the app should run.
    fn is_down(&self) -> bool {
        self.removed || self.record.stopped || self.pass.world.halting || self.is_being_restored()
    }

    fn is_being_restored(&self) -> bool {
        let jobs = self.pass.world.jobs;
        !jobs.is_empty() && jobs.get(&backup_key(self.name)).is_some_and(JobRecord::is_replacing_data)
    }

    fn active(&self) -> Option<Arc<Target>> {
        self.record.active_target().cloned()
    }

    fn attempted(&self) -> Option<Arc<Target>> {
        self.record.attempt.as_ref().map(|attempt| attempt.target.clone())
    }

    /// The attempt's target, once its instances are due.
    fn candidate(&self) -> Option<Arc<Target>> {
        self.record.attempt.as_ref().and_then(|attempt| attempt.starting_since.map(|_| attempt.target.clone()))
    }

    fn is_active(&self, tag: &Tag) -> bool {
        self.record.active_target().is_some_and(|active| active.asks_for(tag))
    }

    /// The target that an instance belongs to. One that both ask for belongs to the active.
    fn owner(&self, tag: &Tag) -> Option<Arc<Target>> {
        self.active().filter(|target| target.asks_for(tag)).or(self.attempted().filter(|target| target.asks_for(tag)))
    }

    fn process(&self, tag: &Tag) -> Option<&'a Process> {
        self.pass.world.observed.processes.get(&tag.id)
    }

    fn is_running(&self, instance: &Instance) -> bool {
        self.process(&instance.tag).is_some_and(Process::is_running)
    }

    /// Whether the moment has come. If not, the loop is to wake then.
    fn reached(&mut self, moment: Moment) -> bool {
        if self.now < moment {
            self.wake_at = Some(self.wake_at.map_or(moment, |earlier| earlier.min(moment)));
        }
        self.now >= moment
    }

    fn with_output(&mut self, message: String, tag: &Tag) -> String {
        let output = self.pass.supply.last_output(tag);
        if output.is_empty() { message } else { format!("{message}\n{output}") }
    }
}
