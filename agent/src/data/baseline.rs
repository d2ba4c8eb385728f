//! Tells the files that an app has written into its release from those that git and the build have put there.
//!
//! When a release is complete, the size and time of its files are noted beside it. Dependency folders and caches are
//! never entered, so neither the note nor a later look grows with them. A release that an earlier version made has no
//! note. There, a file counts as written if it is newer than the release's mark.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::disposable::{is_discarded, is_known_cache, is_marked_as_cache};
use super::links;
use super::tree::{self, is_placeholder};
use crate::files;
use crate::model::Target;

const NOTE: &str = "baseline";

/// A file's size, and the seconds and nanoseconds of its last change.
type Stamp = (u64, i64, i64);

/// The stored form. All paths but those in `caches` and `discard` are from the release's root.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Note {
    workdir: PathBuf,
    caches: Vec<String>,
    /// As the spec had it then, for when the spec is gone.
    discard: Vec<String>,
    files: BTreeMap<String, Stamp>,
}

/// A release as it was before its app ran.
pub struct Baseline {
    release: PathBuf,
    note: Note,
    /// Stands in for the files of a missing note.
    completed_at: Option<SystemTime>,
}

/// What an app has written into a release.
#[derive(Default)]
pub struct Written {
    /// By path from the release's root, the size of each file.
    pub files: BTreeMap<PathBuf, u64>,
    /// The folders that also hold files from git or the build, at any depth.
    pub source_folders: BTreeSet<PathBuf>,
}

/// Notes the files of a release that has just been built.
pub fn record_baseline(release: &Path, target: &Target) -> io::Result<()> {
    let note = Note {
        workdir: target.workdir().to_owned(),
        caches: target.recipe.cache.clone(),
        discard: target.spec.shared.discard.clone(),
        files: BTreeMap::new(),
    };
    Baseline { release: release.to_owned(), note, completed_at: None }.renew(&Written::default())
}

impl Baseline {
    /// Returns `None` for a release that was never complete, in which no app can have run.
    ///
    /// `target` is a deployment of that release, where one is still known.
    pub fn of(release: &Path, target: Option<&Target>) -> Option<Self> {
        let text = fs::read(release.with_added_extension(NOTE)).unwrap_or_default();
        if let Ok(note) = serde_json::from_slice(&text) {
            return Some(Self { release: release.to_owned(), note, completed_at: None });
        }
        let note = Note {
            workdir: target.map(|target| target.workdir().to_owned()).unwrap_or_default(),
            caches: target.map(|target| target.recipe.cache.clone()).unwrap_or_default(),
            ..Note::default()
        };
        Some(Self { release: release.to_owned(), note, completed_at: Some(time_of_mark(release)?) })
    }

    /// Returns false for a release that an earlier version has made.
    pub fn is_noted(&self) -> bool {
        self.completed_at.is_none()
    }

    /// The working folder, from the release's root.
    pub fn workdir(&self) -> &Path {
        &self.note.workdir
    }

    /// Returns whether the file at this absolute path is as git or the build has left it.
    pub fn is_untouched(&self, file: &Path, metadata: &Metadata) -> bool {
        if let Some(completed_at) = self.completed_at {
            return metadata.modified().is_ok_and(|modified| modified <= completed_at);
        }
        let inner = file.strip_prefix(&self.release).unwrap_or(file);
        let Some(&(size, seconds, nanos)) = self.note.files.get(&*inner.to_string_lossy()) else { return false };
        // A state folder that went through tar has whole seconds.
        size == metadata.len() && seconds == metadata.mtime() && [nanos, 0].contains(&metadata.mtime_nsec())
    }

    /// Returns whether git or the build had put more than a placeholder at this path of the working folder.
    pub fn had_source_at(&self, path: &str) -> bool {
        let place = self.workdir().join(path);
        self.note.files.keys().map(Path::new).any(|file| file.starts_with(&place) && !is_placeholder(file))
    }

    /// Finds what the app has written. `discard` is that of the app's present spec, if it has one.
    pub fn find_written(&self, discard: Option<&[String]>) -> io::Result<Written> {
        let mut written = Written::default();
        let mut judge = |inner: &Path, metadata: &Metadata| {
            if !self.is_untouched(&self.release.join(inner), metadata) {
                written.files.insert(inner.to_owned(), metadata.len());
            } else if !is_placeholder(inner) {
                let unknown = inner.ancestors().skip(1).take_while(|folder| !written.source_folders.contains(*folder));
                let unknown: Vec<PathBuf> = unknown.map(Path::to_owned).collect();
                written.source_folders.extend(unknown);
            }
        };
        let skipped = [discard.unwrap_or(&self.note.discard), &self.note.caches].concat();
        self.walk(Path::new(""), &skipped, &mut judge)?;
        // A shared path is data, even inside a folder that is skipped.
        for link in links::own_links(&self.release) {
            if fs::symlink_metadata(self.release.join(&link)).is_ok_and(|found| found.is_file())
                && links::is_reached_without_links(&self.release, &link)
            {
                judge(&link, &fs::metadata(self.release.join(&link))?);
            }
        }
        Ok(written)
    }

    /// Takes all files as they are now for part of the release, except those that the app is known to have written.
    pub fn renew(mut self, except: &Written) -> io::Result<()> {
        let mut files = BTreeMap::new();
        self.walk(Path::new(""), &self.note.caches, &mut |inner, metadata| {
            if !except.files.contains_key(inner) {
                let stamp = (metadata.len(), metadata.mtime(), metadata.mtime_nsec());
                files.insert(inner.to_string_lossy().into_owned(), stamp);
            }
        })?;
        self.note.files = files;
        fs::write(self.release.with_added_extension(NOTE), serde_json::to_vec(&self.note)?)
    }

    /// Visits each plain file below `folder`, with its path from the release's root.
    fn walk(&self, folder: &Path, skipped: &[String], visit: &mut dyn FnMut(&Path, &Metadata)) -> io::Result<()> {
        let names = tree::entries(&self.release.join(folder))?;
        if !self.workdir().starts_with(folder) && is_marked_as_cache(folder, &names) {
            return Ok(());
        }
        for name in names {
            let inner = folder.join(name);
            let is_skipped = inner.strip_prefix(self.workdir()).is_ok_and(|path| is_discarded(path, skipped));
            if is_skipped || is_known_cache(&inner) {
                continue;
            }
            match fs::symlink_metadata(self.release.join(&inner)) {
                Ok(metadata) if metadata.is_dir() => self.walk(&inner, skipped, visit)?,
                Ok(metadata) if metadata.is_file() => visit(&inner, &metadata),
                Ok(_) => {}
                // The app may be running, and have deleted it meanwhile.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Returns when a release was marked complete, also if that mark was for an earlier boot.
fn time_of_mark(release: &Path) -> Option<SystemTime> {
    let prefix = format!("{}.complete", release.file_name()?.display());
    let names = files::names_in(release.parent()?).ok()?;
    let mark = names.iter().find(|name| name.starts_with(&prefix))?;
    fs::symlink_metadata(release.with_file_name(mark)).ok()?.modified().ok()
}
