//! Every decision, as one pure function of what is desired, observed and recorded.
//!
//! Nothing in this folder may touch the clock, files, processes or sockets. What a plan needs to
//! know beyond its [`World`] it asks of a [`Supply`].

mod action;
mod app;
mod difference;
mod front;
mod gateway;
mod guards;
mod job;
mod pass;
mod power;
mod request;
mod restart;
mod routes;
mod shortage;
#[cfg(test)]
mod tests;
mod world;

use std::collections::{BTreeMap, BTreeSet};

pub use action::{Action, AppPlan, DataTask, FrontPlan, GatewayPlan, JobPlan, Plan, ProbeOrder};
pub use front::is_public;
pub use guards::guards_differ;
pub use power::READING_AGE;
pub use request::{Request, grant};
pub use restart::{lone_death, plan_restart};
pub use shortage::{DiskPressure, Shortage};
pub use world::{
    Desired, EdgeState, Exit, Front, Health, Life, Link, Load, Observed, Process, Resolution, Supply, Traffic, Wanted,
    WantedJob, World,
};

pub fn plan(world: &World, supply: &mut dyn Supply) -> Plan {
    let mut pass = pass::Pass::new(world, supply);
    let mut apps: BTreeMap<_, _> =
        app_names(world).into_iter().map(|name| (name.to_owned(), app::plan(&mut pass, name))).collect();
    let jobs = job::plan_all(&mut pass, &apps);
    let gateway = gateway::plan(&mut pass);
    let claims = routes::claims(world, pass.node(), &apps);
    let (front, mut table) = front::plan(&mut pass, claims, &mut apps);
    guards::narrow(world, &pass.node().domain, &apps, &front, &mut table.sites);
    // With nothing known, whatever a running gateway serves is the best there is.
    let table = (world.desired.is_some() || !apps.is_empty()).then_some(table);
    Plan { apps, jobs, gateway, table, front }
}

fn app_names<'a>(world: &World<'a>) -> BTreeSet<&'a str> {
    let mut names: BTreeSet<_> = world.records.keys().map(String::as_str).collect();
    if world.desired.is_some() || world.halting {
        let tags = world.observed.processes.values().map(|process| &process.tag);
        names.extend(tags.filter(|tag| !tag.app.is_empty()).map(|tag| tag.app.as_str()));
    }
    if let Some(desired) = world.desired {
        names.extend(desired.apps.keys().chain(world.observed.releases.keys()).map(String::as_str));
    }
    names.retain(|name| !crate::model::is_job_key(name));
    names
}
