//! Follows a job's process to its end.

use std::time::Duration;

use jiff::Timestamp;
use reconciler_spec::Signal;

use super::Planner;
use crate::model::{End, EnvFileStep, Event, Reason, Run, Tally, Work};
use crate::plan::app::backoff;
use crate::plan::{Action, Exit, Process};

const STOP_TIMEOUT: Duration = Duration::from_secs(10);
/// Bounds the tries of a download that keeps being killed, as for lack of memory.
const MAX_DOWNLOADS: u32 = 5;
/// As a shell reports a TERM.
const INTERRUPTED: i32 = 143;

impl Planner<'_, '_> {
    pub(super) fn track(&mut self) {
        let world = self.pass.world;
        // A process registers itself before it runs anything, so one that left no trace never began.
        for run in &mut self.record.runs {
            run.tries -= u32::from(run.process.take_if(|id| !world.observed.processes.contains_key(id)).is_some());
        }
        for process in self.processes.clone() {
            if process.tag.run().is_some_and(|(number, _)| number == Run::CHECK) {
                self.track_check(process);
                continue;
            }
            let (tag, index) = (process.tag.clone(), self.run_of(process));
            // Half a restore is worse than a whole one.
            let may_stop =
                |run: &Run| run.work != Work::Replace && (run.cancelled || world.halting || self.is_removed());
            match process.exit() {
                Some(exit) => {
                    index.into_iter().for_each(|index| self.account_for(index, process, exit));
                    self.plan.actions.push(Action::Forget(tag));
                }
                None if process.is_running() && index.is_none_or(|index| may_stop(&self.record.runs[index])) => {
                    self.plan.actions.push(Action::Stop { tag, signal: Signal::Term, timeout: STOP_TIMEOUT });
                }
                None => self.plan.actions.extend(process.frozen.then_some(Action::Thaw(tag))),
            }
        }
        while let Some(index) =
            self.record.runs.iter().position(|run| run.cancelled && run.process.is_none() && run.end.is_none())
        {
            self.end(index, (INTERRUPTED, world.wall_time), Some((Reason::Cancelled, "was cancelled".to_owned())));
        }
    }

    /// `None` where its end has been accounted for.
    fn run_of(&mut self, process: &Process) -> Option<usize> {
        let (number, _) = process.tag.run()?;
        // The record of its start was lost. It may have been the one that is due, which must not run twice.
        if self.record.runs.last().is_none_or(|last| last.number < number) {
            self.record.runs.push(Run { number, ..Run::default() });
            self.record.due = None;
        }
        let index = self.record.runs.iter().position(|run| run.number == number && run.end.is_none())?;
        let run = &mut self.record.runs[index];
        if run.process.is_none() && process.tag.id.started() >= run.from {
            (run.process, run.tries, run.began) =
                (Some(process.tag.id), run.tries + 1, run.began.or(Some(self.pass.world.wall_time)));
        }
        run.process.and(Some(index))
    }

    fn account_for(&mut self, index: usize, process: &Process, exit: &Exit) {
        let (world, run) = (self.pass.world, &mut self.record.runs[index]);
        let result = self.pass.supply.run_result(self.key, run.number);
        // Later than this process's start, by which a leftover of it is told from the next try.
        (run.process, run.from) = (None, world.now.max(process.tag.id.started() + Duration::from_millis(1)));
        let (reason, how, code) = match exit {
            Exit::Done if run.env_file == EnvFileStep::Due => return run.env_file = EnvFileStep::Done,
            Exit::Done if run.work == Work::Download && !run.cancelled => return run.work = Work::Replace,
            Exit::Done if run.work != Work::Download => {
                return self.end(index, result.unwrap_or((0, world.wall_time)), None);
            }
            Exit::Unseen if run.work == Work::Replace => return run.is_midway = true,
            // The helper could not be started, and the app must not start on half of its data.
            Exit::Failed(reason @ (Reason::ProcessExited | Reason::DiskFull), how) if run.is_midway => {
                run.from = world.now + backoff::before_retry(run.tries);
                self.record.problem = Some((*reason, format!("the restore is halfway, and cannot go on yet: {how}")));
                return;
            }
            // A download changes nothing, and whoever asked for the restore may be gone with the reboot.
            Exit::Unseen if run.work == Work::Download && run.tries < MAX_DOWNLOADS => return,
            _ if run.cancelled => return,
            Exit::Failed(Reason::ProcessExited, how) => (Reason::JobFailed, how.as_str(), 1),
            Exit::Failed(reason, how) => (*reason, how.as_str(), 1),
            Exit::Done | Exit::Unseen => {
                (Reason::JobInterrupted, "was interrupted, and may have done part of its work", INTERRUPTED)
            }
        };
        let needs_a_person = matches!(reason, Reason::RestoreWaiting | Reason::NothingToBackUp);
        if run.is_ordinary() && !needs_a_person && self.wanted.is_some_and(|wanted| run.tries <= wanted.spec.retries) {
            return run.from = world.now + backoff::before_retry(run.tries);
        }
        let output = self.pass.supply.last_output(&process.tag);
        let message = format!("{how}\n{output}").trim_end().to_owned();
        self.end(
            index,
            result.filter(|(code, _)| *code != 0).unwrap_or((code, world.wall_time)),
            Some((reason, message)),
        );
    }

    pub(super) fn end(&mut self, index: usize, (exit_code, time): (i32, Timestamp), failure: Option<(Reason, String)>) {
        let run = &mut self.record.runs[index];
        let (reason, how, result) = match &failure {
            None => (Reason::JobSucceeded, "succeeded", "success"),
            Some((reason, how)) => (*reason, how.as_str(), if run.cancelled { "cancelled" } else { "failure" }),
        };
        self.plan.events.push(Event::new(reason, format!("run {}: {how}", run.number)).counted(Tally::Run(result)));
        if failure.is_none() && run.is_ordinary() {
            self.record.last_success = Some(time);
        }
        if failure.is_none() || run.is_midway {
            self.record.problem = None;
        } else if reason.concerns_backup() && run.is_ordinary() {
            self.record.problem = Some((reason, how.lines().next().unwrap_or_default().to_owned()));
        }
        run.end = Some(End { time, exit_code, failure });
    }
}
