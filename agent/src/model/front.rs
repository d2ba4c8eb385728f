//! The edge and the tunnel, as the planner asks for them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use reconciler_spec::{Acme, Edge, Tunnel};
use serde_json::json;

use super::digest;

/// All that an edge's config is made from. No deploy changes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EdgeWish {
    pub edge: Edge,
    pub gateway: SocketAddr,
    pub acme: Acme,
    pub sites: BTreeMap<String, EdgeSite>,
    pub templates: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EdgeSite {
    pub tls: EdgeTls,
    /// Each app on this host, with its raw lines.
    pub apps: BTreeMap<String, BTreeSet<String>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EdgeTls {
    Off,
    /// The one that the node holds for the host.
    Ours {
        digest: String,
    },
    /// Caddy may run as a user who cannot read our copy.
    Files {
        cert: String,
        key: String,
        digest: String,
    },
    OwnAcme,
    OwnInternal,
}

impl EdgeWish {
    /// Of what a running server cannot change by a reload.
    pub fn fingerprint(&self) -> String {
        digest(&json!([self.edge.server.to_string(), self.edge.http, self.edge.https]))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TunnelWish {
    pub tunnel: Tunnel,
    /// Empty for a quick tunnel, whose address would change with each restart.
    pub hosts: BTreeSet<String>,
    /// Only a quick tunnel, which cannot use the tunnel's own socket, has it.
    pub gateway: Option<SocketAddr>,
}

impl TunnelWish {
    pub fn fingerprint(&self) -> String {
        let login = match &self.tunnel {
            Tunnel::Token(token) => json!(token),
            Tunnel::Named { id, credentials_file } => json!([id, credentials_file]),
            _ => json!(null),
        };
        digest(&json!([login, self.hosts, self.gateway]))
    }
}

/// Where to connect to something of this machine that listens on `address`.
pub fn loopback_for(address: SocketAddr) -> SocketAddr {
    match address {
        SocketAddr::V4(any) if any.ip().is_unspecified() => (Ipv4Addr::LOCALHOST, any.port()).into(),
        SocketAddr::V6(any) if any.ip().is_unspecified() => (Ipv6Addr::LOCALHOST, any.port()).into(),
        address => address,
    }
}
