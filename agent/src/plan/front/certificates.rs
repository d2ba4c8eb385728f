//! Which hosts need a certificate, from whom, and when to get one.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use jiff::Timestamp;
use reconciler_spec::{Node, Server, Tls};

use super::Planner;
use super::renewal::{self, Renewal, WallClock};
use crate::model::{Certificate, DASHBOARD, Issuer, Reason, State};
use crate::plan::{Action, Front, Link, Wanted};

/// Endings that no public authority signs for.
const PRIVATE: [&str; 9] = ["localhost", "local", "lan", "home", "arpa", "internal", "test", "example", "invalid"];
const ORDERS_AT_ONCE: usize = 4;
const INQUIRIES_AT_ONCE: usize = 4;

/// By host, the issuer of each that is to have TLS.
pub type Hosts = BTreeMap<String, Issuer>;

pub fn is_public(host: &str) -> bool {
    host.parse::<IpAddr>().is_err() && host.rsplit_once('.').is_some_and(|(_, ending)| !PRIVATE.contains(&ending))
}

pub fn https_port(node: &Node, front: &Front) -> Option<u16> {
    node.edge.as_ref().and_then(|edge| edge.https).or(front.https).map(|address| address.port())
}

pub fn caddy_gets_them(node: &Node) -> bool {
    node.edge.as_ref().is_some_and(|edge| edge.server == Server::Caddy && edge.https.is_some())
}

impl Planner<'_, '_> {
    /// Also marks the sites that redirect to https.
    pub(super) fn survey_certificates(&mut self) -> Hosts {
        let node = self.pass.node().clone();
        let port = https_port(&node, &self.pass.world.observed.front);
        let mut settings: BTreeMap<&String, &Tls> = BTreeMap::new();
        for (site, route) in self.claims.iter().filter(|(site, _)| site.listen.is_none()) {
            if route.tls != Tls::Auto || !settings.contains_key(&site.host) {
                settings.insert(&site.host, &route.tls);
            }
        }
        let issuer = |host: &str, tls: &Tls| match tls {
            Tls::Auto if port.is_some() && node.tunnel.is_none() && is_public(host) => {
                Some(Issuer::Acme(node.acme.clone()))
            }
            Tls::Acme => Some(Issuer::Acme(node.acme.clone())),
            Tls::Internal => Some(Issuer::Internal),
            Tls::Files { cert, key } => Some(Issuer::Files { cert: cert.clone(), key: key.clone() }),
            _ => None,
        };
        let hosts: Hosts =
            settings.into_iter().filter_map(|(host, tls)| Some((host.clone(), issuer(host, tls)?))).collect();
        let Some(port) = port else { return hosts };

        for (host, issuer) in &hosts {
            if caddy_gets_them(&node) && self.caddy_can_get(host, issuer) {
                self.plan.secure.insert(host.clone(), port);
                continue;
            }
            let certificate = self.pass.supply.certificate(host, issuer);
            self.plan.secure.extend(certificate.held.is_some().then(|| (host.clone(), port)));
            self.plan.certificates.insert(host.clone(), (issuer.clone(), certificate));
        }
        // Until its first certificate a host is served as it was, unless that would send passwords in the clear.
        for (site, _) in &mut self.claims {
            site.secure = self.plan.secure.contains_key(&site.host)
                || hosts.contains_key(&site.host) && (!site.rules.basic_auth.is_empty() || site.app == DASHBOARD);
        }
        hosts
    }

    /// A wildcard takes a plugin. Given one that it cannot get, Caddy 2.10 and later get none for the hosts under it.
    fn caddy_can_get(&self, host: &str, issuer: &Issuer) -> bool {
        match issuer {
            Issuer::Acme(_) if host.starts_with("*.") => {
                self.claims.iter().any(|(site, route)| site.host == host && route.caddy.is_some())
            }
            Issuer::Acme(_) | Issuer::Internal => true,
            Issuer::Files { .. } => false,
        }
    }

    pub(super) fn obtain_certificates(&mut self, hosts: &Hosts, may_order: bool) {
        let world = self.pass.world;
        if https_port(self.pass.node(), &world.observed.front).is_none() {
            for host in hosts.keys() {
                let message = format!(
                    "{host} asks for tls, and this node has no https listener; start the agent with --https 0.0.0.0:443"
                );
                self.blame(host, Some(State::Degraded), Reason::CertificateFailed, &message, false);
            }
        }
        // The authority's first request must find its answer: a failed challenge counts against a limit.
        let reachable = world.observed.links.values().any(|link| *link == Link::Serving)
            && (self.pass.node().edge.is_none() || self.plan.edge_ready);
        let clock = self.wall_clock();
        let clock_fault = clock.fault();
        self.plan.warnings.extend(clock_fault.clone());
        if may_order && clock_fault.is_none() {
            self.plan_inquiries();
        }
        let mut orders = self.plan.certificates.values().filter(|(_, certificate)| certificate.ordering).count();
        for (host, (issuer, mut certificate)) in self.plan.certificates.clone() {
            let renewal = renewal::renewal(&issuer, &certificate, clock);
            let hopeless = match &issuer {
                Issuer::Acme(acme) if acme.dns.is_none() && host.starts_with("*.") => {
                    Some("a wildcard can only be proved by DNS; set `acme.dns` on the node")
                }
                Issuer::Acme(_) if certificate.held.is_none() => clock_fault.as_deref(),
                Issuer::Acme(_) | Issuer::Internal if certificate.outdated => clock_fault.as_deref(),
                _ => None,
            };
            let can_begin = match &issuer {
                Issuer::Acme(acme) => {
                    orders < ORDERS_AT_ONCE
                        && (reachable || acme.dns.is_some() && host.parse::<IpAddr>().is_err())
                        && hopeless.is_none()
                }
                Issuer::Internal | Issuer::Files { .. } => true,
            };
            if may_order && self.is_due_or_wake(&renewal, &certificate) && can_begin {
                orders += usize::from(matches!(issuer, Issuer::Acme(_)));
                certificate.ordering = true;
                self.plan.actions.push(Action::Obtain { host: host.clone(), issuer });
            }
            let error = hopeless.or(certificate.setback.as_ref().map(|setback| setback.message.as_str()));
            self.explain(&host, &certificate, renewal::has_expired(&certificate, &renewal, clock), error);
            self.plan.warnings.extend(renewal::warning(&host, &certificate, &renewal, clock));
            self.plan.problems.extend(error.map(|error| (host.clone(), error.to_owned())));
        }
    }

    fn wall_clock(&self) -> WallClock {
        let world = self.pass.world;
        let targets = world.desired.iter().flat_map(|desired| desired.apps.values()).filter_map(Wanted::target);
        let newest = targets.map(|target| target.origin.time).max();
        WallClock { now: world.wall_time, newest_commit: newest.and_then(|time| Timestamp::from_second(time).ok()) }
    }

    /// Sets no timer: an inquiry can wait for the next periodic pass.
    fn plan_inquiries(&mut self) {
        let under_way = self.plan.certificates.values().filter(|(_, certificate)| certificate.inquiring).count();
        for (host, (issuer, certificate)) in &self.plan.certificates {
            let is_from_authority =
                matches!(issuer, Issuer::Acme(_)) && certificate.held.is_some() && !certificate.outdated;
            let needs_advice = certificate.advice.as_ref().is_none_or(|advice| advice.is_stale);
            let is_busy = certificate.inquiring || certificate.ordering;
            let has_room = under_way + self.plan.inquiries.len() < INQUIRIES_AT_ONCE;
            if is_from_authority && needs_advice && !is_busy && has_room {
                self.plan.inquiries.push(host.clone());
            }
        }
    }

    /// Returns whether to get a certificate now. If that is due later, the loop is woken then.
    fn is_due_or_wake(&mut self, renewal: &Renewal, certificate: &Certificate) -> bool {
        let mut wait = match renewal {
            Renewal::Now => None,
            Renewal::After(wait) | Renewal::HeldBack(wait) => Some(*wait),
            Renewal::NotPlanned => return false,
        };
        if let Some(setback) = &certificate.setback {
            let Some(retry_at) = setback.retry_at else { return false };
            wait = wait.max(retry_at.duration_since(self.pass.world.wall_time).try_into().ok());
        }
        let Some(wait) = wait else { return !certificate.ordering };
        // The wall clock may be set, and the monotonic one stands still in suspend, so each pass looks again.
        self.wake_at(self.pass.world.now + wait + Duration::from_millis(1));
        false
    }

    fn explain(&mut self, host: &str, certificate: &Certificate, has_expired: bool, error: Option<&str>) {
        let expired = if has_expired { certificate.held.as_ref() } else { None };
        let is_valid = certificate.held.is_some() && expired.is_none();
        match (error.filter(|_| !certificate.ordering), expired) {
            (Some(error), _) if is_valid => self.blame(
                host,
                None,
                Reason::RenewalFailed,
                &format!("{host} keeps its old certificate: {error}"),
                true,
            ),
            (Some(error), _) => self.blame(
                host,
                Some(State::Degraded),
                Reason::CertificateFailed,
                &format!("{host} has no valid certificate: {error}"),
                false,
            ),
            (None, Some(held))
                if !certificate.ordering
                    && !certificate.outdated
                    && matches!(self.plan.certificates[host].0, Issuer::Files { .. }) =>
            {
                self.blame(
                    host,
                    Some(State::Degraded),
                    Reason::CertificateFailed,
                    &format!("the certificate of {host} expired at {}", held.not_after),
                    false,
                );
            }
            (None, _) if !is_valid || certificate.outdated => {
                self.blame(host, None, Reason::OrderingCertificate, &format!("getting a certificate for {host}"), false)
            }
            (None, _) => {}
        }
    }
}
