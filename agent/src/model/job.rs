//! What the agent remembers of a job. It is stored as JSON, as an app's record is.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Moment, ProcessId, Reason, Tag, Target};

/// Jobs share tags, folders, logs and events with apps. They go by these keys there, which no app's name can be.
pub fn job_key(job: &str) -> String {
    format!("job.{job}")
}

pub fn backup_key(app: &str) -> String {
    format!("backup.{app}")
}

/// The job, if the key is a job's.
pub fn job_of(key: &str) -> Option<&str> {
    key.strip_prefix("job.")
}

/// The app, if the key is its backup's.
pub fn backup_of(key: &str) -> Option<&str> {
    key.strip_prefix("backup.")
}

pub fn is_job_key(name: &str) -> bool {
    name.contains('.')
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct JobRecord {
    pub due: Option<Due>,
    /// Oldest first. Those that have not ended are the queue.
    pub runs: Vec<Run>,
    pub known_since: Timestamp,
    pub last_success: Option<Timestamp>,
    /// Its own source as last resolved, for when the repo is out of reach.
    pub target: Option<Arc<Target>>,
    /// Of a backup: a digest of the settings with which its repository was last looked into.
    pub checked: Option<String>,
    /// Of a backup: why there can be no good one, as the last check or run found.
    pub problem: Option<(Reason, String)>,
    /// False in the record of an agent that kept no ledger of snapshots, until `last_success` has been carried over.
    pub has_ledger: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Due {
    pub at: Timestamp,
    pub reckoned_at: Timestamp,
    /// The schedule and the zone that it follows from.
    pub basis: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Run {
    pub number: u64,
    pub cause: Cause,
    pub work: Work,
    /// That a restore is of.
    pub snapshot: String,
    /// It is a `backup reset`, and saves nothing.
    pub resets: bool,
    pub env_file: EnvFileStep,
    /// A try of its second half was cut off, so the data may be half replaced until a helper has seen to it.
    pub is_midway: bool,
    /// The text of a trigger.
    pub message: String,
    /// When its next try is due.
    pub from: Moment,
    pub tries: u32,
    pub process: Option<ProcessId>,
    pub cancelled: bool,
    pub began: Option<Timestamp>,
    pub end: Option<End>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    #[default]
    Hand,
    Schedule,
    Webhook,
    Ntfy,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Work {
    #[default]
    Usual,
    /// The first half of a restore, while the app still runs.
    Download,
    /// The second half, for which the app is stopped.
    Replace,
}

/// Whether a restore fetches the app's `env_file` ahead of its download.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EnvFileStep {
    #[default]
    NotNeeded,
    Due,
    Done,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct End {
    pub time: Timestamp,
    pub exit_code: i32,
    pub failure: Option<(Reason, String)>,
}

impl Run {
    /// The number of a backup's check of its repository. Runs count from 1.
    pub const CHECK: u64 = 0;

    /// Whether it does what the job is for, and neither restores nor resets.
    pub fn is_ordinary(&self) -> bool {
        self.work == Work::Usual && !self.resets
    }
}

impl Reason {
    /// Whether this says why an app has no good backup, in a message that names the remedy.
    pub fn concerns_backup(self) -> bool {
        matches!(self, Self::RestoreWaiting | Self::NothingToBackUp | Self::RepositoryMissing)
    }
}

impl JobRecord {
    pub fn queue(&self) -> impl Iterator<Item = &Run> {
        self.runs.iter().filter(|run| run.end.is_none())
    }

    /// Returns its number.
    pub fn enqueue(&mut self, run: Run) -> u64 {
        let number = self.runs.last().map_or(1, |last| last.number + 1);
        self.runs.push(Run { number, ..run });
        number
    }

    pub fn is_restoring(&self) -> bool {
        self.queue().next().is_some_and(|run| run.work != Work::Usual)
    }

    pub fn is_replacing_data(&self) -> bool {
        self.queue().next().is_some_and(|run| run.work == Work::Replace)
    }
}

impl Tag {
    /// A job's process tells by its fingerprint which run it is, and which release it runs in.
    pub fn run_fingerprint(number: u64, release: &str) -> String {
        format!("{number}-{release}")
    }

    pub fn run(&self) -> Option<(u64, &str)> {
        let (number, release) = self.fingerprint.split_once('-')?;
        Some((number.parse().ok()?, release))
    }
}
