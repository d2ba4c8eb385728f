//! Records, events and the last good revision, and keeping the store in step with them.
//!
//! When the store cannot be written, as on a full disk, the agent goes on from memory and writes
//! everything once it can. That is safe because processes can be found without their records.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::reclaim;
use super::recovery::{self, Withheld};
use crate::metrics::Metrics;
use crate::model::{Event, Files, JobRecord, ProcessId, Reason, Record, Tally};
use crate::paths::Paths;
use crate::plan::Process;
use crate::store::{self, Changes, Clock, Durability, LoggedEvent, Mirror, Store, StoredRevision};

const MOST_UNSAVED_EVENTS: usize = 1000;

pub struct Memory {
    pub records: BTreeMap<String, Record>,
    pub jobs: BTreeMap<String, JobRecord>,
    pub revision: Option<StoredRevision>,
    pub clock: Clock,
    /// Why the last write failed.
    pub error: Option<String>,
    /// What has been reported since the last pass ended.
    pub recent: Vec<(Option<String>, Event)>,
    /// The apps and jobs whose records this agent could not read, and had no copy of.
    pub lost: BTreeSet<String>,
    /// Records that are older than what runs. They are put back once git has said what it wants now.
    withheld: Option<Withheld>,
    paths: Paths,
    store: Store,
    mirror: Mirror,
    serial: u64,
    metrics: Metrics,
    unsaved: Pending,
    unsaved_events: Vec<LoggedEvent>,
    unmirrored: Pending,
}

/// What has yet to be written to one place.
#[derive(Default)]
struct Pending {
    records: BTreeSet<String>,
    jobs: BTreeSet<String>,
    revision: bool,
}

impl Pending {
    fn is_empty(&self) -> bool {
        self.records.is_empty() && self.jobs.is_empty() && !self.revision
    }
}

impl Memory {
    pub fn open(paths: &Paths, metrics: Metrics) -> anyhow::Result<Self> {
        let (store, mut contents, aside) = Store::open(&paths.database())?;
        let mirror = Mirror::new(paths);
        let stored_apps: Vec<_> = contents.records.keys().cloned().collect();
        let stored_jobs: Vec<_> = contents.jobs.keys().cloned().collect();
        let recovery = mirror.recover(&mut contents);
        let unreadable = recovery::replace_unreadable(paths, &mut contents);
        let mut memory = Self {
            records: contents.records,
            jobs: contents.jobs,
            revision: contents.revision,
            clock: Clock::resume(contents.clock.as_ref()),
            recent: Vec::new(),
            error: None,
            lost: unreadable.lost,
            withheld: None,
            paths: paths.clone(),
            store,
            mirror,
            serial: contents.serial,
            metrics,
            unsaved: Pending::default(),
            unsaved_events: Vec::new(),
            unmirrored: Pending::default(),
        };
        if recovery.differed || !unreadable.events.is_empty() || !memory.store.is_writable() {
            memory.unsaved.records.extend(stored_apps);
            memory.unsaved.jobs.extend(stored_jobs);
            memory.mark_all_pending();
        }
        if let Some(aside) = aside {
            memory.report_damage(&aside);
        } else if recovery.was_behind {
            let message = "the state file was missing or older than its mirror, and is brought up to date from that";
            memory.report(None, Event::new(Reason::StateDamaged, message).counted(Tally::Drift("state")));
        }
        for (name, event) in unreadable.events {
            memory.report(Some(&name), event);
        }
        Ok(memory)
    }

    /// Puts the records and the revision out of use if something newer runs, which they would replace.
    ///
    /// This is for an old state file that has no mirror to be brought up to date from.
    pub fn withhold_if_outdated(&mut self, processes: &BTreeMap<ProcessId, Process>, served: &BTreeMap<String, Files>) {
        if self.revision.is_none() {
            return;
        }
        let mut outdated = recovery::outdated_apps(&self.paths, &self.records, processes, served);
        outdated.retain(|app| !self.lost.contains(app));
        if outdated.is_empty() {
            return;
        }
        let withheld = Withheld::new(&self.paths, std::mem::take(&mut self.records), outdated);
        self.report(None, Event::new(Reason::StateDamaged, withheld.describe()).counted(Tally::Drift("state")));
        self.withheld = Some(withheld);
        self.revision = None;
        self.unsaved.records.clear();
        self.unmirrored.records.clear();
    }

    pub fn withheld(&self) -> Option<&Withheld> {
        self.withheld.as_ref()
    }

    /// Returns whether that was a change.
    pub fn set_record(&mut self, app: &str, record: Option<Record>) -> bool {
        let earlier = self.records.get(app);
        if earlier == record.as_ref() {
            return false;
        }
        if earlier.map(store::mirrored_part) != record.as_ref().map(store::mirrored_part) {
            self.unmirrored.records.insert(app.to_owned());
        }
        put(&mut self.records, &mut self.unsaved.records, app, record)
    }

    pub fn set_job(&mut self, job: &str, record: Option<JobRecord>) -> bool {
        let changed = put(&mut self.jobs, &mut self.unsaved.jobs, job, record);
        if changed {
            self.unmirrored.jobs.insert(job.to_owned());
        }
        changed
    }

    pub fn set_revision(&mut self, revision: StoredRevision) {
        self.revision = Some(revision);
        self.unsaved.revision = true;
        self.unmirrored.revision = true;
        if let Some(withheld) = self.withheld.take() {
            for (app, record) in withheld.into_records() {
                self.set_record(&app, Some(record));
            }
        }
    }

    /// Changes a record for a person's request. The change is synced to the disk, or else is not made.
    pub fn commit_record(&mut self, app: &str, record: Record) -> Result<(), String> {
        let earlier = self.records.get(app).cloned();
        self.set_record(app, Some(record));
        self.sync().inspect_err(|_| _ = self.set_record(app, earlier))
    }

    /// Does the same as [`Self::commit_record`] for a job.
    pub fn commit_job(&mut self, job: &str, record: JobRecord) -> Result<(), String> {
        let earlier = self.jobs.get(job).cloned();
        self.set_job(job, Some(record));
        self.sync().inspect_err(|_| _ = self.set_job(job, earlier))
    }

    fn sync(&mut self) -> Result<(), String> {
        self.survey();
        let written = self.write_or_repair(Durability::Synced);
        self.note(&written);
        written.map_err(|error| {
            let file = self.paths.database();
            let remedy = if store::lacks_room(&error, &file) { "make room on the disk" } else { "mend that" };
            format!("nothing is changed, as {} cannot be written: {error}; {remedy}, and try again", file.display())
        })
    }

    /// The one way in which an event reaches the log, the metrics and the history.
    pub fn report(&mut self, app: Option<&str>, event: Event) {
        self.recent.push((app.map(str::to_owned), event.clone()));
        let Event { reason, message, tally } = event;
        let trouble = matches!(
            tally,
            Some(
                Tally::Deploy("failure")
                    | Tally::Order("failure")
                    | Tally::Run("failure")
                    | Tally::Restart(_)
                    | Tally::Drift(_)
            )
        );
        if trouble
            || matches!(
                reason,
                Reason::RevisionRefused | Reason::FetchFailed | Reason::EdgeFailed | Reason::EdgeRefused
            )
        {
            tracing::warn!(app, %reason, "{message}");
        } else {
            tracing::info!(app, %reason, "{message}");
        }
        if let Some(tally) = tally {
            self.metrics.count(app.unwrap_or_default(), tally);
        }
        if self.unsaved_events.len() < MOST_UNSAVED_EVENTS || self.error.is_none() {
            let (time, app) = (jiff::Timestamp::now(), app.map(str::to_owned));
            self.unsaved_events.push(LoggedEvent { time, app, reason: reason.to_string(), message });
        }
    }

    pub fn events(&self, app: Option<&str>, limit: u32) -> Vec<LoggedEvent> {
        self.store.events(app, limit).unwrap_or_default()
    }

    /// Deletes what is left of an app or a job that has been removed.
    pub fn forget(&mut self, name: &str) -> anyhow::Result<()> {
        self.mirror.forget(name)?;
        self.store.delete_events(name)?;
        self.write(Durability::Synced)
    }

    pub fn save(&mut self) {
        if self.unsaved.is_empty() && self.unsaved_events.is_empty() && self.unmirrored.is_empty() {
            return;
        }
        let written = self.write_or_repair(Durability::Written);
        self.note(&written);
    }

    pub fn survey(&mut self) {
        if !self.store.is_in_place() {
            let written = self.start_afresh(Durability::Written);
            self.note(&written);
        }
    }

    fn note(&mut self, written: &anyhow::Result<()>) {
        let error = written
            .as_ref()
            .err()
            .map(|error| format!("cannot save the state, so it is kept in memory for now: {error}"));
        if let Some(error) = error.as_ref().filter(|_| self.error.is_none()) {
            tracing::error!("{error}");
        }
        self.error = error;
    }

    fn write_or_repair(&mut self, durability: Durability) -> anyhow::Result<()> {
        let Err(error) = self.write(durability) else { return Ok(()) };
        // On a full disk no verdict of damage is trusted, and no new file could be written.
        if store::lacks_room(&error, &self.paths.database()) {
            self.write_on_full_disk(durability)
        } else if store::is_damage(&error) {
            self.start_afresh(durability)
        } else {
            Err(error)
        }
    }

    /// The reserve is spent only on a person's request. All else can wait in memory.
    fn write_on_full_disk(&mut self, durability: Durability) -> anyhow::Result<()> {
        self.store.reuse_log();
        match self.write(durability) {
            Err(_) if durability == Durability::Synced && reclaim::release_reserve(&self.paths) => {
                self.store.reuse_log();
                self.write(durability)
            }
            written => written,
        }
    }

    fn write(&mut self, durability: Durability) -> anyhow::Result<()> {
        if !self.unmirrored.is_empty() {
            self.serial += 1;
        }
        let changes = |pending: &Pending| Changes {
            records: pending.records.iter().map(|app| (app.clone(), self.records.get(app))).collect(),
            jobs: pending.jobs.iter().map(|job| (job.clone(), self.jobs.get(job))).collect(),
            revision: self.revision.as_ref().filter(|_| pending.revision),
            events: &self.unsaved_events,
            clock: self.clock.saved(),
            serial: self.serial,
        };
        self.store.save(&changes(&self.unsaved), durability)?;
        match self.mirror.write(&changes(&self.unmirrored)) {
            Ok(()) => self.unmirrored = Pending::default(),
            Err(error) => tracing::debug!(%error, "cannot write the state's mirror"),
        }
        self.unsaved = Pending::default();
        self.unsaved_events.clear();
        Ok(())
    }

    fn start_afresh(&mut self, durability: Durability) -> anyhow::Result<()> {
        let aside = self.store.start_afresh()?;
        self.report_damage(&aside);
        self.mark_all_pending();
        self.write(durability)
    }

    fn mark_all_pending(&mut self) {
        for pending in [&mut self.unsaved, &mut self.unmirrored] {
            pending.records.extend(self.records.keys().cloned());
            pending.jobs.extend(self.jobs.keys().cloned());
            pending.revision = true;
        }
    }

    fn report_damage(&mut self, aside: &Path) {
        let message = match aside.exists() {
            true => format!("the state file was damaged, and is set aside as {}", aside.display()),
            false => "the state file was deleted, and is written again".to_owned(),
        };
        self.report(None, Event::new(Reason::StateDamaged, message).counted(Tally::Drift("state")));
    }
}

fn put<T: PartialEq>(
    records: &mut BTreeMap<String, T>,
    unsaved: &mut BTreeSet<String>,
    name: &str,
    record: Option<T>,
) -> bool {
    if records.get(name) == record.as_ref() {
        return false;
    }
    match record {
        Some(record) => records.insert(name.to_owned(), record),
        None => records.remove(name),
    };
    unsaved.insert(name.to_owned());
    true
}
