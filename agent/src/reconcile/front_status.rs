//! What `status` says of the way to the apps: certificates, the edge, the tunnel and URLs.

use reconciler_spec::{Route, Tunnel};

use super::Agent;
use crate::model::{Role, loopback_for};
use crate::plan::is_public;
use crate::report::{CertificateStatus, EdgeStatus, TunnelStatus};

impl Agent {
    pub(super) fn certificate_statuses(&self) -> Vec<CertificateStatus> {
        let statuses = self.front.certificates.iter().map(|(host, (issuer, certificate))| CertificateStatus {
            host: host.clone(),
            issuer: issuer.name().to_owned(),
            expires: certificate.held.as_ref().map(|held| held.not_after),
            error: self.front.problems.get(host).filter(|_| !certificate.ordering).cloned(),
        });
        statuses.collect()
    }

    /// Returns the node's warnings about its clock and its certificates.
    pub(super) fn certificate_warnings(&self) -> Vec<String> {
        self.front.warnings.iter().cloned().collect()
    }

    fn newest_pid(&self, role: &Role) -> Option<u32> {
        self.observed.processes.values().rfind(|process| process.tag.role == *role && process.is_running())?.pid
    }

    pub(super) fn edge_status(&self) -> Option<EdgeStatus> {
        let edge = self.revisions.desired()?.node.edge.as_ref()?;
        Some(EdgeStatus {
            server: edge.server.to_string(),
            pid: self.newest_pid(&Role::Edge),
            ready: self.front.edge_ready,
        })
    }

    pub(super) fn tunnel_status(&self) -> Option<TunnelStatus> {
        let is_quick = matches!(self.revisions.desired()?.node.tunnel.as_ref()?, Tunnel::Quick(_));
        let (url, service) =
            (self.tunnels.quick_url().filter(|_| is_quick), (!is_quick).then(|| self.tunnels.service()));
        Some(TunnelStatus { pid: self.newest_pid(&Role::Tunnel), ready: self.front.tunnel_ready, url, service })
    }

    pub(super) fn urls(&self, app: &str, routes: &[Route]) -> Vec<String> {
        let Some(node) = self.revisions.desired().map(|desired| &desired.node) else { return Vec::new() };
        let tunnelled = node.tunnel.as_ref().is_some_and(|tunnel| !matches!(tunnel, Tunnel::Quick(_)));
        let url = |route: &Route| {
            let host = route.full_host(&node.domain);
            let (scheme, port) = match (route.listen, self.front.secure.get(&host)) {
                (Some(address), _) => return Some(format!("http://{}{}", loopback_for(address), route.path)),
                _ if tunnelled && is_public(&host) => ("https", 443),
                (_, Some(port)) => ("https", *port),
                _ => ("http", node.edge.as_ref().map(|edge| edge.http).or(self.observed.front.http)?.port()),
            };
            let port = if matches!((scheme, port), ("http", 80) | ("https", 443)) {
                String::new()
            } else {
                format!(":{port}")
            };
            Some(if host.contains(':') {
                format!("{scheme}://[{host}]{port}{}", route.path)
            } else {
                format!("{scheme}://{host}{port}{}", route.path)
            })
        };
        let quick =
            self.tunnels.quick_url().filter(|_| matches!(&node.tunnel, Some(Tunnel::Quick(name)) if name == app));
        quick.into_iter().chain(routes.iter().filter_map(url)).collect()
    }

    /// What works, and is probably not as it was meant.
    pub(super) fn route_warnings(&self, routes: &[Route], mut ports: impl Iterator<Item = u16>) -> Vec<String> {
        let Some(node) = self.revisions.desired().map(|desired| &desired.node).filter(|_| !routes.is_empty()) else {
            return Vec::new();
        };
        let front = &self.observed.front;
        let mut listeners =
            node.edge.iter().flat_map(|edge| [Some(edge.http), edge.https]).chain([front.http, front.https]).flatten();
        let is_private = node.tunnel.is_none() && listeners.all(|address| address.ip().is_loopback());
        let public = routes
            .iter()
            .filter(|route| is_private && route.listen.is_none())
            .map(|route| route.full_host(&node.domain))
            .find(|host| is_public(host));
        let unreachable = public.map(|host| format!("{host} is a public name, and this node listens on loopback only; give it --http 0.0.0.0:80, an edge or a tunnel"));
        let open = ports.find(|port| crate::platform::listens_beyond_loopback(*port));
        let bypass = open.map(|port| {
            format!("it listens on every address, so port {port} bypasses its route; have it listen on $HOST")
        });
        unreachable.into_iter().chain(bypass).collect()
    }
}
