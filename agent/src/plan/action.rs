//! What a plan asks for.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use reconciler_spec::{App, Job, Server, Signal};
use serde::{Deserialize, Serialize};

use crate::model::{
    Backend, Certificate, Condition, DataRequest, Door, EdgeWish, Event, ExtraLinks, Issuer, JobRecord, Moment, Probe,
    Reason, Record, ReleaseId, Run, Table, Tag, Target, TunnelWish,
};

#[derive(Debug)]
pub struct Plan {
    pub apps: BTreeMap<String, AppPlan>,
    pub jobs: BTreeMap<String, JobPlan>,
    pub gateway: GatewayPlan,
    /// `None` leaves a running gateway's table alone.
    pub table: Option<Table>,
    pub front: FrontPlan,
}

impl Plan {
    pub fn wake_at(&self) -> Option<Moment> {
        self.apps
            .values()
            .filter_map(|app| app.wake_at)
            .chain(self.jobs.values().filter_map(|job| job.wake_at))
            .chain(self.gateway.wake_at)
            .chain(self.front.wake_at)
            .min()
    }
}

#[derive(Debug)]
pub struct AppPlan {
    /// To be stored before any action is taken. `None`: nothing of the app is left to remember.
    pub record: Option<Record>,
    pub actions: Vec<Action>,
    pub events: Vec<Event>,
    /// All the probes that should be running.
    pub probes: Vec<ProbeOrder>,
    pub backend: Backend,
    /// Added to the `hold_timeout` of each route.
    pub longer_hold: Duration,
    pub condition: Condition,
    /// Its data is to be moved, so none of its jobs, backups and restores may begin.
    pub moves_data: bool,
    pub wake_at: Option<Moment>,
}

#[derive(Debug, Default)]
pub struct JobPlan {
    pub record: Option<JobRecord>,
    pub actions: Vec<Action>,
    pub events: Vec<Event>,
    /// Why its next run has not begun.
    pub waiting: Option<(Reason, String)>,
    pub wake_at: Option<Moment>,
}

#[derive(Debug, Default)]
pub struct GatewayPlan {
    pub actions: Vec<Action>,
    pub events: Vec<Event>,
    pub wake_at: Option<Moment>,
}

#[derive(Debug, Default)]
pub struct FrontPlan {
    /// `None` leaves all as it is.
    pub wish: Option<FrontWish>,
    pub certificates: BTreeMap<String, (Issuer, Certificate)>,
    /// By host, why its certificate could not be had.
    pub problems: BTreeMap<String, String>,
    /// The hosts whose authority is to be asked when to renew.
    pub inquiries: Vec<String>,
    /// What is wrong with the clock, or with a certificate's dates.
    pub warnings: BTreeSet<String>,
    /// The hosts that clients should ask for by https, with the port.
    pub secure: BTreeMap<String, u16>,
    pub actions: Vec<Action>,
    pub events: Vec<Event>,
    /// The edge or the tunnel with this fingerprint has ended so, and is to be counted.
    pub deaths: Vec<(String, String)>,
    /// What is wrong with the edge or the tunnel.
    pub errors: Vec<String>,
    pub edge_ready: bool,
    pub tunnel_ready: bool,
    pub settled: bool,
    pub wake_at: Option<Moment>,
}

#[derive(Debug)]
pub struct FrontWish {
    /// Besides those of the node's settings.
    pub doors: BTreeSet<Door>,
    pub edge: Option<Arc<EdgeWish>>,
}

#[derive(Clone, Debug)]
pub struct ProbeOrder {
    pub tag: Tag,
    pub probe: Probe,
    pub target: Arc<Target>,
    /// Something waits for the first pass, so ask often until then.
    pub eager: bool,
}

/// What a helper is to do with an app's data. Each task first finishes the move that an earlier one has left.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum DataTask {
    Resume,
    /// Connects the releases of a deploy to the shared folder, so that both see the same data.
    Relink {
        /// The deployment that serves, and the paths at which its data moves into the shared folder.
        live: Option<(Arc<Target>, Vec<String>)>,
        next: Arc<Target>,
        links: ExtraLinks,
    },
    Request {
        request: DataRequest,
        spec: Arc<App>,
    },
}

#[derive(Clone, Debug)]
pub enum Action {
    /// Check out the target's release, build it and mark it complete.
    Prepare {
        tag: Tag,
        target: Arc<Target>,
    },
    Start {
        tag: Tag,
        target: Arc<Target>,
    },
    RunHook {
        tag: Tag,
        target: Arc<Target>,
    },
    MoveData {
        tag: Tag,
        task: DataTask,
    },
    /// `target` is the app's live one, or else the job's own.
    RunJob {
        tag: Tag,
        job: Arc<Job>,
        run: Run,
        target: Arc<Target>,
    },
    /// Signal the whole tree, and kill what is left of it after the time-out.
    Stop {
        tag: Tag,
        signal: Signal,
        timeout: Duration,
    },
    Thaw(Tag),
    /// Drop the traces of a process whose end has been accounted for.
    Forget(Tag),
    DeleteRelease {
        app: String,
        release: ReleaseId,
    },
    StartGateway(Tag),
    RetireGateway(Tag),
    StartEdge(Tag, Server),
    StartTunnel(Tag, TunnelWish),
    Obtain {
        host: String,
        issuer: Issuer,
    },
}

impl Action {
    pub fn kill(tag: &Tag) -> Self {
        Self::Stop { tag: tag.clone(), signal: Signal::Kill, timeout: Duration::ZERO }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = |tag: &Tag| tag.port.map(|port| format!(" on port {port}")).unwrap_or_default();
        match self {
            Self::Prepare { target, .. } => match &target.recipe.build {
                Some(command) => write!(f, "build release {:.8}: {command}", target.release),
                None => write!(f, "check out release {:.8}", target.release),
            },
            Self::Start { tag, target } => {
                write!(f, "start {} of release {:.8}{}", tag.role, target.release, port(tag))
            }
            Self::RunHook { tag, target } => write!(f, "run the {} of release {:.8}", tag.role, target.release),
            Self::MoveData { task, .. } => match task {
                DataTask::Resume => f.write_str("finish moving its data"),
                DataTask::Relink { live: Some((_, paths)), .. } => {
                    write!(f, "move {} into the shared folder", paths.join(", "))
                }
                DataTask::Relink { next, .. } => write!(f, "link its data into release {:.8}", next.release),
                DataTask::Request { .. } => f.write_str("change its data as asked"),
            },
            Self::Stop { tag, signal, .. } => {
                write!(f, "stop {}{} with {}", tag.role, port(tag), format!("{signal:?}").to_uppercase())
            }
            Self::RunJob { run, target, .. } => write!(f, "start run {} in release {:.8}", run.number, target.release),
            Self::Thaw(tag) => write!(f, "continue {}{}", tag.role, port(tag)),
            Self::Forget(tag) => write!(f, "forget the ended {}{}", tag.role, port(tag)),
            Self::DeleteRelease { release, .. } => write!(f, "delete release {release:.8}"),
            Self::StartGateway(_) => f.write_str("start the gateway"),
            Self::StartEdge(_, server) => write!(f, "start {server}"),
            Self::StartTunnel(..) => f.write_str("start the tunnel"),
            Self::Obtain { host, issuer } => write!(f, "get a certificate for {host} ({})", issuer.name()),
            Self::RetireGateway(_) => f.write_str("retire the old gateway"),
        }
    }
}
