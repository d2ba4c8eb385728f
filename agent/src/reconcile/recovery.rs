//! What the agent starts from when a stored record is unreadable, or older than what runs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use serde_json::Value;

use crate::model::{Event, Files, JobRecord, ProcessId, Reason, Record, ReleaseId, Tally, digest, is_job_key};
use crate::paths::Paths;
use crate::plan::Process;
use crate::store::Contents;
use crate::{files, release};

#[derive(Default)]
pub struct Unreadable {
    /// The apps and jobs for which the mirror had no copy either.
    pub lost: BTreeSet<String>,
    /// One for each unreadable record, by the name of its app or job.
    pub events: Vec<(String, Event)>,
}

/// Keeps the text of each unreadable record in a file, and makes a new record for each that the mirror did not have.
pub fn replace_unreadable(paths: &Paths, contents: &mut Contents) -> Unreadable {
    let mut unreadable = Unreadable::default();
    for (name, text) in std::mem::take(&mut contents.unreadable) {
        let suffix = digest(&Value::from(String::from_utf8_lossy(&text)));
        let aside = paths.database().with_added_extension(format!("unreadable-{suffix}"));
        let kept = match files::write_atomically(&aside, &text, 0o640) {
            Ok(()) => format!("; its text is kept as {}", aside.display()),
            Err(_) => String::new(),
        };
        let is_recovered = contents.records.contains_key(&name) || contents.jobs.contains_key(&name);
        if !is_recovered {
            if is_job_key(&name) {
                let record = JobRecord { known_since: jiff::Timestamp::now(), ..JobRecord::default() };
                contents.jobs.insert(name.clone(), record);
            } else {
                contents.records.insert(name.clone(), salvage(paths, &name, &text));
            }
            unreadable.lost.insert(name.clone());
        }
        let outcome = if is_recovered { "is taken from the mirror" } else { "starts afresh" };
        let message = format!("its record in the state file cannot be read, and {outcome}{kept}");
        unreadable.events.push((name, Event::new(Reason::StateDamaged, message).counted(Tally::Drift("state"))));
    }
    unreadable
}

/// A person's holds are kept where they can still be made out. A rollback cannot be, and becomes a suspension.
fn salvage(paths: &Paths, app: &str, text: &[u8]) -> Record {
    let fields: Value = serde_json::from_slice(text).unwrap_or_default();
    Record {
        stopped: fields["stopped"] == true,
        suspended: fields["suspended"] == true || fields["pin"].is_object(),
        unclaimed_releases: complete_releases(paths, app),
        ..Record::default()
    }
}

fn complete_releases(paths: &Paths, app: &str) -> Vec<ReleaseId> {
    let mut releases = release::releases_of(paths, app).unwrap_or_default();
    releases.retain(|_, complete| *complete);
    releases.into_keys().collect()
}

/// Returns the apps that run or serve something which their record has never heard of.
///
/// A record is saved before what it asks for is started, so this shows that the record is from an earlier time.
pub fn outdated_apps(
    paths: &Paths,
    records: &BTreeMap<String, Record>,
    processes: &BTreeMap<ProcessId, Process>,
    served: &BTreeMap<String, Files>,
) -> BTreeSet<String> {
    let mut outdated = BTreeSet::new();
    let running = processes.values().filter(|process| process.is_running() && process.tag.role.is_instance());
    for Process { tag, .. } in running {
        let is_known = records.get(&tag.app).is_some_and(|record| {
            record.instances.iter().any(|instance| instance.tag.id == tag.id)
                || record.targets().any(|target| target.asks_for(tag))
        });
        if !is_known {
            outdated.insert(tag.app.clone());
        }
    }
    for (app, files) in served {
        // An app with no active deployment goes on serving these files anyway.
        let is_known = records.get(app).is_some_and(|record| {
            record.active.is_none() || record.targets().any(|target| target.release == files.release)
        });
        if !is_known && is_newer_than_record(paths, app, &files.release, records.get(app)) {
            outdated.insert(app.clone());
        }
    }
    outdated
}

/// An agent that was killed just after a deploy leaves the gateway on an older release, which it may have forgotten.
fn is_newer_than_record(paths: &Paths, app: &str, release: &str, record: Option<&Record>) -> bool {
    let Ok(made) = paths.release(app, release).metadata().and_then(|folder| folder.modified()) else { return false };
    let made = jiff::Timestamp::UNIX_EPOCH + made.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    record.and_then(|record| record.history.last()).is_none_or(|last| made > last.time)
}

/// The records of a state file that is older than what runs.
pub struct Withheld {
    records: BTreeMap<String, Record>,
    outdated: BTreeSet<String>,
}

impl Withheld {
    /// An outdated app keeps its history and no active deployment, so what runs serves until its successor is ready.
    pub fn new(paths: &Paths, mut records: BTreeMap<String, Record>, outdated: BTreeSet<String>) -> Self {
        for app in &outdated {
            let history = records.remove(app).map(|record| record.history).unwrap_or_default();
            let mut unclaimed_releases = complete_releases(paths, app);
            unclaimed_releases.retain(|release| history.iter().all(|entry| entry.target.release != *release));
            records.insert(app.clone(), Record { history, unclaimed_releases, ..Record::default() });
        }
        Self { records, outdated }
    }

    pub fn describe(&self) -> String {
        let apps: Vec<_> = self.outdated.iter().map(String::as_str).collect();
        format!(
            "the state file is older than what runs of {}, so nothing is changed until the specs have been fetched",
            apps.join(", ")
        )
    }

    pub fn into_records(self) -> BTreeMap<String, Record> {
        self.records
    }
}
