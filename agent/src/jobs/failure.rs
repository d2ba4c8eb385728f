//! How a try of a run has failed.

use crate::model::Reason;
use crate::process::runner::Mishap;

/// As `timeout` exits.
const TIMED_OUT: i32 = 124;

pub struct Failure {
    pub reason: Reason,
    /// The status for the run to end with.
    pub code: i32,
    pub message: String,
}

impl Failure {
    pub fn new(reason: Reason, message: String) -> Self {
        Self { reason, code: 1, message }
    }

    pub fn failed(message: String) -> Self {
        Self::new(Reason::JobFailed, message)
    }

    pub fn of_step(mishap: &Mishap, message: String) -> Self {
        match *mishap {
            Mishap::TimedOut => Self { reason: Reason::JobTimedOut, code: TIMED_OUT, message },
            Mishap::Failed(code) => Self { reason: Reason::JobFailed, code, message },
            Mishap::ToolMissing | Mishap::OutOfMemory => Self::failed(message),
        }
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::failed(format!("{error:#}"))
    }
}
