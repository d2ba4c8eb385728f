//! The JSON that scripts read. A field here is a promise: add, but never rename or remove.

use std::collections::BTreeMap;

use reconciler_spec::Problem;
use serde::{Deserialize, Serialize};

use crate::model::{Battery, Cause, Deployment, Reason, Record, Run, State, Work};

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub node: String,
    pub labels: BTreeMap<String, String>,
    pub converged: bool,
    /// A fetch that was asked for has yet to end.
    pub fetching: bool,
    pub revision: RevisionStatus,
    pub errors: Vec<Error>,
    /// What does not keep the node from converging.
    pub warnings: Vec<String>,
    pub agent: AgentStatus,
    pub gateway: GatewayStatus,
    pub edge: Option<EdgeStatus>,
    pub tunnel: Option<TunnelStatus>,
    pub certificates: Vec<CertificateStatus>,
    /// As it was last read.
    pub battery: Option<Battery>,
    pub apps: Vec<AppStatus>,
    pub jobs: Vec<JobStatus>,
    /// Each is named as its app.
    pub backups: Vec<JobStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RevisionStatus {
    pub fetched: Option<String>,
    pub applied: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AgentStatus {
    pub pid: u32,
    pub version: String,
    pub admin: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GatewayStatus {
    pub pid: Option<u32>,
    pub http: Option<String>,
    pub https: Option<String>,
    /// It routes by the latest plan.
    pub current: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct EdgeStatus {
    pub server: String,
    /// Where the agent runs it.
    pub pid: Option<u32>,
    /// It answers with the latest config.
    pub ready: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TunnelStatus {
    pub pid: Option<u32>,
    pub ready: bool,
    /// Of a quick tunnel.
    pub url: Option<String>,
    /// Of any other: where its requests are to be sent.
    pub service: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CertificateStatus {
    pub host: String,
    pub issuer: String,
    pub expires: Option<jiff::Timestamp>,
    /// Of the last try to get one.
    pub error: Option<String>,
}

/// Something wrong with the revision or the node, as opposed to one app.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    pub file: Option<String>,
    pub line: Option<usize>,
    pub column: Option<usize>,
    pub message: String,
    /// The message with the lines concerned quoted.
    pub rendered: String,
    /// Of a commit that is not trusted.
    pub reason: Option<Reason>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AppStatus {
    pub name: String,
    pub state: State,
    pub reason: Option<Reason>,
    pub message: String,
    pub converged: bool,
    pub release: ReleaseStatus,
    /// Of what serves.
    pub commit: Option<String>,
    pub urls: Vec<String>,
    /// What works, and is probably not as it was meant.
    pub warnings: Vec<String>,
    /// Those of the deployment that serves come first.
    pub instances: Vec<InstanceStatus>,
    /// Instances that get no new requests, and are about to end.
    pub retiring: Vec<InstanceStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ReleaseStatus {
    pub desired: Option<String>,
    pub running: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct InstanceStatus {
    pub name: String,
    pub pid: u32,
    pub port: Option<u16>,
    pub healthy: bool,
    pub restarts: u32,
    pub release: Option<String>,
}

/// The answer to a request that changes something.
#[derive(Debug, Serialize, Deserialize)]
pub struct Reply {
    pub message: String,
}

impl Status {
    pub fn has_failed(&self) -> bool {
        !self.errors.is_empty() || self.apps.iter().any(AppStatus::has_failed)
    }
}

impl AppStatus {
    pub fn has_failed(&self) -> bool {
        self.state.is_failure(self.reason)
    }
}

impl Error {
    pub fn plain(message: String) -> Self {
        Self { rendered: message.clone(), message, ..Self::default() }
    }
}

impl From<&Problem> for Error {
    fn from(problem: &Problem) -> Self {
        let help = problem.help.as_ref().map(|help| format!("; {help}")).unwrap_or_default();
        Self {
            file: Some(problem.place.file.clone()),
            line: Some(problem.place.line),
            column: Some(problem.place.column),
            message: format!("{}{help}", problem.message),
            rendered: problem.to_string(),
            reason: None,
        }
    }
}

pub fn no_such_app<'a>(app: &str, known: impl Iterator<Item = &'a String>) -> String {
    match known.take(20).map(String::as_str).collect::<Vec<_>>().join(", ").as_str() {
        "" => format!("there is no app named `{app}`; this node has none"),
        known => format!("there is no app named `{app}`; this node has {known}"),
    }
}

#[derive(Debug, Serialize)]
pub struct AppDetails {
    /// From what runs to what git asks for.
    pub changes: Vec<Change>,
    pub releases: Vec<Release>,
    /// There is a deploy to cancel.
    pub deploying: bool,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Change {
    pub field: String,
    pub running: Option<String>,
    pub desired: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct Release {
    pub deployment: u64,
    pub release: String,
    pub commit: String,
    pub subject: String,
    pub time: jiff::Timestamp,
    pub current: bool,
    pub failed: bool,
}

impl Release {
    /// Newest first.
    pub fn list(record: &Record) -> Vec<Self> {
        let listed = record.history.iter().rev().map(|Deployment { number, time, target, failed, .. }| Self {
            deployment: *number,
            release: target.release.clone(),
            commit: target.origin.commit.clone(),
            subject: target.origin.subject.clone(),
            time: *time,
            current: record.active == Some(*number),
            failed: *failed,
        });
        listed.collect()
    }
}

/// What an app had used by then. Only the memory is no total.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Sample {
    pub time: jiff::Timestamp,
    pub cpu_seconds: f64,
    pub memory_bytes: u64,
    pub requests: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct JobStatus {
    pub name: String,
    /// `idle`, `pending`, `running` or `failed`.
    pub state: String,
    pub reason: Option<Reason>,
    pub message: String,
    pub schedule: Option<String>,
    pub next: Option<jiff::Timestamp>,
    /// The last that has ended.
    pub last: Option<RunStatus>,
    pub last_success: Option<jiff::Timestamp>,
    pub known_since: jiff::Timestamp,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct JobDetails {
    pub status: JobStatus,
    /// Newest first.
    pub runs: Vec<RunStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunStatus {
    pub run: u64,
    pub cause: Cause,
    pub restores: bool,
    pub tries: u32,
    pub began: Option<jiff::Timestamp>,
    pub ended: Option<jiff::Timestamp>,
    pub exit_code: Option<i32>,
    pub error: Option<String>,
}

impl From<&Run> for RunStatus {
    fn from(run: &Run) -> Self {
        let end = run.end.as_ref();
        Self {
            run: run.number,
            cause: run.cause,
            restores: run.work != Work::Usual,
            tries: run.tries,
            began: run.began,
            ended: end.map(|end| end.time),
            exit_code: end.map(|end| end.exit_code),
            error: end.and_then(|end| Some(end.failure.clone()?.1)),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Queued {
    pub message: String,
    pub run: u64,
}

impl From<u64> for Queued {
    fn from(run: u64) -> Self {
        Self { message: format!("queued as run {run}"), run }
    }
}

/// What a sync may let in, this once.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SyncOptions {
    pub allow_empty: bool,
    pub allow_older: bool,
}
