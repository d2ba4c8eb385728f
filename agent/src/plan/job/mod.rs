//! The plan for jobs and backups: when a run is due, when it may begin, and what its end means.

mod checking;
mod ending;
mod restoring;
mod schedule;
mod starting;

use std::collections::{BTreeMap, BTreeSet};

use super::pass::Pass;
use super::{AppPlan, JobPlan, Process, WantedJob};
use crate::model::{JobRecord, Moment, Role, backup_of};

const KEPT_RUNS: usize = 20;

struct Planner<'pass, 'a> {
    pass: &'pass mut Pass<'a>,
    /// As this plan leaves them, so that no run begins in a release that it deletes.
    apps: &'pass BTreeMap<String, AppPlan>,
    key: &'pass str,
    wanted: Option<&'a WantedJob>,
    processes: Vec<&'a Process>,
    record: JobRecord,
    plan: JobPlan,
}

pub fn plan_all(pass: &mut Pass, apps: &BTreeMap<String, AppPlan>) -> BTreeMap<String, JobPlan> {
    let world = pass.world;
    let running = world
        .observed
        .processes
        .values()
        .filter(|process| process.tag.role == Role::Job)
        .map(|process| &process.tag.app);
    let mut is_backing_up = running.clone().any(|key| backup_of(key).is_some());
    let keys: BTreeSet<_> =
        world.jobs.keys().chain(world.desired.iter().flat_map(|desired| desired.jobs.keys())).chain(running).collect();
    let plan = |key: &String| {
        let new_record = || JobRecord { known_since: world.wall_time, has_ledger: true, ..JobRecord::default() };
        let record = world.jobs.get(key).cloned().unwrap_or_else(new_record);
        let (wanted, processes) = (world.desired.and_then(|desired| desired.jobs.get(key)), pass.processes_of(key));
        let mut planner = Planner { pass, apps, key, wanted, processes, record, plan: JobPlan::default() };
        planner.track();
        planner.follow_schedule();
        planner.start_check(&mut is_backing_up);
        planner.start_next(&mut is_backing_up);
        (key.clone(), planner.finish())
    };
    keys.into_iter().map(plan).collect()
}

impl Planner<'_, '_> {
    fn is_removed(&self) -> bool {
        self.pass.world.desired.is_some() && self.wanted.is_none()
    }

    fn wake_at(&mut self, moment: Moment) {
        self.plan.wake_at = Some(self.plan.wake_at.map_or(moment, |earlier| earlier.min(moment)));
    }

    fn finish(mut self) -> JobPlan {
        let ended = self.record.runs.iter().take_while(|run| run.end.is_some()).count();
        self.record.runs.drain(..ended.saturating_sub(KEPT_RUNS));
        let is_gone = self.is_removed() && self.processes.is_empty();
        JobPlan { record: (!is_gone).then_some(self.record), ..self.plan }
    }
}
