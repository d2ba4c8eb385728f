//! A health check of one instance, with everything filled in.

use std::collections::BTreeMap;
use std::time::Duration;

use reconciler_spec::{Command, HttpCheck};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Probe {
    pub check: ProbeCheck,
    pub interval: Duration,
    pub timeout: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ProbeCheck {
    Connect { port: u16 },
    Http(HttpProbe),
    Run(Command),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HttpProbe {
    pub port: u16,
    pub check: HttpCheck,
    /// By name in lower case, `host` included.
    pub headers: BTreeMap<String, String>,
    /// The headers that an earlier version sent, for a deployment of that version. If the probe fails, it is repeated
    /// with these, so that an upgrade does not take down an app that was running.
    pub fallback_headers: Option<BTreeMap<String, String>>,
}
