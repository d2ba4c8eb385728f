//! A second copy of what must not be lost with the SQLite file, in one small file for each record.
//!
//! Each file carries the serial number of the transaction that it followed. A database with a lower number is an old
//! one that was put back. The files are not flushed, so after a power cut one may be behind or unreadable, and then
//! counts for nothing.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use reconciler_spec::SpecFile;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Changes, Contents, StoredRevision, clock};
use crate::files;
use crate::model::{JobRecord, Origin, Record};
use crate::paths::Paths;

const APP: &str = "app-";
const JOB: &str = "job-";
const REVISION: &str = "revision";

pub struct Mirror {
    folder: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Entry<T> {
    serial: u64,
    clock: clock::Saved,
    /// `None` for a record that was deleted.
    value: Option<T>,
}

#[derive(Serialize, Deserialize)]
struct EncodedRevision {
    origin: Origin,
    /// By path, the contents in base64.
    files: BTreeMap<String, String>,
}

/// What comparing the database with the mirror has found.
#[derive(Default)]
pub struct Recovery {
    /// The database was older than the mirror.
    pub was_behind: bool,
    /// The database and the mirror differed, so both are to be written again.
    pub differed: bool,
}

/// Returns the part of a record that is mirrored. The rest changes often, and is found again by observing.
pub fn mirrored_part(record: &Record) -> Record {
    Record {
        attempt: None,
        probation: None,
        instances: Vec::new(),
        crashes: BTreeMap::new(),
        asleep: false,
        ..record.clone()
    }
}

impl Mirror {
    pub fn new(paths: &Paths) -> Self {
        Self { folder: paths.root().join("mirror") }
    }

    pub fn write(&self, changes: &Changes) -> io::Result<()> {
        // The revision goes first, as an older one would undo the deployments in the records.
        if let Some(revision) = changes.revision {
            self.write_entry(REVISION, changes, Some(EncodedRevision::from(revision)))?;
        }
        for (app, record) in &changes.records {
            self.write_entry(&format!("{APP}{app}"), changes, record.map(mirrored_part))?;
        }
        for (job, record) in &changes.jobs {
            self.write_entry(&format!("{JOB}{job}"), changes, *record)?;
        }
        Ok(())
    }

    /// Deletes the last trace of an app or a job that is gone.
    pub fn forget(&self, name: &str) -> io::Result<()> {
        files::remove_tree(&self.folder.join(format!("{APP}{name}")))?;
        files::remove_tree(&self.folder.join(format!("{JOB}{name}")))
    }

    /// Replaces whatever the database has in an older form, or in one that cannot be read.
    pub fn recover(&self, contents: &mut Contents) -> Recovery {
        let mut comparison = Comparison { stored_serial: contents.serial, contents, recovery: Recovery::default() };
        let revision = self.read_entry::<EncodedRevision>(REVISION);
        comparison.recover_revision(revision);
        comparison.recover_apps(self.read_entries(APP));
        comparison.recover_jobs(self.read_entries(JOB));
        comparison.recovery
    }

    fn write_entry(&self, name: &str, changes: &Changes, value: Option<impl Serialize>) -> io::Result<()> {
        let content = serde_json::to_vec(&Entry { serial: changes.serial, clock: changes.clock.clone(), value })?;
        let staged = self.folder.join(".new");
        files::create_closed(&self.folder)?;
        files::remove_tree(&staged)?;
        File::options().write(true).create_new(true).mode(0o640).open(&staged)?.write_all(&content)?;
        fs::rename(staged, self.folder.join(name))
    }

    fn read_entry<T: DeserializeOwned>(&self, name: &str) -> Option<Entry<T>> {
        serde_json::from_slice(&fs::read(self.folder.join(name)).ok()?).ok()
    }

    fn read_entries<T: DeserializeOwned>(&self, prefix: &str) -> BTreeMap<String, Entry<T>> {
        let mut entries = BTreeMap::new();
        for file in files::names_in(&self.folder).unwrap_or_default() {
            if let Some(name) = file.strip_prefix(prefix)
                && let Some(entry) = self.read_entry(&file)
            {
                entries.insert(name.to_owned(), entry);
            }
        }
        entries
    }
}

struct Comparison<'a> {
    contents: &'a mut Contents,
    stored_serial: u64,
    recovery: Recovery,
}

impl Comparison<'_> {
    /// Whether the entry is newer than the database. The count and the clock go on from the newest entry.
    fn note_age<T>(&mut self, entry: &Entry<T>) -> bool {
        if entry.serial > self.contents.serial {
            self.contents.serial = entry.serial;
            self.contents.clock = Some(entry.clock.clone());
            self.recovery.was_behind = true;
            self.recovery.differed = true;
        }
        entry.serial > self.stored_serial
    }

    fn recover_revision(&mut self, entry: Option<Entry<EncodedRevision>>) {
        let is_newer = entry.as_ref().is_some_and(|entry| self.note_age(entry));
        let mirrored = entry.and_then(|entry| entry.value?.decode());
        self.recovery.differed |= mirrored != self.contents.revision;
        let Some(mirrored) = mirrored else { return };
        // Both should then be equal, unless an old file was put back under a newer write-ahead log.
        let is_same_commit = |stored: &StoredRevision| stored.origin.commit == mirrored.origin.commit;
        if is_newer || self.contents.revision.as_ref().is_none_or(is_same_commit) {
            self.contents.revision = Some(mirrored);
        }
    }

    fn recover_apps(&mut self, entries: BTreeMap<String, Entry<Record>>) {
        for (app, record) in &self.contents.records {
            let mirrored = entries.get(app).and_then(|entry| entry.value.as_ref());
            self.recovery.differed |= mirrored != Some(&mirrored_part(record));
        }
        for (app, entry) in entries {
            // An old file that was put back under a newer write-ahead log has old records and a new count.
            let stored = self.contents.records.get(&app);
            let has_deployed_since = stored.is_some_and(|stored| {
                !stored.history.is_empty() && entry.value.as_ref().map_or(0, last_deployment) > last_deployment(stored)
            });
            self.recovery.was_behind |= has_deployed_since;
            if self.note_age(&entry) || has_deployed_since || self.contents.unreadable.contains_key(&app) {
                replace(&mut self.contents.records, app, entry.value);
            }
        }
    }

    fn recover_jobs(&mut self, entries: BTreeMap<String, Entry<JobRecord>>) {
        for (job, record) in &self.contents.jobs {
            self.recovery.differed |= entries.get(job).and_then(|entry| entry.value.as_ref()) != Some(record);
        }
        for (job, entry) in entries {
            if self.note_age(&entry) || self.contents.unreadable.contains_key(&job) {
                replace(&mut self.contents.jobs, job, entry.value);
            }
        }
    }
}

fn last_deployment(record: &Record) -> u64 {
    record.history.last().map_or(0, |last| last.number)
}

fn replace<T>(records: &mut BTreeMap<String, T>, name: String, record: Option<T>) {
    match record {
        Some(record) => records.insert(name, record),
        None => records.remove(&name),
    };
}

impl From<&StoredRevision> for EncodedRevision {
    fn from(revision: &StoredRevision) -> Self {
        let files = revision.files.iter().map(|file| (file.path.clone(), STANDARD.encode(&file.content)));
        Self { origin: revision.origin.clone(), files: files.collect() }
    }
}

impl EncodedRevision {
    fn decode(self) -> Option<StoredRevision> {
        let mut files = Vec::new();
        for (path, content) in self.files {
            files.push(SpecFile { path, content: STANDARD.decode(content).ok()? });
        }
        Some(StoredRevision { origin: self.origin, files })
    }
}
