//! What a plan is made from.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use jiff::Timestamp;
use reconciler_spec::{App, Job, Node};
use serde::{Deserialize, Serialize};

use crate::model::{
    Certificate, Door, EdgeWish, Files, Issuer, JobRecord, Links, Moment, Probe, ProcessId, Readings, Reason, Record,
    ReleaseId, Reports, Tag, Target,
};

#[derive(Clone, Copy)]
pub struct World<'a> {
    pub now: Moment,
    /// For schedules, certificates and history. No other deadline depends on it.
    pub wall_time: Timestamp,
    /// `None` until a revision has been accepted.
    pub desired: Option<&'a Desired>,
    pub observed: &'a Observed,
    pub records: &'a BTreeMap<String, Record>,
    pub jobs: &'a BTreeMap<String, JobRecord>,
    /// The fingerprint that the gateway should have.
    pub gateway: &'a str,
    /// `down` was asked for.
    pub halting: bool,
}

/// What is too costly to observe before every plan, and is asked for when a decision needs it.
pub trait Supply {
    fn new_id(&mut self) -> ProcessId;
    /// A number below `bound`. Ports are picked at random, as other programs pick theirs too.
    fn random(&mut self, bound: usize) -> usize;
    fn is_port_free(&mut self, port: u16) -> bool;
    /// The last lines that a process wrote.
    fn last_output(&mut self, tag: &Tag) -> String;
    /// Whether a release has a file at this path from its root.
    fn has_file(&mut self, target: &Target, path: &Path) -> bool;
    /// How a target's release is connected to the shared folder.
    fn links(&mut self, target: &Target) -> Links;
    /// Whether the app's shared folder has a file at or below `path` that none of `except` covers.
    fn has_shared_data(&mut self, app: &str, path: &str, except: &[String]) -> bool;
    /// Whether a running instance holds an exclusive lock on a file.
    fn holds_file_lock(&mut self, pid: u32) -> bool;
    fn certificate(&mut self, host: &str, issuer: &Issuer) -> Certificate;
    /// Those of the nodes in earlier waves, or why they are not to be had. The loop wakes when there are new ones.
    fn reports(&mut self) -> Result<Rc<Reports>, String>;
    /// The exit status that the last try of a run has left, and when.
    fn run_result(&mut self, job: &str, number: u64) -> Option<(i32, Timestamp)>;
    /// The last ones, and whether they are fresh. If not, the loop wakes when there are new ones.
    fn readings(&mut self) -> (Readings, bool);
}

#[derive(Clone, Debug, Default)]
pub struct Desired {
    /// Of the specs.
    pub commit: String,
    pub rollouts: BTreeMap<String, reconciler_spec::Rollout>,
    pub node: Node,
    pub apps: BTreeMap<String, Wanted>,
    /// Jobs and backups, by their keys.
    pub jobs: BTreeMap<String, WantedJob>,
    pub templates: BTreeMap<String, String>,
}

#[derive(Clone, Debug)]
pub struct WantedJob {
    pub spec: Arc<Job>,
    /// Of its own source and variables.
    pub resolution: Resolution,
}

#[derive(Clone, Debug)]
pub struct Wanted {
    pub spec: Arc<App>,
    pub resolution: Resolution,
}

/// How far a spec's source is known.
#[derive(Clone, Debug)]
pub enum Resolution {
    Pending,
    Unavailable(Reason, String),
    Ready(Arc<Target>),
}

impl Wanted {
    pub fn target(&self) -> Option<&Arc<Target>> {
        match &self.resolution {
            Resolution::Ready(target) => Some(target),
            Resolution::Pending | Resolution::Unavailable(..) => None,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Observed {
    pub processes: BTreeMap<ProcessId, Process>,
    /// By app, the releases on disk and whether each is complete.
    pub releases: BTreeMap<String, BTreeMap<ReleaseId, bool>>,
    /// The apps whose data is partly moved. Nothing of them may run until the move is finished.
    pub unfinished_moves: BTreeSet<String>,
    /// `None` while some gateway has yet to confirm the latest table.
    pub traffic: Option<Traffic>,
    pub links: BTreeMap<ProcessId, Link>,
    /// By app, the files that the gateway was serving when this agent started.
    pub found_serving: BTreeMap<String, Files>,
    pub front: Front,
    /// The node has just woken, and until then a failed probe says little of its app.
    pub calm_until: Moment,
    /// The node's own. `None` is UTC.
    pub zone: Option<jiff::tz::TimeZone>,
    pub shortage: super::Shortage,
}

/// What lies between clients and apps.
#[derive(Clone, Debug, Default)]
pub struct Front {
    /// Where the gateway listens. `None` for an agent that only takes the node down.
    pub http: Option<SocketAddr>,
    pub https: Option<SocketAddr>,
    pub proof: String,
    /// The sockets that could not be opened, and why.
    pub closed: BTreeMap<Door, String>,
    pub edge: EdgeState,
    /// For each tunnel that has been asked, whether it is connected.
    pub connected: BTreeMap<ProcessId, bool>,
    /// By the fingerprint of an edge or a tunnel, since it last worked: how often it has ended, and how it last did.
    pub deaths: BTreeMap<String, (u32, String)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EdgeState {
    /// What the rest is about. `None` while that is being looked into.
    pub judged: Option<Option<Arc<EdgeWish>>>,
    /// The fingerprint of the server whose checked config is in place, for the agent to run.
    pub runnable: Option<String>,
    /// The server answers with that config.
    pub serving: bool,
    pub error: Option<String>,
    /// By app, why the server does not take its sites as they are asked for.
    pub refused: BTreeMap<String, String>,
    /// The hosts and apps that the config in force has.
    pub in_force: BTreeSet<(String, String)>,
}

#[derive(Clone, Debug)]
pub struct Process {
    pub tag: Tag,
    pub pid: Option<u32>,
    pub life: Life,
    /// Its id tells when it was planned, which on a busy node is seconds earlier. Only that is known of one adopted.
    pub spawned: Moment,
    /// The probes that have had an answer.
    pub health: Vec<(Probe, Health)>,
    pub memory: Option<u64>,
    /// Some process of its tree is stopped by a signal.
    pub frozen: bool,
}

impl Process {
    pub fn new(tag: Tag, pid: Option<u32>, life: Life) -> Self {
        Self { spawned: tag.id.started(), tag, pid, life, health: Vec::new(), memory: None, frozen: false }
    }

    pub fn is_running(&self) -> bool {
        self.life == Life::Running
    }

    pub fn exit(&self) -> Option<&Exit> {
        match &self.life {
            Life::Ended(exit) => Some(exit),
            Life::Running | Life::Ending => None,
        }
    }

    pub fn health(&self, probe: &Probe) -> Option<&Health> {
        self.health.iter().find(|(asked, _)| asked == probe).map(|(_, health)| health)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Life {
    Running,
    /// It was told to stop or its leader has exited, and some of its tree is left.
    Ending,
    /// Nothing of its tree is left.
    Ended(Exit),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Exit {
    /// A finite task did its job.
    Done,
    Failed(Reason, String),
    /// It was found gone, as after a reboot, so nothing says that it was at fault.
    Unseen,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Health {
    /// In a row; 0 when the last probe passed.
    pub failures: u32,
    /// What the last probe got, if it failed or if its pass proves little.
    pub answer: String,
}

/// What the gateways do, under the table that all of them have confirmed.
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    pub routed: BTreeSet<ProcessId>,
    /// Those of the routed instances.
    pub ports: BTreeSet<u16>,
    /// The apps and releases whose files are served.
    pub served: BTreeSet<(String, ReleaseId)>,
    /// What is still in flight to instances that are no longer routed.
    pub draining: BTreeMap<ProcessId, Load>,
    /// Of the apps that may sleep: those that have been idle long enough, and those for which a request waits.
    pub idle: BTreeSet<String>,
    pub awaited: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    pub requests: u32,
    /// WebSockets and event streams, which do not end by themselves.
    pub streams: u32,
}

/// The agent's connection to one gateway process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Connecting,
    Serving,
    /// It has stopped accepting, and ends with its last connection.
    Retired,
    Unresponsive,
}
