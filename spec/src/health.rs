use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Command;

/// How an instance shows that it is ready, and that it stays well.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Health {
    /// `None`: the port accepts connections or, with no port, the process stays alive.
    pub check: Option<Check>,
    /// False for `health: false`, which checks at the start only.
    pub continuous: bool,
    pub start_timeout: Duration,
    pub interval: Duration,
    pub timeout: Duration,
    /// Failures in a row after which the instance is replaced.
    pub failures: u32,
    /// A new release that dies twice within this time is rolled back.
    pub probation: Duration,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            check: None,
            continuous: true,
            start_timeout: Duration::from_secs(60),
            interval: Duration::from_secs(10),
            timeout: Duration::from_secs(5),
            failures: 3,
            probation: Duration::from_secs(30),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Check {
    Tcp,
    Http(HttpCheck),
    Run(Command),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct HttpCheck {
    pub path: String,
    /// `None`: the host of the app's first route.
    pub host: Option<String>,
    /// The statuses that pass. Empty: any from 200 to 399.
    pub status: Vec<u16>,
    /// By name in lower case. An empty value removes the header.
    pub headers: BTreeMap<String, String>,
}

impl HttpCheck {
    pub fn accepts(&self, status: u16) -> bool {
        if self.status.is_empty() { (200..400).contains(&status) } else { self.status.contains(&status) }
    }
}
