//! Fills in an instance's health check, so that it asks as the app's clients do.
//!
//! Frameworks refuse hosts that they do not know, and redirect plain http before any of the app's own code runs.

use std::collections::BTreeMap;

use reconciler_spec::{Check, HttpCheck, Route, Tls, Tunnel};

use super::Planner;
use crate::model::{HttpProbe, Probe, ProbeCheck, Tag, Target};
use crate::plan::is_public;

/// Stands in for the `*` of a wildcard host.
const WILDCARD_LABEL: &str = "www";

impl Planner<'_, '_> {
    /// `None` where there is nothing to ask, and staying alive is the check.
    pub(super) fn probe(&self, tag: &Tag, target: &Target) -> Option<Probe> {
        let health = &target.spec.health;
        let check = match &health.check {
            _ if !tag.role.is_web() => return None,
            Some(Check::Run(command)) => ProbeCheck::Run(command.clone()),
            Some(Check::Http(http)) => ProbeCheck::Http(self.http_probe(tag.port?, http, target)),
            _ => ProbeCheck::Connect { port: tag.port? },
        };
        Some(Probe { check, interval: health.interval, timeout: health.timeout })
    }

    fn http_probe(&self, port: u16, check: &HttpCheck, target: &Target) -> HttpProbe {
        let domain = &self.pass.node().domain;
        let routes = &target.spec.routes;
        let named = routes.iter().find(|route| check.host.as_ref() == Some(&route.full_host(domain)));
        let route = named.or(routes.iter().find(|route| route.rules.redirect.is_none()));
        let host_of = |route: Option<&Route>| {
            let routed = route.map(|route| route.full_host(domain));
            check.host.clone().or(routed).unwrap_or_else(|| format!("127.0.0.1:{port}"))
        };

        // A spec that asks for nothing but a redirect has been written for the answer to plain http.
        let wants_redirect = !check.status.is_empty() && check.status.iter().all(|status| (300..400).contains(status));
        let is_https = !wants_redirect && route.is_some_and(|route| self.is_reached_by_https(route));
        let mut headers = forwarding_headers(&host_of(route).replace('*', WILDCARD_LABEL), is_https);
        headers.extend(route.iter().flat_map(|route| route.rules.request_headers.clone()));
        headers.extend(check.headers.clone());
        headers.retain(|_, value| !value.is_empty());

        let is_of_earlier_version = self
            .record
            .history
            .iter()
            .any(|deployment| !deployment.probed_as_client && deployment.target.same_as(target));
        let plain = forwarding_headers(&host_of(routes.first()), false);
        let fallback_headers = (is_of_earlier_version && plain != headers).then_some(plain);
        HttpProbe { port, check: check.clone(), headers, fallback_headers }
    }

    fn is_reached_by_https(&self, route: &Route) -> bool {
        let node = self.pass.node();
        let is_public_host = is_public(&route.full_host(&node.domain));
        let has_tls_listener = self.pass.world.observed.front.https.is_some()
            || node.edge.as_ref().is_some_and(|edge| edge.https.is_some());
        match (&node.tunnel, &route.tls) {
            (Some(Tunnel::Quick(app)), _) if app == self.name => true,
            _ if route.listen.is_some() => false,
            (Some(tunnel), _) if is_public_host && !matches!(tunnel, Tunnel::Quick(_)) => true,
            (_, Tls::Off) => false,
            (tunnel, Tls::Auto) => has_tls_listener && is_public_host && tunnel.is_none(),
            _ => has_tls_listener,
        }
    }
}

/// Returns the headers with which the gateway passes on a request.
fn forwarding_headers(host: &str, is_https: bool) -> BTreeMap<String, String> {
    let headers = [
        ("host", host),
        ("user-agent", "reconciler-probe"),
        ("accept", "*/*"),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-forwarded-host", host),
        ("x-forwarded-proto", if is_https { "https" } else { "http" }),
    ];
    headers.into_iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
}
