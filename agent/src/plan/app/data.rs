//! Decides when an app's data is moved, and pauses the app for it.
//!
//! A file that an instance has open cannot be moved or copied safely. So the gateway holds requests, the instances
//! stop, and a helper moves the data. Both releases of a deploy get the links, so the old one finds the same data if
//! the deploy fails or is rolled back.

use std::sync::Arc;

use super::{Planner, Wait, backoff};
use crate::model::{
    DataRequest, Event, ExtraLinks, MoveFailure, Reason, Role, Tag, Target, is_covered, outermost, shared_paths,
};
use crate::plan::{Action, DataTask, Exit, Process};

/// The fingerprints of tasks that belong to no deploy. That of any other is the release that is being deployed.
const REQUEST: &str = "request";
const RESUME: &str = "resume";
/// A deploy needs one task, and a second if the app runs again during a hook. More than this means that they fail.
const MAX_TASKS_PER_ATTEMPT: u32 = 8;

/// A move that is due or under way.
pub(super) struct DataMove {
    /// No instance of the app may run.
    pub pauses: bool,
    pub wait: Wait,
}

impl Planner<'_, '_> {
    pub(super) fn move_data(&mut self) {
        if let Some(process) = self.processes.iter().copied().find(|process| process.tag.role.is_data_task()) {
            return self.track_data_task(process);
        }
        let Some(task) = self.next_data_task() else {
            self.record.move_failure = None;
            return;
        };
        let pauses = !matches!(task, DataTask::Relink { live: None, .. });
        let is_unfinished = self.has_unfinished_move();
        if let Some(failure) = self.record.move_failure.clone()
            && !self.reached(failure.retry_at)
        {
            return self.wait_for_data(pauses, Reason::DataMoveFailed, failure.message);
        }
        // The app goes on serving until its jobs and hooks have ended, as those may take long.
        if pauses && let Some(user) = self.other_user_of_data() {
            let message = format!("its data is moved once {user} has ended");
            return self.wait_for_data(is_unfinished, Reason::MovingData, message);
        }
        self.wait_for_data(pauses, Reason::MovingData, describe(pauses));
        let has_instances = self.processes.iter().any(|process| process.tag.role.is_instance());
        let must_wait = self.pass.world.halting || (pauses && has_instances);
        if !must_wait {
            self.start_data_task(task, pauses);
        }
    }

    pub(super) fn is_paused(&self) -> bool {
        self.data_move.as_ref().is_some_and(|data_move| data_move.pauses)
    }

    /// A task may take files out of an old release, also of another app, so no release is deleted meanwhile.
    pub(super) fn is_any_data_moving(&self) -> bool {
        self.data_move.is_some() || self.pass.is_moving_data()
    }

    /// Whether a task of this app is running, or has left its work half done.
    pub(super) fn is_data_in_motion(&self) -> bool {
        self.has_unfinished_move() || self.processes.iter().any(|process| process.tag.role == Role::MoveData)
    }

    fn has_unfinished_move(&self) -> bool {
        self.pass.world.observed.unfinished_moves.contains(self.name)
    }

    fn wait_for_data(&mut self, pauses: bool, reason: Reason, message: String) {
        self.data_move = Some(DataMove { pauses, wait: (reason, message) });
    }

    /// Names a hook, job or backup of the app that is running.
    fn other_user_of_data(&self) -> Option<String> {
        if let Some(hook) = self.processes.iter().find(|process| process.tag.role.is_hook()) {
            return Some(format!("the {}", hook.tag.role));
        }
        self.pass.running_job_of(self.name).map(str::to_owned)
    }

    /// A task is never stopped, not even by `down`, as the app could not run until it had finished anyway.
    fn track_data_task(&mut self, process: &Process) {
        let tag = &process.tag;
        let pauses = tag.role == Role::MoveData;
        self.wait_for_data(pauses, Reason::MovingData, describe(pauses));
        let Some(exit) = process.exit() else {
            self.actions.extend(process.frozen.then(|| Action::Thaw(tag.clone())));
            return;
        };
        self.actions.push(Action::Forget(tag.clone()));
        match exit {
            Exit::Done => self.account_for_move(tag),
            Exit::Unseen => self.delay_next_task("the move of its data was interrupted".to_owned()),
            Exit::Failed(_, cause) => self.account_for_failed_move(tag, cause),
        }
    }

    fn account_for_move(&mut self, tag: &Tag) {
        self.record.move_failure = None;
        let request = self.record.data_request.take_if(|_| tag.fingerprint == REQUEST);
        let message = match request {
            Some(DataRequest::Move { from, .. }) => format!("{from} is moved into its shared folder"),
            Some(DataRequest::Remove { path }) => format!(
                "what it no longer shares at {path} is unlinked, and is among its rescued files until `data remove`"
            ),
            None if tag.role == Role::MoveData => "its data is moved into its shared folder".to_owned(),
            None => return,
        };
        self.events.push(Event::new(Reason::DataMoved, message));
    }

    fn account_for_failed_move(&mut self, tag: &Tag, cause: &str) {
        let message = format!("cannot move its data: {cause}");
        if self.attempted().is_some_and(|target| target.release == tag.fingerprint) {
            self.fail_attempt_until_asked(Reason::DataMoveFailed, message.clone());
        } else {
            self.record.data_request.take_if(|_| tag.fingerprint == REQUEST);
            self.events.push(Event::new(Reason::DataMoveFailed, &message));
        }
        self.delay_next_task(message);
    }

    fn delay_next_task(&mut self, message: String) {
        let count = self.record.move_failure.as_ref().map_or(0, |failure| failure.count).saturating_add(1);
        let retry_at = self.now + backoff::before_restart(count);
        self.record.move_failure = Some(MoveFailure { message, count, retry_at });
    }

    fn next_data_task(&mut self) -> Option<DataTask> {
        if self.has_unfinished_move() {
            return Some(DataTask::Resume);
        }
        if let Some(request) = self.record.data_request.clone() {
            let wanted = self.wanted.map(|wanted| wanted.spec.clone());
            let spec = self.active().map(|active| active.spec.clone()).or(wanted)?;
            return Some(DataTask::Request { request, spec });
        }
        let next = self.attempted().filter(|target| self.is_about_to_run(target))?;
        let live = self.record.last_run()?.target.clone();
        let task = self.relink_for(&live, &next)?;
        if let Some(message) = self.obstacle_to_relinking(&task) {
            self.fail_attempt_until_asked(Reason::DataMoveFailed, message);
            return None;
        }
        Some(task)
    }

    /// Whether the target's hook or its instances are what comes next.
    fn is_about_to_run(&self, target: &Target) -> bool {
        !target.is_scaled_to_zero()
            && self.has_release(target)
            && !self.processes.iter().any(|process| process.tag.role == Role::Before)
            && self.unmet_need(target).is_none()
    }

    /// Returns what it takes for both releases to see the same data, or `None` if they do.
    fn relink_for(&mut self, live: &Arc<Target>, next: &Arc<Target>) -> Option<DataTask> {
        if live.release == next.release {
            return None;
        }
        let live_links = self.pass.supply.links(live);
        self.record.replaces_links |= !live_links.replaced.is_empty();
        // Once the new instances have been started, only a link that the old ones replace meanwhile is news.
        if live_links.replaced.is_empty() && self.processes.iter().any(|process| next.asks_for(&process.tag)) {
            return None;
        }
        let next_links = self.pass.supply.links(next);
        let shared = shared_paths(&next.spec.shared);

        let mut to_move = outermost([shared.clone(), live_links.replaced.clone()].concat());
        to_move.retain(|path| !is_covered(path, &live_links.linked));
        if !self.is_complete(&live.release) {
            to_move.clear();
        }

        // A rollback takes the code back, and never the data. A commit that shares less keeps the rest in reach.
        let in_use = [live_links.linked, live_links.replaced].concat();
        let is_rollback = self.record.attempt.as_ref().is_some_and(|attempt| attempt.restores.is_some());
        let mut whole = outermost(if is_rollback { [shared.clone(), in_use.clone()].concat() } else { shared.clone() });
        whole.retain(|path| !is_covered(path, &next_links.linked));

        let connected = [next_links.linked, next_links.merged, whole.clone()].concat();
        let live_shared = shared_paths(&live.spec.shared);
        let mut merged = outermost([in_use, live_links.merged].concat());
        merged.retain(|path| !is_covered(path, &connected) && !is_covered(path, &next.spec.shared.discard));
        merged.retain(|path| live_shared.contains(path) || self.pass.supply.has_shared_data(self.name, path, &shared));

        let links = ExtraLinks { whole, merged };
        if to_move.is_empty() && links.is_empty() {
            return None;
        }
        let live = (!to_move.is_empty()).then(|| (live.clone(), to_move));
        Some(DataTask::Relink { live, next: next.clone(), links })
    }

    fn obstacle_to_relinking(&self, task: &DataTask) -> Option<String> {
        if self.record.attempt.as_ref()?.data_tasks >= MAX_TASKS_PER_ATTEMPT {
            return Some(format!("its data is still not in place after {MAX_TASKS_PER_ATTEMPT} tries"));
        }
        let DataTask::Relink { live: Some((live, paths)), next, .. } = task else { return None };
        // If the deploy then failed, the old user could no longer write to its data.
        if live.spec.user.is_some() && live.spec.user != next.spec.user {
            let paths = paths.join(", ");
            return Some(format!("cannot move {paths} while `user` changes too; push the change of `shared` first"));
        }
        None
    }

    fn start_data_task(&mut self, task: DataTask, pauses: bool) {
        let fingerprint = match &task {
            DataTask::Resume => RESUME.to_owned(),
            DataTask::Request { .. } => REQUEST.to_owned(),
            DataTask::Relink { next, .. } => {
                if let Some(attempt) = &mut self.record.attempt {
                    attempt.data_tasks += 1;
                    attempt.exclusive |= pauses;
                }
                next.release.clone()
            }
        };
        let role = if pauses { Role::MoveData } else { Role::LinkData };
        let tag = Tag { id: self.pass.supply.new_id(), app: self.name.to_owned(), role, fingerprint, port: None };
        self.actions.push(Action::MoveData { tag, task });
    }
}

fn describe(pauses: bool) -> String {
    if pauses { "moving its data, while requests are held" } else { "linking its data into the new release" }.to_owned()
}
