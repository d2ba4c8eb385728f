//! Plans what lies between clients and apps: sockets, certificates, the edge and the tunnel.
//!
//! It runs after the apps' plans, and adds to an app's condition what keeps clients from it.

mod certificates;
mod edge;
mod renewal;
mod tunnel;

use std::collections::BTreeMap;
use std::time::Duration;

use reconciler_spec::{Signal, Tunnel};

pub use certificates::is_public;

use super::action::FrontWish;
use super::pass::Pass;
use super::routes::Claimed;
use super::{Action, AppPlan, Exit, FrontPlan, Process};
use crate::model::{Condition, Door, Event, Moment, Reason, Role, State, Table, Tag, Tally, doubling};

struct Planner<'pass, 'a> {
    pass: &'pass mut Pass<'a>,
    apps: &'pass mut BTreeMap<String, AppPlan>,
    claims: Vec<Claimed>,
    plan: FrontPlan,
}

pub fn plan(pass: &mut Pass, claims: Vec<Claimed>, apps: &mut BTreeMap<String, AppPlan>) -> (FrontPlan, Table) {
    let world = pass.world;
    let mut planner = Planner { pass, apps, claims, plan: FrontPlan::default() };
    let hosts = planner.survey_certificates();
    let is_known = world.desired.is_some() && !world.halting;
    let edge = planner.edge_wish(&hosts).filter(|_| is_known);
    let edge_is_settled = planner.plan_edge(edge.as_ref(), is_known);
    planner.plan.settled = planner.plan_tunnel(is_known) && edge_is_settled;
    planner.obtain_certificates(&hosts, is_known);
    planner.report_closed_doors();

    let Planner { pass, claims, mut plan, .. } = planner;
    let (node, front) = (pass.node(), &world.observed.front);
    let quick = if let Some(Tunnel::Quick(app)) = &node.tunnel { Some(app.clone()) } else { None };
    let tunnel_door = (node.tunnel.is_some() && quick.is_none()).then_some(Door::Tunnel);
    let doors = claims.iter().filter_map(|(site, _)| site.listen.map(Door::Own)).chain(tunnel_door);
    plan.wish = is_known.then(|| FrontWish { doors: doors.collect(), edge });
    let held = plan
        .certificates
        .iter()
        .filter_map(|(host, (_, certificate))| Some((host.clone(), certificate.held.as_ref()?.digest.clone())));
    let table = Table {
        sites: claims.into_iter().map(|(site, _)| site).collect(),
        certificates: held.filter(|_| front.https.is_some()).collect(),
        https_port: certificates::https_port(node, front),
        proof: (node.edge.is_some() || quick.is_some()).then(|| front.proof.clone()),
        has_tunnel: node.tunnel.is_some(),
        quick,
    };
    (plan, table)
}

impl<'a> Planner<'_, 'a> {
    fn wake_at(&mut self, moment: Moment) {
        self.plan.wake_at = Some(self.plan.wake_at.map_or(moment, |earlier| earlier.min(moment)));
    }

    /// Gives the reason to each app with a route on this host, unless it has a trouble of its own.
    fn blame(&mut self, host: &str, state: Option<State>, reason: Reason, message: &str, settled: bool) {
        for (site, _) in self.claims.iter().filter(|(site, _)| site.host == host) {
            overrule(self.apps.get_mut(&site.app), state, reason, message, settled);
        }
    }

    fn report_closed_doors(&mut self) {
        for (door, why) in &self.pass.world.observed.front.closed {
            match door {
                Door::Own(address) => {
                    self.blame(&address.to_string(), Some(State::Degraded), Reason::PortTaken, why, false)
                }
                _ => self.plan.errors.push(why.clone()),
            }
        }
    }

    /// The live processes of the edge or the tunnel, and whether one that is wanted may be started now.
    fn track(&mut self, role: &Role, wanted: Option<&str>) -> (Vec<&'a Process>, bool) {
        let world = self.pass.world;
        let (deaths, last) =
            wanted.and_then(|wanted| world.observed.front.deaths.get(wanted)).cloned().unwrap_or_default();
        let mut may_start = true;
        // One death is repaired at once. Only the next makes it an error.
        self.plan.errors.extend((deaths > 1).then_some(last));
        let (ended, live): (Vec<_>, Vec<_>) =
            self.pass.own_processes(role).into_iter().partition(|process| process.exit().is_some());
        for Process { tag, .. } in live.iter().filter(|process| process.frozen) {
            self.plan.actions.push(Action::Thaw(tag.clone()));
        }
        for process in ended {
            let tag = &process.tag;
            let missed = wanted == Some(&tag.fingerprint);
            let spaced = tag.id.started() + doubling(Duration::from_millis(250), deaths, Duration::from_secs(30));
            if missed && world.now < spaced {
                self.wake_at(spaced);
                may_start = false;
                continue;
            }
            self.plan.actions.push(Action::Forget(tag.clone()));
            if let Some(Exit::Failed(_, how)) = process.exit().filter(|_| missed) {
                let message = format!("the {role} {how}\n{}", self.pass.supply.last_output(tag)).trim_end().to_owned();
                let (reason, kind) = if *role == Role::Edge {
                    (Reason::EdgeFailed, "edge")
                } else {
                    (Reason::TunnelRestarted, "tunnel")
                };
                self.plan.events.push(Event::new(reason, &message).counted(Tally::Drift(kind)));
                self.plan.deaths.push((tag.fingerprint.clone(), message));
            }
        }
        (live, may_start)
    }

    /// On the way down, requests in flight need the way out until the apps have ended.
    fn apps_are_down(&self) -> bool {
        self.pass.world.halting && self.pass.world.observed.processes.values().all(|process| process.tag.app.is_empty())
    }

    fn stop(&mut self, process: &Process, timeout: Duration) {
        self.plan.actions.extend(process.is_running().then(|| Action::Stop {
            tag: process.tag.clone(),
            signal: Signal::Term,
            timeout,
        }));
    }

    fn new_tag(&mut self, role: Role, fingerprint: String, port: Option<u16>) -> Tag {
        Tag { id: self.pass.supply.new_id(), app: String::new(), role, fingerprint, port }
    }
}

fn overrule(app: Option<&mut AppPlan>, state: Option<State>, reason: Reason, message: &str, settled: bool) {
    let is_well = |condition: &&mut Condition| {
        condition.settled && matches!(condition.state, State::Running | State::Sleeping | State::Suspended)
    };
    if let Some(condition) = app.map(|app| &mut app.condition).filter(is_well) {
        *condition = Condition {
            state: state.unwrap_or(condition.state),
            reason: Some(reason),
            message: message.to_owned(),
            settled,
        };
    }
}
