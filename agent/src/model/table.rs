//! The route table: all that the gateway knows of the apps.
//!
//! It crosses between two versions during an upgrade, so a new field needs a default.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use reconciler_spec::Rules;
use serde::{Deserialize, Serialize};

use super::{Files, ProcessId, digest};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Table {
    pub sites: Vec<Site>,
    /// By host, a digest of the certificate that the node holds for it.
    pub certificates: BTreeMap<String, String>,
    /// Where clients are sent for https.
    pub https_port: Option<u16>,
    /// What the edge and a quick tunnel send, to show that a request comes through them.
    pub proof: Option<String>,
    pub has_tunnel: bool,
    /// The app that a quick tunnel leads to.
    pub quick: Option<String>,
}

/// One route of one app.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Site {
    pub app: String,
    /// With `listen`, that address.
    pub host: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub listen: Option<SocketAddr>,
    /// A prefix of whole segments; empty for every path.
    #[serde(default, skip_serializing_if = "is_default")]
    pub path: String,
    /// The path of the route that this site was split from to get a guard of its own. That is the prefix to strip.
    #[serde(default, skip_serializing_if = "is_default")]
    pub split_from: Option<String>,
    /// Plain http is redirected.
    #[serde(default, skip_serializing_if = "is_default")]
    pub secure: bool,
    pub hold_timeout: Duration,
    /// After this long without a request, the app is reported as idle.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sleep: Option<Duration>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub rules: Rules,
    /// The working folder, where the rules name error pages.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pages: Option<Files>,
    pub backend: Backend,
}

/// The table is sent whole at each change, and most routes set little.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// One of the gateway's listening sockets, by the address that was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Door {
    Http(SocketAddr),
    Https(SocketAddr),
    /// A route's `listen`.
    Own(SocketAddr),
    /// A Unix socket that only the tunnel can reach.
    Tunnel,
}

impl Door {
    pub fn address(self) -> Option<SocketAddr> {
        match self {
            Self::Http(address) | Self::Https(address) | Self::Own(address) => Some(address),
            Self::Tunnel => None,
        }
    }
}

/// What stands for the app in the dashboard's site. No app can have this name.
pub const DASHBOARD: &str = "_dashboard";

/// The header in which the edge sends the table's `proof`.
pub const PROOF_HEADER: &str = "x-reconciler-edge";

/// The `Host` by which a quick tunnel, which can set no other header, makes itself known.
/// cloudflared shows it to every user of the machine, so it does not give the proof away.
pub fn quick_tunnel_host(proof: &str) -> String {
    format!("{}.invalid", digest(&serde_json::json!(proof)))
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Backend {
    /// While there are none, requests are held.
    Instances(Vec<Upstream>),
    Files(Files),
    /// The dashboard and the webhooks.
    Agent,
    /// No instance is coming, so there is nothing to wait for.
    Unavailable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upstream {
    pub id: ProcessId,
    pub port: u16,
}
