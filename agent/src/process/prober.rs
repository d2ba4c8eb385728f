//! Runs the probes that the plan orders, and keeps their latest answers.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::capture::capture;
use super::http_probe::{self, Verdict, connect};
use super::{Launch, Supervisor, describe_exit};
use crate::model::{Probe, ProbeCheck, ProcessId, human_duration};
use crate::plan::{Health, ProbeOrder};
use crate::platform;
use crate::secrets::Mask;
use crate::ticks::next_tick;
use crate::wake::{Task, Wake};

/// From here on it is worth looking at why an instance does not answer.
const SLOW_START: Duration = Duration::from_millis(500);
/// That an instance has not answered within this time is not worth a pass.
const QUICK_START: Duration = Duration::from_millis(20);
/// A native program is listening this soon after its exec.
const HEAD_START: Duration = Duration::from_millis(3);

/// Builds the command of a `run` check anew for each probe.
pub type CommandSource = Box<dyn Fn(&reconciler_spec::Command) -> anyhow::Result<(Launch, Mask)>>;

pub struct Prober {
    supervisor: Supervisor,
    wake: Wake,
    running: BTreeMap<ProcessId, Vec<Running>>,
    /// For each eager probe that the last plan began. It closes when that has passed.
    newcomers: Vec<oneshot::Receiver<()>>,
}

struct Running {
    app: String,
    probe: Probe,
    health: Rc<RefCell<Option<Health>>>,
    _task: Task,
}

impl Prober {
    pub fn new(supervisor: Supervisor, wake: Wake) -> Self {
        Self { supervisor, wake, running: BTreeMap::new(), newcomers: Vec::new() }
    }

    pub fn answers(&self, id: ProcessId) -> Vec<(Probe, Health)> {
        let running = self.running.get(&id).into_iter().flatten();
        running.filter_map(|running| Some((running.probe.clone(), running.health.borrow().clone()?))).collect()
    }

    /// Leaves exactly the ordered probes running, of one app or of all.
    pub fn follow(
        &mut self,
        orders: &[ProbeOrder],
        only_of: Option<&str>,
        commands: impl Fn(&ProbeOrder) -> CommandSource,
    ) {
        let mut earlier = match only_of {
            Some(app) => {
                self.running.extract_if(.., |_, probes| probes.iter().any(|running| running.app == app)).collect()
            }
            None => std::mem::take(&mut self.running),
        };
        for order in orders {
            let earlier = earlier.get_mut(&order.tag.id);
            let kept =
                earlier.and_then(|earlier| earlier.extract_if(.., |running| running.probe == order.probe).next());
            let running = kept.unwrap_or_else(|| self.begin(order, commands(order)));
            self.running.entry(order.tag.id).or_default().push(running);
        }
    }

    /// Gives what was just started a moment to answer. With many apps a pass takes about as long, and would be in
    /// the way of the probe and of the pass that acts on it.
    pub async fn give_head_start(&mut self) {
        let newcomers = std::mem::take(&mut self.newcomers);
        let all_passed = async {
            for newcomer in newcomers {
                let _ = newcomer.await;
            }
        };
        let _ = timeout(HEAD_START, all_passed).await;
    }

    fn begin(&mut self, order: &ProbeOrder, commands: CommandSource) -> Running {
        let health: Rc<RefCell<Option<Health>>> = Rc::default();
        let (id, probe, mut eager) = (order.tag.id, order.probe.clone(), order.eager);
        let port = order.tag.port.filter(|_| !matches!(probe.check, ProbeCheck::Run(_)));
        let (supervisor, wake, latest) = (self.supervisor.clone(), self.wake.clone(), health.clone());
        let (mut unproven, newcomer) = (eager && port.is_some()).then(oneshot::channel).unzip();
        self.newcomers.extend(newcomer);
        let task = Task::spawn(async move {
            let began = Instant::now();
            loop {
                let due = Instant::now() + probe.timeout;
                let outcome = timeout(probe.timeout, ask(&probe.check, &commands)).await;
                wake.note_lateness(due);
                let outcome =
                    outcome.unwrap_or_else(|_| Err(format!("no answer within {}", human_duration(probe.timeout))));
                let outcome = match port.filter(|_| eager && (outcome.is_ok() || began.elapsed() >= SLOW_START)) {
                    Some(port) => attribute(outcome, port, supervisor.listening(id, port)),
                    None => outcome,
                };
                eager &= outcome.is_err();
                let failures = latest.borrow().as_ref().filter(|_| !eager).map_or(0, |health| health.failures);
                let now = Some(match outcome {
                    Ok(doubt) => Health { failures: 0, answer: doubt.unwrap_or_default() },
                    Err(answer) => Health { failures: failures.saturating_add(1), answer },
                });
                if (!eager || began.elapsed() >= QUICK_START) && latest.replace(now.clone()) != now {
                    wake.now();
                }
                supervisor.check_frozen(id);
                let due = if eager {
                    let pause = eager_pause(&probe, began.elapsed());
                    let due = Instant::now() + pause;
                    platform::sleep_exactly(pause).await;
                    due
                } else {
                    drop(unproven.take());
                    next_tick(probe.interval).await
                };
                wake.note_lateness(due);
            }
        });
        Running { app: order.tag.app.clone(), probe: order.probe.clone(), health, _task: task }
    }
}

/// A stranger can take the port before the app does, and must not pass the check in its place.
fn attribute(outcome: Verdict, port: u16, listening: Option<Vec<SocketAddr>>) -> Verdict {
    let Some(listening) = listening else { return outcome };
    let reachable = |address: &SocketAddr| {
        address.port() == port && (address.ip().is_unspecified() || address.ip().to_canonical() == Ipv4Addr::LOCALHOST)
    };
    match (&outcome, listening.iter().find(|address| address.port() == port).or(listening.first())) {
        _ if listening.iter().any(reachable) => outcome,
        (Ok(_), _) => Err(format!("another program answers on its port {port}")),
        (Err(_), Some(other)) if other.port() == port => {
            Err(format!("it listens on {other}, and must listen on $HOST, 127.0.0.1"))
        }
        (Err(_), Some(other)) => Err(format!(
            "it ignores $PORT ({port}) and listens on {other}; have it use $PORT, or set `port: {}`",
            other.port()
        )),
        (Err(_), None) => outcome,
    }
}

/// Adds about a tenth to the time that an app takes to start, whether that is short or long.
fn eager_pause(probe: &Probe, waited: Duration) -> Duration {
    let least = Duration::from_micros(if matches!(probe.check, ProbeCheck::Run(_)) { 50_000 } else { 300 });
    (waited / 10).clamp(least, Duration::from_millis(500))
}

async fn ask(check: &ProbeCheck, commands: &CommandSource) -> Verdict {
    match check {
        ProbeCheck::Connect { port } => connect(*port).await.map(|_| None),
        ProbeCheck::Http(probe) => http_probe::ask(probe).await,
        ProbeCheck::Run(command) => {
            run(commands(command)).await.map(|()| None).map_err(|error| format!("the check {error:#}"))
        }
    }
}

async fn run(launch: anyhow::Result<(Launch, Mask)>) -> anyhow::Result<()> {
    let (launch, mask) = launch?;
    let (status, output) = capture(launch, &mask).await?;
    match output.lines().rfind(|line| !line.trim().is_empty()) {
        _ if status.success() => Ok(()),
        Some(line) => anyhow::bail!("{}\n{line}", describe_exit(status)),
        None => anyhow::bail!("{}", describe_exit(status)),
    }
}
