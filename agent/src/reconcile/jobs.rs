//! The loop's part for jobs and backups: carrying out their plan, queueing runs, and telling of them.

mod backups;

use std::collections::BTreeMap;

use reconciler_spec::Logs;

use super::{Agent, Refusal};
use crate::jobs::{self};
use crate::model::{Reason, Run, Work, backup_of, job_of};
use crate::plan::{Action, JobPlan, WantedJob};
use crate::report::{JobDetails, JobStatus, RunStatus};

const MOST_QUEUED: usize = 20;

impl Agent {
    /// Its actions go with the others. Returns whether a record has changed.
    pub(super) fn follow_jobs(&mut self, plans: BTreeMap<String, JobPlan>, actions: &mut Vec<Action>) -> bool {
        let mut changed = false;
        self.job_waits.clear();
        for (key, mut plan) in plans {
            if let (Some(app), Some(record)) = (backup_of(&key), &mut plan.record) {
                self.follow_backup(app, record);
            }
            plan.events.into_iter().for_each(|event| self.memory.report(Some(&key), event));
            if plan.record.is_some() {
                self.keeper.set_caps(&key, Logs::default());
            } else {
                self.keeper.release(&key);
                self.metrics.forget(&key);
            }
            if self.memory.set_job(&key, plan.record) {
                jobs::prune(&self.paths, &key, self.memory.jobs.get(&key));
                changed = true;
            }
            actions.extend(plan.actions);
            self.job_waits.extend(plan.waiting.map(|wait| (key, wait)));
        }
        if let Some(desired) = self.revisions.desired().filter(|_| !self.halting) {
            let topics = desired.jobs.values().filter_map(|job| job.spec.ntfy.as_ref()).chain(&desired.node.sync_on);
            self.subscriptions.follow(
                &topics.map(|topic| &topic.url).collect::<Vec<_>>(),
                &self.launcher.vault,
                &self.mailbox.handle,
            );
        }
        changed
    }

    pub(super) fn wanted_job(&self, key: &str) -> Result<&WantedJob, Refusal> {
        self.revisions.desired().and_then(|desired| desired.jobs.get(key)).ok_or_else(|| {
            Refusal::NotFound(match backup_of(key) {
                Some(app) => format!("this node has no app named `{app}` with a `backup`"),
                None => format!(
                    "there is no job named `{}`; `reconciler job list` shows this node's",
                    job_of(key).unwrap_or(key)
                ),
            })
        })
    }

    /// Returns the run's number.
    pub fn queue_run(&mut self, key: &str, run: Run) -> Result<u64, Refusal> {
        self.wanted_job(key)?;
        let mut record = self.memory.jobs.get(key).cloned().unwrap_or_default();
        if record.queue().count() >= MOST_QUEUED {
            return Err(Refusal::NotNow(format!("{MOST_QUEUED} runs of it are waiting already")));
        }
        // A backup ahead of a restore would save the damage as the newest snapshot, or fail on it again and again.
        // One that has not begun may be waiting for a release, and so must not hold up a reset.
        for other in record.runs.iter_mut().filter(|other| other.is_ordinary() && other.end.is_none()) {
            other.cancelled |= run.work != Work::Usual || run.resets && other.process.is_none();
        }
        let number = record.enqueue(Run { from: self.memory.clock.now(), ..run });
        self.memory.commit_job(key, record).map_err(Refusal::NotNow)?;
        Ok(number)
    }

    pub fn cancel_runs(&mut self, key: &str) -> Result<String, Refusal> {
        self.wanted_job(key)?;
        let mut record = self.memory.jobs.get(key).cloned().unwrap_or_default();
        let open =
            record.runs.iter_mut().filter(|run| run.end.is_none() && (run.work != Work::Replace || run.tries < 2));
        let count = open.map(|run| run.cancelled = true).count();
        self.memory.commit_job(key, record).map_err(Refusal::NotNow)?;
        if count == 0 {
            Err(Refusal::NotNow("it has no run that can be cancelled".to_owned()))
        } else {
            Ok(format!("cancelling {count} of its runs"))
        }
    }

    pub(super) fn job_statuses(&self, kind: fn(&str) -> Option<&str>) -> Vec<JobStatus> {
        self.memory
            .jobs
            .keys()
            .filter(|key| kind(key).is_some())
            .filter_map(|key| Some(self.job_details(key).ok()?.status))
            .collect()
    }

    pub fn job_details(&self, key: &str) -> Result<JobDetails, Refusal> {
        let (spec, record) = (&self.wanted_job(key)?.spec, self.memory.jobs.get(key).cloned().unwrap_or_default());
        let runs: Vec<_> = record.runs.iter().rev().map(RunStatus::from).collect();
        let last = runs.iter().find(|run| run.ended.is_some()).cloned();
        let failure = record.runs.iter().rev().find_map(|run| run.end.as_ref()).and_then(|end| end.failure.clone());
        let (state, why) = match (record.queue().next(), self.job_waits.get(key).cloned()) {
            (Some(run), _) if run.process.is_some() => ("running", None),
            (Some(_), wait) => ("pending", wait),
            (None, Some(obstacle)) => ("failed", Some(obstacle)),
            (None, None) => (
                if failure.as_ref().is_some_and(|(reason, _)| *reason != Reason::Cancelled) {
                    "failed"
                } else {
                    "idle"
                },
                failure.or(record.problem.clone()),
            ),
        };
        let status = JobStatus {
            name: spec.name.clone(),
            state: state.to_owned(),
            reason: why.as_ref().map(|(reason, _)| *reason),
            message: why.map(|(_, message)| message).unwrap_or_default(),
            schedule: spec.schedule.as_ref().map(ToString::to_string),
            next: record.due.map(|due| due.at),
            last,
            last_success: record.last_success,
            known_since: record.known_since,
        };
        Ok(JobDetails { status, runs })
    }
}
