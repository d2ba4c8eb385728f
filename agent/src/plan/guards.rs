//! Puts whatever narrows access into force at once, whichever deployment serves.
//!
//! The table's sites come from the deployments that serve. A request must pass their guards, since their code may rely
//! on those. It must also pass the guards of each commit since git's deployment last served, so that no failed build,
//! hold, wave or rollback delays a guard or undoes it.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use reconciler_spec::{App, Network, RateLimit, Route, Rules};

use super::{AppPlan, FrontPlan, Wanted, World};
use crate::model::{DASHBOARD, Record, Site};

/// The guards of this many commits are remembered while none of them is deployed.
const MAX_GUARDED_COMMITS: usize = 32;
/// No client can send this name, as a colon ends it.
const NO_USER: &str = ":";

/// Keeps the record's list of guarded routes up to date with what git asks for.
pub fn remember(record: &mut Record, wanted: Option<&Wanted>) {
    let Some(wanted) = wanted else { return };
    let serves = record.active_target().zip(wanted.target()).is_some_and(|(active, target)| active.same_as(target));
    let routes = &wanted.spec.routes;
    let is_guarded = routes.iter().any(|route| has_guard(&route.rules));
    if serves || record.active.is_none() {
        record.guarded_routes.retain(|known| known == routes);
    }
    if is_guarded && record.guarded_routes.last() != Some(routes) {
        record.guarded_routes.retain(|known| known != routes);
        record.guarded_routes.push(routes.clone());
    }
    if record.guarded_routes.len() > MAX_GUARDED_COMMITS {
        record.guarded_routes.remove(1);
    }
}

/// Returns whether access to the app is narrower than git's spec has it, or than the deployment that serves has it.
pub fn guards_differ(record: &Record, wanted: &App) -> bool {
    let guards = |routes: &[Route]| -> Vec<_> {
        let guarded = routes.iter().filter(|route| has_guard(&route.rules));
        let gist = |route: &Route| {
            let Rules { allow, basic_auth, rate_limit, .. } = route.rules.clone();
            (route.host.clone(), route.listen, route.path.clone(), allow, basic_auth, rate_limit)
        };
        guarded.map(gist).collect()
    };
    let active = record.active_target().map(|active| &active.spec.routes);
    let has_lost_a_route = active.is_some_and(|routes| routes.len() > wanted.routes.len());
    has_lost_a_route
        || active.into_iter().chain(&record.guarded_routes).any(|routes| guards(routes) != guards(&wanted.routes))
}

fn has_guard(rules: &Rules) -> bool {
    !rules.allow.is_empty() || !rules.basic_auth.is_empty() || rules.rate_limit.is_some()
}

/// A route, with the host that clients ask for.
#[derive(Clone)]
struct Placed<'a> {
    host: String,
    route: &'a Route,
}

pub fn narrow(world: &World, domain: &str, apps: &BTreeMap<String, AppPlan>, front: &FrontPlan, sites: &mut Vec<Site>) {
    let Some(desired) = world.desired else { return };
    let place = |routes| placed(routes, domain);
    for (name, wanted) in &desired.apps {
        let Some(record) = apps.get(name).and_then(|plan| plan.record.as_ref()) else { continue };
        let served = record.active_target().map_or(&[][..], |active| &active.spec.routes);
        let asked = wanted.spec.routes.as_slice();
        if served == asked && record.guarded_routes.iter().all(|routes| routes == asked) {
            continue;
        }
        for routes in &record.guarded_routes {
            apply_guards(name, &place(served), &place(routes), front, sites);
        }
        let asked = place(asked);
        let all_asked: Vec<_> = desired.apps.values().flat_map(|wanted| place(&wanted.spec.routes)).collect();
        // A place that the app gives up may fall under another app's guard.
        for site in sites.iter_mut().filter(|site| site.app == *name) {
            if route_for(&asked, &site.host, &site.path).is_none()
                && let Some(heir) = route_for(&all_asked, &site.host, &site.path)
            {
                guard_site(site, heir.route, front);
            }
        }
        close_removed(name, &place(served), &asked, &all_asked, sites);
    }
}

fn placed<'a>(routes: &'a [Route], domain: &str) -> Vec<Placed<'a>> {
    routes.iter().map(|route| Placed { host: route.full_host(domain), route }).collect()
}

/// Adds the guards of one commit's routes of an app to the sites that answer in their places.
fn apply_guards(app: &str, served: &[Placed], routes: &[Placed], front: &FrontPlan, sites: &mut Vec<Site>) {
    // Where a commit moves the app, and each of the new places has a guard, the old places get one too.
    let new_routes = routes.iter().filter(|new| route_for(served, &new.host, &new.route.path).is_none());
    let new_routes: Vec<&Placed> = new_routes.filter(|new| new.route.rules.redirect.is_none()).collect();
    let is_moved_behind_guards = new_routes.iter().all(|new| has_guard(&new.route.rules));
    let successor = new_routes.first().filter(|_| is_moved_behind_guards).map(|new| new.route);

    let mut routes = routes.to_vec();
    routes.extend(on_former_hosts(app, &routes, sites));
    for placed in &routes {
        split_site(placed, sites, |site| site.app == app || has_guard(&placed.route.rules));
    }
    for site in sites.iter_mut().filter(|site| site.app != DASHBOARD) {
        let route = match route_for(&routes, &site.host, &site.path) {
            found if site.app == app => found.map(|placed| placed.route).or(successor),
            // Another app may have paths of its own below this one's, and their guards are its own matter.
            Some(placed) if placed.host == site.host && placed.route.path == site.path => Some(placed.route),
            _ => None,
        };
        if let Some(route) = route {
            guard_site(site, route, front);
        }
    }
}

fn guard_site(site: &mut Site, route: &Route, front: &FrontPlan) {
    add_guards(&mut site.rules, &route.rules);
    // A password is not sent in the clear to a host that is to have a certificate.
    site.secure |= !site.rules.basic_auth.is_empty() && front.certificates.contains_key(&site.host);
}

/// A commit that moves an app to a new host leaves the old one serving until it is deployed. Returns the new host's
/// routes as if they were on each of the old.
fn on_former_hosts<'a>(app: &str, routes: &[Placed<'a>], sites: &[Site]) -> Vec<Placed<'a>> {
    let own_hosts: Vec<&String> = sites.iter().filter(|site| site.app == app).map(|site| &site.host).collect();
    let is_new = |placed: &&Placed| !own_hosts.contains(&&placed.host) && placed.route.rules.redirect.is_none();
    let Some(new_host) = routes.iter().find(is_new).map(|placed| &placed.host) else { return Vec::new() };
    let mut copies = Vec::new();
    for host in own_hosts.into_iter().filter(|host| routes.iter().all(|placed| !covers_host(&placed.host, host))) {
        let on_new_host = routes.iter().filter(|placed| placed.host == *new_host);
        copies.extend(on_new_host.map(|placed| Placed { host: host.clone(), route: placed.route }));
    }
    copies
}

/// Closes the sites of routes that git has removed. One that is moved, or that another route takes over, stays open.
fn close_removed(app: &str, served: &[Placed], asked: &[Placed], all_asked: &[Placed], sites: &mut Vec<Site>) {
    let removed = served.iter().filter(|old| route_for(all_asked, &old.host, &old.route.path).is_none());
    let removed: Vec<&Placed> = removed.collect();
    if removed.is_empty() {
        return;
    }
    if let Some(new) = asked.iter().find(|new| route_for(served, &new.host, &new.route.path).is_none()) {
        // A port that moves to loopback is closed to other machines, and goes on answering this one.
        if new.route.listen.is_some_and(|address| address.ip().is_loopback()) {
            let loopback =
                [Network::around(Ipv4Addr::LOCALHOST.into(), 8), Network::around(Ipv6Addr::LOCALHOST.into(), 128)];
            for site in sites.iter_mut().filter(|site| site.app == app && site.listen.is_some()) {
                if removed.iter().any(|old| old.host == site.host) {
                    site.rules.allow = common_networks(&site.rules.allow, &loopback);
                }
            }
        }
        return;
    }
    for placed in asked {
        split_site(placed, sites, |site| site.app == app);
    }
    for site in sites.iter_mut().filter(|site| site.app == app) {
        if route_for(all_asked, &site.host, &site.path).is_none() {
            site.rules.allow = nobody();
        }
    }
}

/// Gives a route's place a site of its own, which answers as the site that covers that place now.
fn split_site(placed: &Placed, sites: &mut Vec<Site>, may_split: impl Fn(&Site) -> bool) {
    let has_host = sites.iter().any(|site| site.host == placed.host);
    let is_on_host =
        |site: &&Site| if has_host { site.host == placed.host } else { covers_host(&site.host, &placed.host) };
    let covering = sites.iter().filter(is_on_host).filter(|site| covers_path(&site.path, &placed.route.path));
    let Some(covering) = covering.max_by_key(|site| site.path.len()).filter(|site| may_split(site)).cloned() else {
        return;
    };
    // A host that has a site of its own no longer falls under the wildcard, so it gets all of the wildcard's.
    if !has_host {
        let copies = sites.iter().filter(is_on_host).map(|site| Site { host: placed.host.clone(), ..site.clone() });
        sites.extend(copies.collect::<Vec<_>>());
    }
    if covering.path != placed.route.path {
        let split_from = covering.split_from.clone().or(Some(covering.path.clone()));
        sites.push(Site { host: placed.host.clone(), path: placed.route.path.clone(), split_from, ..covering });
    }
}

/// Returns the route that the gateway would choose for a request to this host and path.
fn route_for<'r, 'a>(routes: &'r [Placed<'a>], host: &str, path: &str) -> Option<&'r Placed<'a>> {
    let has_host = routes.iter().any(|placed| placed.host == host);
    let on_host =
        routes.iter().filter(|placed| if has_host { placed.host == host } else { covers_host(&placed.host, host) });
    on_host.filter(|placed| covers_path(&placed.route.path, path)).max_by_key(|placed| placed.route.path.len())
}

fn covers_host(pattern: &str, host: &str) -> bool {
    pattern == host
        || pattern.strip_prefix("*.").is_some_and(|rest| host.split_once('.').is_some_and(|(_, own)| own == rest))
}

fn covers_path(prefix: &str, path: &str) -> bool {
    path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Leaves only those whom both sets of rules let in. Passwords are taken from the newer.
fn add_guards(rules: &mut Rules, newer: &Rules) {
    rules.allow = common_networks(&rules.allow, &newer.allow);
    if let Some(any_hash) = newer.basic_auth.values().next() {
        let mut users = newer.basic_auth.clone();
        if !rules.basic_auth.is_empty() {
            users.retain(|name, _| rules.basic_auth.contains_key(name));
        }
        if users.is_empty() {
            users.insert(NO_USER.to_owned(), any_hash.clone());
        }
        rules.basic_auth = users;
    }
    if let Some(limit) = &newer.rate_limit {
        rules.rate_limit = Some(rules.rate_limit.as_ref().map_or(limit.clone(), |current| stricter(current, limit)));
    }
}

/// An empty list stands for every address.
fn common_networks(one: &[Network], other: &[Network]) -> Vec<Network> {
    if one.is_empty() || one == other {
        return other.to_vec();
    }
    if other.is_empty() {
        return one.to_vec();
    }
    let mut common = Vec::new();
    for network in one.iter().flat_map(|one| other.iter().filter_map(|other| one.intersection(*other))) {
        if !common.contains(&network) {
            common.push(network);
        }
    }
    if common.is_empty() { nobody() } else { common }
}

/// No client has the unspecified address.
fn nobody() -> Vec<Network> {
    vec![Network::around(Ipv4Addr::UNSPECIFIED.into(), 32)]
}

/// Returns a limit that lets through no more than either. Clients are told apart as they are now.
fn stricter(current: &RateLimit, newer: &RateLimit) -> RateLimit {
    let mut limit = current.clone();
    limit.interval = limit.interval.max(newer.interval);
    limit.burst = limit.burst.min(newer.burst);
    limit.except.retain(|network| newer.except.contains(network));
    // An empty list stands for every method.
    if newer.methods.is_empty() {
        limit.methods.clear();
    } else if !limit.methods.is_empty() {
        limit.methods.extend(newer.methods.iter().filter(|method| !current.methods.contains(method)).cloned());
    }
    limit
}
