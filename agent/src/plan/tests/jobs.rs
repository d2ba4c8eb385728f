//! Schedules and runs, on a wall clock that is set at will.

mod backups;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use reconciler_spec::{Revision, SpecFile};

use super::node::Node;
use crate::model::{JobRecord, Moment, Reason, Target};
use crate::plan::*;

struct Clockwork {
    supply: Node,
    desired: Desired,
    observed: Observed,
    jobs: BTreeMap<String, JobRecord>,
    wall: Timestamp,
    wake_at: Option<Moment>,
    started: Vec<String>,
    /// How each process ends, at once. `None`: it goes on.
    exit: Option<Exit>,
}

impl Clockwork {
    fn new(keys: &str, time: &str) -> Self {
        let content = format!("{{kind: Job, name: j, run: x, {keys}}}").into();
        let spec = Revision::read(&[SpecFile { path: "j".into(), content }]).unwrap().jobs["j"].clone();
        let resolution =
            Resolution::Ready(Arc::new(Target::new(Arc::default(), Default::default(), Default::default(), None)));
        let desired =
            Desired { jobs: [("job.j".to_owned(), WantedJob { spec, resolution })].into(), ..Desired::default() };
        let (supply, observed, jobs, started) = Default::default();
        let mut this = Self {
            supply,
            desired,
            observed,
            jobs,
            wall: Timestamp::UNIX_EPOCH,
            wake_at: None,
            started,
            exit: Some(Exit::Done),
        };
        this.jump_to(time);
        this
    }

    fn settle(&mut self) {
        for _ in 0..5 {
            self.supply.now.0 += 1;
            let world = World {
                now: self.supply.now,
                wall_time: self.wall,
                desired: Some(&self.desired),
                observed: &self.observed,
                records: &BTreeMap::new(),
                jobs: &self.jobs,
                gateway: "",
                halting: false,
            };
            let plan = plan(&world, &mut self.supply).jobs.remove("job.j").unwrap();
            self.wake_at = plan.wake_at;
            self.jobs.insert("job.j".to_owned(), plan.record.unwrap());
            for action in plan.actions {
                match action {
                    Action::RunJob { tag, .. } => {
                        assert!(self.observed.processes.is_empty(), "runs overlap");
                        self.started.push(self.wall.strftime("%d %H:%M").to_string());
                        self.observed.processes.insert(
                            tag.id,
                            Process::new(tag, Some(1), self.exit.clone().map_or(Life::Running, Life::Ended)),
                        );
                    }
                    Action::Forget(tag) => _ = self.observed.processes.remove(&tag.id),
                    action => panic!("{action}"),
                }
            }
        }
    }

    /// As in a suspend, a reboot or the setting of the clock, no monotonic time passes.
    fn jump_to(&mut self, time: &str) -> &mut Self {
        self.wall = format!("2027-{time}Z").parse().unwrap();
        self.settle();
        self
    }

    /// It plans only when it has asked to be woken.
    fn run_for(&mut self, hours: u64) -> &mut Self {
        let end = self.supply.now + Duration::from_secs(hours * 3600);
        while self.supply.now < end {
            let next = self.wake_at.unwrap_or(end).min(end);
            (self.wall, self.supply.now) = (self.wall + next.since(self.supply.now), next);
            self.settle();
        }
        self
    }

    fn end_process(&mut self, exit: Exit) -> &mut Self {
        self.observed.processes.values_mut().for_each(|process| process.life = Life::Ended(exit.clone()));
        self.settle();
        self
    }
}

// Berlin goes from 02:00 to 03:00 at 01:00 UTC on 28 March 2027, and from 03:00 to 02:00 at 01:00 UTC on 31 October.
const NIGHTLY: &str = "schedule: '30 2 * * *', timezone: Europe/Berlin";
const HOURLY: &str = "schedule: hourly, timezone: Europe/Berlin";

#[test]
fn a_time_that_spring_skips_runs_when_the_gap_ends() {
    assert_eq!(Clockwork::new(NIGHTLY, "03-27T00:00").run_for(72).started, ["27 01:30", "28 01:00", "29 00:30"]);
}

#[test]
fn a_time_that_autumn_repeats_runs_once() {
    assert_eq!(Clockwork::new(NIGHTLY, "10-30T00:00").run_for(72).started, ["30 00:30", "31 00:30", "01 01:30"]);
}

#[test]
fn an_hourly_job_runs_every_real_hour_through_both_changes() {
    assert_eq!(Clockwork::new(HOURLY, "03-27T23:30").run_for(3).started, ["28 00:00", "28 01:00", "28 02:00"]);
    assert_eq!(Clockwork::new(HOURLY, "10-30T23:30").run_for(3).started, ["31 00:00", "31 01:00", "31 02:00"]);
}

#[test]
fn a_schedule_with_no_zone_goes_by_the_nodes() {
    let mut node = Clockwork::new("schedule: daily", "06-01T12:00");
    node.observed.zone = Some(jiff::tz::TimeZone::get("Asia/Tokyo").unwrap());
    assert_eq!(node.jump_to("06-01T12:00").run_for(24).started, ["01 15:00"]);
}

#[test]
fn the_runs_missed_in_a_suspend_happen_once_on_waking() {
    assert_eq!(
        Clockwork::new(HOURLY, "06-01T00:30").jump_to("06-09T07:20").run_for(1).started,
        ["09 07:20", "09 08:00"]
    );
}

#[test]
fn a_clock_that_is_set_back_a_little_repeats_nothing_and_one_set_back_far_stalls_nothing() {
    let mut node = Clockwork::new(HOURLY, "06-01T00:30");
    assert_eq!(node.run_for(1).jump_to("06-01T00:10").run_for(2).started, ["01 01:00", "01 02:00"]);
    assert_eq!(node.jump_to("12-25T00:10").jump_to("06-01T02:20").run_for(1).started[2..], ["25 00:10", "01 03:00"]);
}

#[test]
fn what_falls_due_during_a_run_follows_it_once() {
    let mut node = Clockwork::new(HOURLY, "06-01T00:30");
    node.exit = None;
    assert_eq!(
        node.run_for(5).jump_to("06-01T05:30").end_process(Exit::Done).end_process(Exit::Done).started,
        ["01 01:00", "01 05:30"]
    );
}

#[test]
fn a_failed_run_is_tried_as_often_as_it_may_be() {
    let mut node = Clockwork::new("schedule: daily, retries: 4", "06-01T23:30");
    node.exit = Some(Exit::Failed(Reason::JobFailed, "exited".into()));
    assert_eq!(node.run_for(5).started, ["02 00:00", "02 00:00", "02 00:00", "02 00:00", "02 00:01"]);
    assert_eq!((node.jobs["job.j"].runs.len(), node.jobs["job.j"].queue().count()), (1, 0));
}

#[test]
fn a_run_is_started_once_whichever_of_record_and_process_is_lost() {
    let mut node = Clockwork::new(HOURLY, "06-01T00:30");
    let before = node.jobs.clone();
    node.exit = None;
    node.run_for(1).jobs = before;
    assert_eq!(node.end_process(Exit::Unseen).started, ["01 01:00"]);

    // The agent was killed between storing the record and spawning.
    node.run_for(1).observed.processes.clear();
    node.started.clear();
    assert_eq!(node.jump_to("06-01T02:31").end_process(Exit::Done).started, ["01 02:31"]);
    assert_eq!(node.jobs["job.j"].runs[1].tries, 1);
}
