//! Gathers what a plan is made from. What cannot be read keeps its last known value.

use std::time::Duration;

use tokio::time::Instant;

use super::Agent;
use crate::git::FetchOutcome;
use crate::model::{Event, ProcessId, Reason, Tally, human_duration};
use crate::release;
use crate::ticks::until_next_tick;

const CALM: Duration = Duration::from_secs(30);

impl Agent {
    pub(super) fn observe(&mut self) {
        if let Some(gap) = self.wake.take_gap() {
            self.resume(gap);
        }
        let periodic = Instant::now() >= self.next_survey;
        if self.wake.take_survey() | periodic {
            self.survey();
        }
        if self.next_weighing.take_if(|due| Instant::now() >= *due).is_some() {
            self.weighed().for_each(|(id, _)| self.supervisor.weigh(id));
        }
        self.observe_git();
        if self.observed.zone.is_none() && self.revisions.desired().is_some_and(|desired| !desired.jobs.is_empty()) {
            self.observed.zone = Some(jiff::tz::TimeZone::system());
        }
        self.observed.processes = self.supervisor.observe();
        for (id, process) in &mut self.observed.processes {
            process.health = self.prober.answers(*id);
        }
        let ended_tasks = self
            .observed
            .processes
            .values()
            .filter(|process| process.tag.role.prepares_release() && process.exit().is_some());
        for app in ended_tasks.map(|process| process.tag.app.clone()).collect::<Vec<_>>() {
            self.observe_releases_of(&app);
            self.flusher.request();
        }
        self.observe_ended_moves();
        self.gateways.follow(&self.observed.processes);
        (self.observed.links, self.observed.traffic) = (self.gateways.links(), self.gateways.traffic());
        self.observe_front();
        if periodic {
            self.next_survey = Instant::now() + until_next_tick(self.resync);
            self.measure();
            self.data.request_scan();
            self.gateways.ping();
            self.discard_unused_caches();
        }
    }

    /// Apps wake slowly, and their connections are stale. Restarting them all would only add to the load.
    fn resume(&mut self, gap: Duration) {
        let now = self.memory.clock.now();
        if now >= self.observed.calm_until {
            self.memory.report(
                None,
                Event::new(Reason::Resumed, format!("the node stood still for about {}", human_duration(gap))),
            );
        }
        self.observed.calm_until = now + CALM;
        self.gateways.forgive_silence();
        self.subscriptions.drop_connections();
        self.tracker.fetch_all();
        self.meter.expire();
    }

    /// Looks at all that no event announces.
    fn survey(&mut self) {
        if let Err(error) = self.supervisor.survey() {
            tracing::warn!(%error, "cannot survey the processes");
        }
        match self.inventory.survey(&self.paths) {
            Ok(releases) => self.observed.releases = releases,
            Err(error) => tracing::warn!(%error, "cannot list the releases"),
        }
        self.observe_unfinished_moves();
        // It is read again if a job needs it.
        self.observed.zone = None;
        self.memory.survey();
        self.tracker.survey();
        self.revisions.survey();
        self.keeper.survey();
        self.certificates.survey();
        self.edge.survey();
        self.tunnels.survey();
    }

    pub(super) fn observe_releases_of(&mut self, app: &str) {
        match release::releases_of(&self.paths, app) {
            Ok(releases) if releases.is_empty() => _ = self.observed.releases.remove(app),
            Ok(releases) => _ = self.observed.releases.insert(app.to_owned(), releases),
            Err(error) => tracing::warn!(app, %error, "cannot list the releases"),
        }
    }

    /// A move leaves its journal if it is interrupted, and may have a release built again.
    fn observe_ended_moves(&mut self) {
        let processes = self.observed.processes.values();
        let ended = processes.filter(|process| process.tag.role.is_data_task() && process.exit().is_some());
        for app in ended.map(|process| process.tag.app.clone()).collect::<Vec<_>>() {
            self.observe_unfinished_moves();
            self.observe_releases_of(&app);
        }
    }

    fn observe_unfinished_moves(&mut self) {
        match crate::data::unfinished_moves(&self.paths) {
            Ok(apps) => self.observed.unfinished_moves = apps,
            Err(error) => tracing::warn!(%error, "cannot look for unfinished moves of data"),
        }
    }

    fn observe_git(&mut self) {
        for (remote, outcome) in self.tracker.take_outcomes() {
            match outcome {
                FetchOutcome::Succeeded { began, found_news } => {
                    self.metrics.count_fetch(true);
                    self.timing.note_fetch(began, found_news, self.revisions.spec_repo() == Some(&remote));
                }
                FetchOutcome::Failed { message, again } => {
                    self.metrics.count_fetch(false);
                    if !again {
                        self.memory.report(None, Event::new(Reason::FetchFailed, message));
                    }
                }
                FetchOutcome::NetworkChanged => {
                    self.subscriptions.drop_connections();
                    self.memory.report(
                        None,
                        Event::new(
                            Reason::NetworkChanged,
                            format!("the network has changed, so {remote} is tried again"),
                        ),
                    );
                    self.wake.with_survey();
                }
                FetchOutcome::CacheRebuilt(why) => {
                    let message = format!("the cache of {remote} is fetched anew: {why}");
                    self.memory
                        .report(None, Event::new(Reason::GitCacheRebuilt, message).counted(Tally::Drift("git_cache")));
                }
            }
        }
        // With the records lost, the processes still show that there is something to lose.
        let has_apps = self.revisions.desired().map_or_else(
            || {
                !self.memory.records.is_empty()
                    || self.supervisor.observe().values().any(|process| !process.tag.app.is_empty())
            },
            |desired| !desired.apps.is_empty(),
        );
        self.revisions.refresh(&self.tracker, &mut self.memory, has_apps);
        self.fetching = self.tracker.is_fetching();
    }

    /// The instances with a memory limit, and how often each is to be measured.
    fn weighed(&self) -> impl Iterator<Item = (ProcessId, Duration)> {
        self.memory.records.values().flat_map(|record| {
            let targets =
                record.active_target().into_iter().chain(record.attempt.as_ref().map(|attempt| &attempt.target));
            let interval = targets
                .filter(|target| target.spec.limits.memory.is_some())
                .map(|target| target.spec.health.interval)
                .min();
            record.instances.iter().filter_map(move |instance| Some((instance.tag.id, interval?)))
        })
    }

    pub(super) fn schedule_weighing(&mut self) {
        let due = self
            .weighed()
            .map(|(_, interval)| interval)
            .min()
            .map(|interval| Instant::now() + until_next_tick(interval));
        self.next_weighing = due.map(|due| self.next_weighing.map_or(due, |earlier| earlier.min(due)));
    }
}
