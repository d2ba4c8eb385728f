//! Checks, refusals and restores of the backup of `web`, on a node where no app ever gets a release.

use super::*;
use crate::model::{EnvFileStep, Recipe, Run, Work};

const KEY: &str = "backup.web";
const SPECS: &str = "
{name: db, run: x}
---
name: web
run: x
needs: db
env_file: .env
backup: {to: /b, run: x, load: x, password: '-----BEGIN AGE ENCRYPTED FILE----- AA -----END AGE ENCRYPTED FILE-----'}";

#[derive(Default)]
struct EmptyNode {
    supply: Node,
    desired: Desired,
    observed: Observed,
    jobs: BTreeMap<String, JobRecord>,
    started: Vec<Run>,
    waiting: String,
}

impl EmptyNode {
    fn new() -> Self {
        let revision = Revision::read(&[SpecFile { path: "s".into(), content: SPECS.into() }]).unwrap().on("test");
        let mut node = Self::default();
        for (name, spec) in &revision.apps {
            node.desired.apps.insert(name.clone(), Wanted { spec: spec.clone(), resolution: Resolution::Pending });
        }
        let target = Arc::new(Target::new(Arc::default(), Default::default(), Recipe::default(), None));
        let job = WantedJob { spec: revision.backups["web"].clone(), resolution: Resolution::Ready(target) };
        node.desired.jobs.insert(KEY.to_owned(), job);
        node.settle();
        node
    }

    fn settle(&mut self) -> &mut Self {
        for _ in 0..5 {
            self.supply.now.0 += 1;
            let world = World {
                now: self.supply.now,
                wall_time: Timestamp::UNIX_EPOCH,
                desired: Some(&self.desired),
                observed: &self.observed,
                records: &BTreeMap::new(),
                jobs: &self.jobs,
                gateway: "",
                halting: false,
            };
            let plan = plan(&world, &mut self.supply).jobs.remove(KEY).unwrap();
            self.waiting = plan.waiting.map(|(_, why)| why).unwrap_or_default();
            self.jobs.insert(KEY.to_owned(), plan.record.unwrap());
            for action in plan.actions {
                match action {
                    Action::RunJob { tag, run, .. } => {
                        self.started.push(run);
                        self.observed.processes.insert(tag.id, Process::new(tag, Some(1), Life::Running));
                    }
                    Action::Stop { tag, .. } => {
                        self.observed.processes.get_mut(&tag.id).unwrap().life = Life::Ended(Exit::Unseen);
                    }
                    Action::Forget(tag) => _ = self.observed.processes.remove(&tag.id),
                    action => panic!("{action}"),
                }
            }
        }
        self
    }

    fn end_process(&mut self, exit: Exit) -> &mut Self {
        for process in self.observed.processes.values_mut() {
            process.life = Life::Ended(exit.clone());
        }
        self.settle()
    }

    fn fail(&mut self, app: &str, reason: Reason) -> &mut Self {
        self.desired.apps.get_mut(app).unwrap().resolution = Resolution::Unavailable(reason, "it is broken".to_owned());
        self.settle()
    }

    fn queue(&mut self, run: Run) -> &mut Self {
        self.jobs.get_mut(KEY).unwrap().enqueue(Run { from: self.supply.now, ..run });
        self.settle()
    }

    fn restore(&mut self) -> &mut Self {
        self.queue(Run { work: Work::Download, ..Run::default() })
    }

    fn wait(&mut self, seconds: u64) -> &mut Self {
        self.supply.now = self.supply.now + Duration::from_secs(seconds);
        self.settle()
    }

    fn failure(&self) -> &str {
        &self.jobs[KEY].runs[0].end.as_ref().unwrap().failure.as_ref().unwrap().1
    }
}

#[test]
fn a_repository_is_checked_once_and_what_is_found_stands_until_a_run_succeeds() {
    let mut node = EmptyNode::new();
    node.end_process(Exit::Failed(Reason::RestoreWaiting, "waiting".to_owned())).wait(86_400);
    assert_eq!(node.started.len(), 1);
    assert!(node.jobs[KEY].runs.is_empty() && node.jobs[KEY].problem.is_some());
    node.queue(Run { resets: true, ..Run::default() }).end_process(Exit::Done);
    assert_eq!((&node.jobs[KEY].problem, node.jobs[KEY].last_success), (&None, None));
}

#[test]
fn a_check_gives_way_to_a_run() {
    let mut node = EmptyNode::new();
    node.queue(Run { resets: true, ..Run::default() });
    assert_eq!(node.started.iter().map(|run| run.number).collect::<Vec<_>>(), [Run::CHECK, 1]);
}

#[test]
fn a_restore_says_what_its_load_waits_for_and_fails_when_that_will_not_come() {
    let mut node = EmptyNode::new();
    assert!(node.restore().wait(600).waiting.contains("web to have a release"));
    assert!(node.fail("web", Reason::DetectionFailed).waiting.contains("db to be healthy"));
    assert!(node.fail("db", Reason::SecretUnreadable).failure().contains("needs db, which has failed"));
}

#[test]
fn a_missing_env_file_is_fetched_once_and_not_waited_for_without_end() {
    let mut node = EmptyNode::new();
    node.desired.apps.remove("db");
    node.fail("web", Reason::EnvFileUnreadable).restore().end_process(Exit::Done);
    assert!(node.waiting.contains("to have a release"));
    node.wait(10).end_process(Exit::Done);
    let steps: Vec<_> = node.started[1..].iter().map(|run| (run.work.clone(), run.env_file)).collect();
    let expected =
        [(Work::Download, EnvFileStep::Due), (Work::Download, EnvFileStep::Done), (Work::Replace, EnvFileStep::Done)];
    assert_eq!(steps, expected);
}

#[test]
fn a_download_that_keeps_being_killed_is_given_up() {
    let mut node = EmptyNode::new();
    node.desired.apps.remove("db");
    node.fail("web", Reason::DetectionFailed).restore();
    for _ in 0..5 {
        assert_eq!(node.observed.processes.len(), 1);
        node.end_process(Exit::Unseen);
    }
    assert!(node.failure().contains("was interrupted"));
}

#[test]
fn a_restore_that_is_halfway_keeps_the_app_down_until_its_helper_can_be_started() {
    let mut node = EmptyNode::new();
    node.desired.apps.remove("db");
    node.fail("web", Reason::DetectionFailed).restore().end_process(Exit::Done).end_process(Exit::Unseen);
    node.end_process(Exit::Failed(Reason::DiskFull, "the disk is full".to_owned()));
    assert!(node.jobs[KEY].is_replacing_data() && node.jobs[KEY].problem.is_some());
    node.wait(60).end_process(Exit::Done);
    assert!(!node.jobs[KEY].is_restoring() && node.jobs[KEY].problem.is_none());
}
