//! An app with its short forms expanded and its defaults filled in.
//!
//! Nodes store these types as JSON, so a field keeps its serialized name and a new one needs a
//! default.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Command, Health, Route, Secret, Source};

/// A document of `kind: App`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct App {
    pub name: String,
    /// `None`: the app has no files, only a command.
    pub source: Option<Source>,
    pub build: Build,
    pub run: Option<Command>,
    #[serde(rename = "static")]
    pub static_files: Option<Static>,
    pub workers: BTreeMap<String, Command>,
    pub instances: u32,
    pub port: Option<Port>,
    pub strategy: Strategy,
    pub env: BTreeMap<String, String>,
    /// A file on the node. A relative path is in the app's shared folder.
    pub env_file: Option<String>,
    pub secrets: BTreeMap<String, Secret>,
    pub shared: Shared,
    pub user: Option<String>,
    pub hooks: Hooks,
    pub health: Health,
    pub stop: Stop,
    pub limits: Limits,
    pub needs: Vec<String>,
    /// How many releases stay on disk.
    pub keep: u32,
    pub logs: Logs,
    /// It is stopped after this long without a request.
    pub sleep: Option<Duration>,
    #[serde(rename = "route")]
    pub routes: Vec<Route>,
}

impl Default for App {
    fn default() -> Self {
        Self {
            name: String::new(),
            source: None,
            build: Build::default(),
            run: None,
            static_files: None,
            workers: BTreeMap::new(),
            instances: 1,
            port: None,
            strategy: Strategy::default(),
            env: BTreeMap::new(),
            env_file: None,
            secrets: BTreeMap::new(),
            shared: Shared::default(),
            user: None,
            hooks: Hooks::default(),
            health: Health::default(),
            stop: Stop::default(),
            limits: Limits::default(),
            needs: Vec::new(),
            keep: 5,
            logs: Logs::default(),
            sleep: None,
            routes: Vec::new(),
        }
    }
}

impl App {
    /// Whether some route sends it requests, as one that redirects does not.
    pub fn is_routed(&self) -> bool {
        self.routes.iter().any(|route| route.rules.redirect.is_none())
    }

    pub fn fixed_port(&self) -> Option<u16> {
        match self.port {
            Some(Port::Fixed(port)) => Some(port),
            Some(Port::Auto) | None => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Build {
    #[serde(rename = "run")]
    pub step: BuildStep,
    pub env: BTreeMap<String, String>,
    pub secrets: BTreeMap<String, Secret>,
    /// Paths in the working folder that are carried from one build to the next.
    pub cache: Vec<String>,
    pub timeout: Duration,
    /// How long the build may go without output.
    pub idle_timeout: Duration,
}

impl Default for Build {
    fn default() -> Self {
        Self {
            step: BuildStep::Unspecified,
            env: BTreeMap::new(),
            secrets: BTreeMap::new(),
            cache: Vec::new(),
            timeout: Duration::from_secs(30 * 60),
            idle_timeout: Duration::from_secs(10 * 60),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BuildStep {
    /// The spec names no build command, so it is detected.
    Unspecified,
    /// `build: false`.
    Skip,
    Run(Command),
}

/// Paths in the working folder that outlive releases, and are linked into each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Shared {
    pub dirs: Vec<String>,
    pub files: Vec<String>,
    /// What the app writes at these paths may be deleted with its release. A `*` stands for any part of a name.
    pub discard: Vec<String>,
}

/// Commands that run once for each new release.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Hooks {
    /// Before its first instance starts.
    pub before: Option<Command>,
    /// Once it serves.
    pub after: Option<Command>,
    pub timeout: Duration,
}

impl Default for Hooks {
    fn default() -> Self {
        Self { before: None, after: None, timeout: Duration::from_secs(10 * 60) }
    }
}

/// Files that the gateway serves, with no process.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Static {
    /// Relative to the working folder; empty for that folder itself.
    pub dir: String,
    pub spa: bool,
    /// Relative to `dir`.
    pub not_found: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Port {
    Auto,
    Fixed(u16),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Strategy {
    /// Start the new instances, switch, drain, stop the old ones.
    Swap,
    /// Hold requests, stop the old instances, start the new ones.
    #[default]
    Restart,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Stop {
    pub signal: Signal,
    /// From the signal to `KILL`.
    pub timeout: Duration,
    /// How long requests in flight get before the signal.
    pub drain: Duration,
}

impl Default for Stop {
    fn default() -> Self {
        Self { signal: Signal::Term, timeout: Duration::from_secs(10), drain: Duration::from_secs(30) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
#[non_exhaustive]
pub enum Signal {
    Term,
    Int,
    Quit,
    Hup,
    Usr1,
    Usr2,
    Winch,
    Kill,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes, for an instance's whole process tree.
    pub memory: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Logs {
    /// Bytes in one log file before it is rotated.
    pub max_size: u64,
    /// Older output is kept up to this many times `max_size`.
    pub keep: u32,
}

impl Default for Logs {
    fn default() -> Self {
        Self { max_size: 10 << 20, keep: 3 }
    }
}
