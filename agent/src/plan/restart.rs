//! The plan for one app alone, where all that it takes is to start an instance again.
//!
//! A whole plan takes time in proportion to the node's apps, and requests are held meanwhile. This one is the same
//! app's part of it, made ahead. It is never the last word: a whole plan always follows.

use super::pass::Pass;
use super::{Action, AppPlan, Observed, Supply, World, app};
use crate::model::{Instance, Reason, Record};

/// The app of the only process that has ended, if that was an instance.
pub fn lone_death(observed: &Observed) -> Option<&str> {
    let mut ended = observed.processes.values().filter(|process| process.exit().is_some());
    let tag = &ended.next()?.tag;
    (tag.role.is_instance() && ended.next().is_none()).then_some(&tag.app)
}

/// `None` where more may change than the app's instances, and with them the backend of its sites.
pub fn plan_restart(world: &World, supply: &mut dyn Supply, name: &str) -> Option<AppPlan> {
    let is_steady = |record: &Record| {
        record.active.is_some() && record.attempt.is_none() && !record.instances.iter().any(Instance::is_retiring)
    };
    let before = world.records.get(name).filter(|record| is_steady(record))?;
    let plan = app::plan(&mut Pass::new(world, supply), name);
    let stays = plan.record.as_ref().is_some_and(|after| is_steady(after) && after.active == before.active);
    let only_restarts = plan.actions.iter().all(|action| matches!(action, Action::Forget(_) | Action::Start { .. }));
    // A stranger on the dead instance's port must be out of the table without delay.
    let port_is_dead = plan.events.iter().all(|event| event.reason != Reason::PortTaken);
    (stays && only_restarts && port_is_dead && !plan.moves_data).then_some(plan)
}
