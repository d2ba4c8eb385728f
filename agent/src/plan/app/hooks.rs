//! Runs each hook once for each new release, and never two `before` hooks at a time.

use std::sync::Arc;

use super::{Planner, Wait};
use crate::model::{Event, Reason, Role, Tag, Target};
use crate::plan::{Action, Exit, Process, Resolution};

impl<'a> Planner<'_, 'a> {
    fn hooks(&self, role: Role) -> Vec<&'a Process> {
        self.processes.iter().copied().filter(|process| process.tag.role == role).collect()
    }

    fn is_new(&self, target: &Target) -> bool {
        self.record
            .history
            .iter()
            .all(|deployment| deployment.target.release != target.release || deployment.target.is_scaled_to_zero())
            && !target.is_scaled_to_zero()
    }

    /// Comes before the attempt is dropped, so that the hook does not run again by itself after a `start`.
    pub(super) fn interrupt_hook_when_down(&mut self) {
        let release = self.attempted().map(|target| target.release.clone());
        let is_attempts =
            |hook: &&Process| hook.exit() != Some(&Exit::Done) && Some(&hook.tag.fingerprint) == release.as_ref();
        if let Some(hook) =
            self.hooks(Role::Before).into_iter().find(is_attempts).filter(|_| self.is_down() && !self.removed)
        {
            let message =
                self.with_output("the before-hook was interrupted, as the app was taken down".to_owned(), &hook.tag);
            self.fail_attempt_until_asked(Reason::HookInterrupted, message);
        }
    }

    pub(super) fn track_hooks(&mut self) {
        self.hooks(Role::Before).into_iter().for_each(|hook| self.track_before(hook));
        self.hooks(Role::After).into_iter().for_each(|hook| self.track_after(hook));
        // The traffic is known once the gateway routes to the deployment.
        if let Some(number) = self.record.hooks.after_due.filter(|_| self.pass.world.observed.traffic.is_some()) {
            match self.active().filter(|_| self.record.active == Some(number)) {
                Some(target) if !self.is_down() && self.has_release(&target) && !self.is_data_in_motion() => {
                    self.run_hook(Role::After, &target)
                }
                Some(_) => {}
                None => self.record.hooks.after_due = None,
            }
        }
    }

    fn track_before(&mut self, hook: &Process) {
        let tag = &hook.tag;
        let attempted = self.attempted();
        // A power cut may have taken the record of the attempt, and git has yet to be asked.
        if attempted.is_none() && !self.is_down() && self.record.failure.is_none() && self.is_undecided() {
            return;
        }
        let awaited = attempted.is_some_and(|target| target.release == tag.fingerprint);
        let was_stopped = self.record.hooks.stopped == Some(tag.id);
        let (reason, message) = match hook.exit() {
            None if hook.is_running() && (was_stopped || !awaited) => {
                if !was_stopped && !self.is_down() {
                    let message =
                        format!("the before-hook of release {:.8} is stopped, as its deploy is off", tag.fingerprint);
                    self.events.push(Event::new(Reason::HookInterrupted, message));
                }
                self.record.hooks.stopped = Some(tag.id);
                return self.stop_hook(tag);
            }
            None => return self.actions.extend(hook.frozen.then(|| Action::Thaw(tag.clone()))),
            Some(Exit::Done) => {
                self.record.hooks.passed = Some(tag.fingerprint.clone());
                return self.actions.push(Action::Forget(tag.clone()));
            }
            Some(exit) => failure(exit, tag),
        };
        self.actions.push(Action::Forget(tag.clone()));
        if awaited && !was_stopped {
            let message = self.with_output(message, tag);
            self.fail_attempt_until_asked(reason, message);
        }
    }

    fn is_undecided(&self) -> bool {
        self.wanted.is_none_or(|wanted| matches!(wanted.resolution, Resolution::Pending))
    }

    fn track_after(&mut self, hook: &Process) {
        let tag = &hook.tag;
        if self.record.active_target().is_some_and(|active| active.release == tag.fingerprint) {
            self.record.hooks.after_due = None;
        }
        match hook.exit() {
            None if hook.is_running() && self.is_down() => self.stop_hook(tag),
            None => self.actions.extend(hook.frozen.then(|| Action::Thaw(tag.clone()))),
            Some(exit) => {
                self.actions.push(Action::Forget(tag.clone()));
                if *exit != Exit::Done {
                    let (reason, message) = failure(exit, tag);
                    let message = self.with_output(message, tag);
                    self.events.push(Event::new(reason, &message));
                    self.record.hooks.after_failure = Some((tag.fingerprint.clone(), reason, message));
                }
            }
        }
    }

    /// What the attempt has to wait for before its instances are due, if anything.
    pub(super) fn await_before_hook(&mut self, target: &Arc<Target>) -> Option<Wait> {
        let due = target.recipe.before.is_some()
            && self.is_new(target)
            && self.record.hooks.passed.as_ref() != Some(&target.release);
        let message = match self.hooks(Role::Before).into_iter().find(|hook| hook.exit().is_none()) {
            Some(hook) if hook.tag.fingerprint != target.release || !hook.is_running() => {
                due.then_some("waiting for an earlier before-hook to end")?
            }
            Some(_) => "running the before-hook",
            None if !due => return None,
            None => {
                if let Some(wait) = self.unmet_need(target) {
                    return Some(wait);
                }
                self.run_hook(Role::Before, target);
                "running the before-hook"
            }
        };
        Some((Reason::RunningHook, message.to_owned()))
    }

    /// To be called before the target enters the history.
    pub(super) fn owe_after_hook(&mut self, target: &Target, deployment: u64) {
        if self.is_new(target) {
            self.record.hooks.after_due = target.spec.hooks.after.as_ref().map(|_| deployment);
        }
    }

    fn run_hook(&mut self, role: Role, target: &Arc<Target>) {
        let (id, app) = (self.pass.supply.new_id(), self.name.to_owned());
        let tag = Tag { id, app, role, fingerprint: target.release.clone(), port: None };
        self.actions.push(Action::RunHook { tag, target: target.clone() });
    }

    fn stop_hook(&mut self, tag: &Tag) {
        let timeout = reconciler_spec::Stop::default().timeout;
        self.actions.push(Action::Stop { tag: tag.clone(), signal: reconciler_spec::Signal::Term, timeout });
    }
}

fn failure(exit: &Exit, tag: &Tag) -> Wait {
    match exit {
        Exit::Failed(Reason::ProcessExited, how) => (Reason::HookFailed, format!("the {} {how}", tag.role)),
        Exit::Failed(reason, message) => (*reason, message.clone()),
        Exit::Done | Exit::Unseen => {
            (Reason::HookInterrupted, format!("the {} was interrupted, and may have done part of its work", tag.role))
        }
    }
}
