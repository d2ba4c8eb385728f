//! What the agent remembers of an app: decisions and deadlines, never facts that can be observed.
//!
//! Records are stored as JSON, so a field keeps its name and a new one needs a default.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use reconciler_spec::{Route, Stop};
use serde::{Deserialize, Serialize};

use super::{DataRequest, Moment, MoveFailure, ProcessId, Reason, ReleaseId, Tag, Target};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    /// Oldest first.
    pub history: Vec<Deployment>,
    /// The number of the deployment that serves.
    pub active: Option<u64>,
    pub attempt: Option<Attempt>,
    pub failure: Option<Failure>,
    pub probation: Option<Probation>,
    /// The active deployment failed its probation, and this one is to take over.
    pub revert_to: Option<u64>,
    /// The active release went missing, and making it again failed.
    pub rebuild_failure: Option<Failure>,
    pub instances: Vec<Instance>,
    /// By the name of the role.
    pub crashes: BTreeMap<String, Crashes>,
    pub stopped: bool,
    pub suspended: bool,
    /// It was idle, and waits for a request.
    pub asleep: bool,
    pub pin: Option<Pin>,
    pub hooks: HookRuns,
    /// Since when a new deployment has waited for earlier waves.
    pub gated_since: Option<Timestamp>,
    /// The guarded routes of each commit since git's deployment last served, that one included. The oldest is first.
    /// Their guards stay in force whichever deployment serves.
    pub guarded_routes: Vec<Vec<Route>>,
    /// It has saved a shared file by renaming another over the link, so two of its releases cannot share one at once.
    pub replaces_links: bool,
    /// A `data move` or `data remove` that has yet to be carried out.
    pub data_request: Option<DataRequest>,
    pub move_failure: Option<MoveFailure>,
    /// The releases of deployments whose record was lost. They stay until newer ones take their place under `keep`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unclaimed_releases: Vec<ReleaseId>,
}

/// A hook that is running needs no record: its process shows it, also after a reboot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct HookRuns {
    /// The release whose `before` hook passed last. Those in the history have had theirs too.
    pub passed: Option<ReleaseId>,
    /// A `before` hook that was told to stop, so that its end is no news.
    pub stopped: Option<ProcessId>,
    /// The deployment whose `after` hook has yet to be started.
    pub after_due: Option<u64>,
    /// How the `after` hook of this release failed.
    pub after_failure: Option<(ReleaseId, Reason, String)>,
}

impl Record {
    pub fn deployment(&self, number: u64) -> Option<&Deployment> {
        self.history.iter().find(|deployment| deployment.number == number)
    }

    /// Those that have served, and the one on its way.
    pub fn targets(&self) -> impl Iterator<Item = &Arc<Target>> {
        self.history.iter().map(|entry| &entry.target).chain(self.attempt.iter().map(|attempt| &attempt.target))
    }

    pub fn active_target(&self) -> Option<&Arc<Target>> {
        Some(&self.deployment(self.active?)?.target)
    }

    /// Returns the deployment whose release has the app's newest data. One with `instances: 0` has never run.
    pub fn last_run(&self) -> Option<&Deployment> {
        let active = self.active?;
        self.history.iter().rfind(|entry| entry.number <= active && !entry.target.is_scaled_to_zero())
    }
}

/// A target that has served.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deployment {
    pub number: u64,
    pub time: Timestamp,
    pub target: Arc<Target>,
    /// It failed its probation, so `rollback` passes over it.
    pub failed: bool,
    /// It passed a probe that asks as its clients do. One that an earlier version deployed may pass only a plain one.
    #[serde(default)]
    pub probed_as_client: bool,
}

/// A target on its way to serving.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attempt {
    pub target: Arc<Target>,
    /// The earlier deployment that this brings back.
    pub restores: Option<u64>,
    /// From when its release was ready and its instances were due.
    pub starting_since: Option<Moment>,
    /// Its web instances have been ready, so its workers take over. A new agent, which has yet to
    /// probe them, must not undo that.
    pub web_was_ready: bool,
    /// It has stopped a process of the active deployment.
    pub displaced: bool,
    /// One of its instances has ended with something else on its port.
    #[serde(default)]
    pub lost_a_port: bool,
    /// How many tasks have moved or linked data for it.
    #[serde(default)]
    pub data_tasks: u32,
    /// The active deployment was stopped to move its data, so it does not run beside this one, whatever the strategy.
    #[serde(default)]
    pub exclusive: bool,
}

impl Attempt {
    pub fn new(target: Arc<Target>, restores: Option<u64>) -> Self {
        Self {
            target,
            restores,
            starting_since: None,
            web_was_ready: false,
            displaced: false,
            lost_a_port: false,
            data_tasks: 0,
            exclusive: false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    pub target: Arc<Target>,
    pub reason: Reason,
    pub message: String,
    /// In a row, of this target.
    pub count: u32,
    /// `None`: only a push or `retry` tries again.
    pub retry_at: Option<Moment>,
    /// The target has failed a probation, so a retry first serves one without traffic.
    pub rehearse: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probation {
    pub until: Moment,
    pub deaths: u32,
    pub fallback: u64,
    /// How often this target had failed before, so that its backoff keeps growing.
    pub earlier_failures: u32,
}

/// A `rollback` by hand.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin {
    pub deployment: u64,
    /// What git asked for then. The pin ends when git asks for something else.
    pub over: Option<Arc<Target>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Instance {
    pub tag: Tag,
    /// `None` for a stray that no target has claimed.
    pub release: Option<ReleaseId>,
    /// It was found running without a record.
    pub stray: bool,
    pub phase: Phase,
    pub stop: Stop,
    /// It is to be replaced, and serves until its successor can.
    pub outdated: bool,
}

impl Instance {
    pub fn is_retiring(&self) -> bool {
        !matches!(self.phase, Phase::Starting | Phase::Ready)
    }

    /// Whether it counts as the occupant of its slot.
    pub fn is_current(&self) -> bool {
        !self.is_retiring() && !self.outdated
    }
}

/// An instance only moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// It has yet to pass its health check.
    Starting,
    Ready,
    /// It gets no new requests. The grace runs from when the gateway confirmed that.
    Draining {
        grace: Duration,
        since: Option<Moment>,
        waits_for_streams: bool,
    },
    Stopping,
}

/// The deaths in one slot since its deployment began to serve.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Crashes {
    pub total: u32,
    /// Without a stable run between them.
    pub streak: u32,
    pub restart_at: Moment,
    pub reason: Reason,
    pub message: String,
}
