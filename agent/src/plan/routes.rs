//! The sites that follow from the apps' plans.

use std::collections::BTreeMap;

use reconciler_spec::{Node, Route, Tls};

use super::{AppPlan, World};
use crate::model::{Backend, DASHBOARD, Files, Site};

/// When a route moves between apps both claim it for a while. The greater claim is served.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    /// Git gives it to an app that has never been deployed.
    Awaited,
    /// A deployment serves it, and git no longer asks for that.
    Lingering,
    Current,
}

/// A site, with what else its route says.
pub type Claimed = (Site, Entrance);

/// What the gateway need not know of a route.
pub struct Entrance {
    pub tls: Tls,
    pub nginx: Option<String>,
    pub caddy: Option<String>,
}

pub fn claims(world: &World, node: &Node, apps: &BTreeMap<String, AppPlan>) -> Vec<Claimed> {
    let mut places = BTreeMap::new();
    for (name, plan) in apps {
        let wanted = world.desired.and_then(|desired| desired.apps.get(name)).map(|wanted| &wanted.spec);
        let active = plan.record.as_ref().and_then(|record| record.active_target());
        let Some(spec) = active.map(|target| &target.spec).or(wanted) else { continue };
        for route in &spec.routes {
            let is_same_place =
                |other: &Route| (&other.host, other.listen, &other.path) == (&route.host, route.listen, &route.path);
            let claim = match (active, wanted) {
                (None, _) => Claim::Awaited,
                (Some(_), Some(wanted)) if wanted.routes.iter().any(is_same_place) => Claim::Current,
                (Some(_), _) => Claim::Lingering,
            };
            let claimant = (claim, name, plan, spec.sleep, active, route);
            let holder = places.entry((route.full_host(&node.domain), route.path.as_str())).or_insert(claimant);
            if claim > holder.0 {
                *holder = claimant;
            }
        }
    }
    let claimed = places.into_iter().map(|((host, _), (_, name, plan, sleep, active, route))| {
        let site = Site {
            hold_timeout: route.hold_timeout + plan.longer_hold,
            sleep,
            pages: active.filter(|_| !route.rules.errors.is_empty()).map(|active| Files::error_pages_of(active)),
            ..site(name, host, route, plan.backend.clone())
        };
        (site, entrance(route))
    });
    let mut claimed: Vec<_> = claimed.collect();
    if let Some(route) = &node.dashboard.route {
        let host = route.full_host(&node.domain);
        // An old deployment may still have a route there.
        claimed.retain(|(site, _)| site.host != host);
        claimed.push((site(DASHBOARD, host, route, Backend::Agent), entrance(route)));
    }
    claimed
}

fn site(app: &str, host: String, route: &Route, backend: Backend) -> Site {
    Site {
        app: app.to_owned(),
        host,
        listen: route.listen,
        path: route.path.clone(),
        split_from: None,
        secure: false,
        hold_timeout: route.hold_timeout,
        sleep: None,
        rules: route.rules.clone(),
        pages: None,
        backend,
    }
}

fn entrance(route: &Route) -> Entrance {
    Entrance { tls: route.tls.clone(), nginx: route.nginx.clone(), caddy: route.caddy.clone() }
}
