//! The loop: observe, plan, record, execute. It makes no decision of its own.

mod data;
mod data_requests;
mod disk;
mod execute;
mod front;
mod front_status;
mod handle;
mod jobs;
mod memory;
mod meter;
mod observe;
mod outlook;
mod pushing;
mod reclaim;
mod recovery;
mod reporting;
mod requests;
mod restart;
mod revisions;
mod signals;
mod sources;
mod startup;
mod status;
mod supply;
mod triggers;
mod trust;
mod warnings;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

pub use handle::Handle;
pub use requests::Refusal;
use signals::{SignalRequest, Signals};
pub use sources::Placed;
pub use startup::{Settings, Upstream, node_name};
pub use supply::NodeSupply;
use tokio::time::Instant;
pub use trust::Trust;

use crate::certs::Certificates;
use crate::edge::{EdgeKeeper, Tunnels};
use crate::fleet::Fleet;
use crate::gateway::Gateways;
use crate::git::Tracker;
use crate::jobs::Subscriptions;
use crate::logs::Keeper;
use crate::metrics::{Metrics, Timing, Usage};
use crate::model::{Condition, ProcessId, Reason};
use crate::notify::Notifier;
use crate::paths::Paths;
use crate::plan::{self, FrontPlan, Observed, World};
use crate::process::{Prober, Supervisor};
use crate::release::{Flusher, Inventory, Launcher, Trash};
use crate::secrets::Mask;
use crate::wake::Wake;

pub struct Agent {
    paths: Paths,
    resync: Duration,
    admin: Option<SocketAddr>,
    wake: Wake,
    memory: memory::Memory,
    revisions: revisions::Revisions,
    tracker: Tracker,
    supervisor: Supervisor,
    prober: Prober,
    gateways: Gateways,
    launcher: Launcher,
    inventory: Inventory,
    data: data::DataWatch,
    certificates: Certificates,
    edge: EdgeKeeper,
    tunnels: Tunnels,
    /// What the edge and the tunnel must not be quoted with.
    own_mask: Mask,
    keeper: Keeper,
    trash: Trash,
    disk: disk::Disk,
    flusher: Flusher,
    meter: meter::Meter,
    metrics: Metrics,
    timing: Timing,
    usage: RefCell<Usage>,
    notifier: Notifier,
    fleet: Fleet,
    pusher: Option<pushing::Pusher>,
    mailbox: handle::Mailbox,
    observed: Observed,
    /// As of the last plan.
    conditions: BTreeMap<String, Condition>,
    front: FrontPlan,
    /// By job, why its next run has not begun.
    job_waits: BTreeMap<String, (Reason, String)>,
    subscriptions: Subscriptions,
    fetching: bool,
    halting: bool,
    last_id: ProcessId,
    next_survey: Instant,
    next_weighing: Option<Instant>,
    _lock: std::fs::File,
}

/// When the loop ends, besides after `down`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Until {
    /// Which leaves apps and gateway up.
    Signal,
    /// Also once the node has converged, or has come as far as it can.
    Converged,
    /// A signal takes everything down.
    Down,
}

impl Agent {
    pub async fn run(&mut self, until: Until) -> anyhow::Result<()> {
        let mut signals = Signals::listen(until)?;
        let _resumes = self.wake.watch_for_resumes();
        'passes: loop {
            self.observe();
            if self.restart_ahead().await {
                self.observe();
            }
            let (changed, mut wake_at) = self.pass();
            if self.halting && self.observed.processes.is_empty()
                || until == Until::Converged && !changed && self.is_at_rest()
            {
                break;
            }
            if changed && self.gateways.has_table_to_send() {
                // The gateway's answer mostly comes before the alarm, and then one pass sees both.
                wake_at = Instant::now();
            } else if changed {
                self.wake.now();
            }
            self.mailbox.announce_pass();
            tokio::task::yield_now().await;
            self.prober.give_head_start().await;
            // Rounded up twice, as both clocks are cut to milliseconds, and waking early would find nothing due.
            let left = u64::try_from(wake_at.saturating_duration_since(Instant::now()).as_millis()).unwrap_or(0);
            let mut alarm =
                std::pin::pin!(crate::platform::sleep_until(crate::platform::monotonic_millis() + left + 2));
            loop {
                tokio::select! {
                    request = signals.next() => match request {
                        SignalRequest::End if until == Until::Down => self.halt(),
                        SignalRequest::End => break 'passes,
                        SignalRequest::Reload => {
                            tracing::info!("fetching, as HUP asks");
                            self.tracker.fetch_all();
                            self.wake.with_survey();
                        }
                    },
                    () = self.wake.called() => break,
                    () = &mut alarm => break self.wake.note_lateness(wake_at),
                    errand = self.mailbox.next() => if errand(self) { break },
                }
            }
        }
        self.flusher.finish().await;
        tokio::join!(self.notifier.finish(), self.fleet.finish());
        Ok(())
    }

    /// Returns whether anything changed, in which case another pass is due, and when one is anyway.
    fn pass(&mut self) -> (bool, Instant) {
        let instant = Instant::now();
        let (plan, now) = self.decide(|world, supply| (plan::plan(world, supply), world.now));
        self.timing.plan.observe(instant.elapsed().as_secs_f64());
        let planned = plan.wake_at().map(|moment| instant + moment.since(now));
        let changed = self.execute(plan) | self.manage_disk();
        self.watch_data();
        self.schedule_weighing();
        let soaked = self.report_to_fleet().map(|moment| instant + moment.since(now));
        self.follow_pushgateway();
        self.spread_news(instant);
        (changed, [planned, soaked, self.next_weighing].into_iter().flatten().fold(self.next_survey, Instant::min))
    }

    fn decide<T>(&mut self, planner: impl FnOnce(&World, &mut NodeSupply) -> T) -> T {
        let now = self.memory.clock.now();
        let world = World {
            now,
            wall_time: jiff::Timestamp::now(),
            desired: self.revisions.desired(),
            observed: &self.observed,
            records: &self.memory.records,
            jobs: &self.memory.jobs,
            gateway: self.gateways.fingerprint(),
            halting: self.halting,
        };
        let mut supply = NodeSupply {
            paths: &self.paths,
            records: &self.memory.records,
            certificates: Some(&self.certificates),
            own_mask: &self.own_mask,
            meter: Some(&self.meter),
            fleet: Some(&self.fleet),
            now,
            last_id: self.last_id,
        };
        let plan = planner(&world, &mut supply);
        self.last_id = supply.last_id;
        plan
    }
}
