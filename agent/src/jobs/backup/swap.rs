//! Exchanges the live data for the downloaded, by renames within each disk. Links and mounts stay where they are.
//!
//! A journal holds the phase, and each phase can be begun again, so the helper may be killed at any point.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::layout::is_data;
use super::ledger::Ledger;
use super::session::Session;
use super::{Failure, linked_files, read_json, write_json};
use crate::files;
use crate::model::Reason;
use crate::paths::Paths;

/// These begin the names of a download and of the old data, where those are among the app's files.
pub const STAGED: &str = ".reconciler-restored";
pub const KEPT: &str = ".reconciler-replaced-";

#[derive(Serialize, Deserialize)]
pub struct Journal {
    /// Which restore this is about.
    pub restore: String,
    /// Of the copy that is set aside.
    pub name: String,
    pub snapshot: String,
    pub phase: Phase,
    /// The shared folder itself is the first.
    pub places: Vec<Place>,
    /// The links and mounts, which are never moved, as paths from the shared folder.
    pub fixed: Vec<PathBuf>,
    /// The ledger as it is to be once the restore has succeeded.
    pub ledger: Ledger,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    Downloading,
    Downloaded,
    SettingAside,
    MovingIn,
    /// All the old data is aside, and what is live may be deleted.
    Loading,
    /// With why the restore has failed.
    PuttingBack(String),
    PutBack(String),
    Done,
}

/// Some of the data, with the folders on its disk that take its download and its old content.
#[derive(Clone, Serialize, Deserialize)]
pub struct Place {
    /// From the shared folder.
    pub path: PathBuf,
    /// Where it really is.
    pub live: PathBuf,
    pub is_file: bool,
    pub staging: PathBuf,
    pub kept: PathBuf,
}

#[derive(Clone, Copy)]
pub enum Side {
    Live,
    Staged,
    Kept,
}

impl Place {
    /// Returns the folder or file that holds this side of it.
    pub fn on(&self, side: Side) -> PathBuf {
        match side {
            Side::Live => self.live.clone(),
            Side::Staged => self.staging.join(&self.path),
            Side::Kept if self.is_file => self.kept.join(self.live.file_name().unwrap_or_default()),
            Side::Kept => self.kept.clone(),
        }
    }

    pub fn is_root(&self) -> bool {
        self.path.as_os_str().is_empty()
    }

    /// The agent chose where the shared folder is. Any other place may be of the app's choosing, and gets its rights.
    pub fn with_rights<T>(&self, session: &Session, work: impl FnOnce() -> T) -> T {
        if self.is_root() { work() } else { session.as_user(work) }
    }
}

fn file(paths: &Paths, app: &str) -> PathBuf {
    paths.app(app).join("restore.json")
}

impl Journal {
    pub fn load(paths: &Paths, app: &str) -> anyhow::Result<Option<Self>> {
        read_json(&file(paths, app))
    }

    pub fn enter(&mut self, session: &Session, phase: Phase) -> anyhow::Result<()> {
        let before = std::mem::replace(&mut self.phase, phase);
        write_json(&file(session.paths, &session.order.app), self).inspect_err(|_| self.phase = before)
    }

    /// Whether the live data may be neither the old nor the restored.
    pub fn is_midway(&self) -> bool {
        matches!(self.phase, Phase::SettingAside | Phase::MovingIn | Phase::Loading | Phase::PuttingBack(_))
    }

    /// Forgets the last restore, and deletes what it downloaded. What it has set aside stays.
    pub fn discard(session: &Session) -> anyhow::Result<()> {
        if let Ok(Some(journal)) = Self::load(session.paths, &session.order.app) {
            journal.remove_downloads(session)?;
        }
        files::remove_tree(&file(session.paths, &session.order.app)).context("cannot forget the last restore")
    }

    /// Refuses to back up the remains of a restore whose run was lost, as with a lost `state.db`.
    pub fn clear_for_backup(session: &Session) -> Result<(), Failure> {
        let app = &session.order.app;
        if let Ok(Some(journal)) = Self::load(session.paths, app)
            && journal.is_midway()
        {
            let message = format!(
                "a restore is waiting: the last one was given up halfway, with the earlier data in {}. \
                 `reconciler backup restore {app}` does it again, and `reconciler backup reset {app}` accepts the data \
                 as it is",
                journal.kept_folders()
            );
            return Err(Failure::new(Reason::RestoreWaiting, message));
        }
        Ok(Self::discard(session)?)
    }

    pub fn kept_folders(&self) -> String {
        self.places.iter().map(|place| place.kept.display().to_string()).collect::<Vec<_>>().join(", ")
    }

    pub fn remove_downloads(&self, session: &Session) -> anyhow::Result<()> {
        for place in &self.places {
            let removed = place.with_rights(session, || files::remove_tree(&place.staging));
            removed.with_context(|| format!("cannot delete {}", place.staging.display()))?;
        }
        Ok(())
    }

    /// Moves all the data from one side to another. It never overwrites a file.
    pub fn move_all(&self, session: &Session, from: Side, to: Side) -> anyhow::Result<()> {
        for place in &self.places {
            let source = place.on(from);
            let target = place.on(to);
            let moved = place.with_rights(session, || {
                if place.is_file {
                    move_file(&source, &target)
                } else {
                    self.move_entries(&source, &target, &place.path)
                }
            });
            moved.with_context(|| format!("cannot move the data from {} to {}", source.display(), target.display()))?;
        }
        Ok(())
    }

    /// `path` is what the two folders stand for in the shared folder.
    fn move_entries(&self, from: &Path, to: &Path, path: &Path) -> io::Result<()> {
        if !is_folder(from) {
            return Ok(());
        }
        files::create_closed(to)?;
        if !is_folder(to) {
            return Err(in_the_way(to));
        }
        for entry in fs::read_dir(from)?.collect::<io::Result<Vec<_>>>()? {
            let name = entry.file_name();
            let inner = path.join(&name);
            if !is_data(&name) || self.fixed.contains(&inner) {
                continue;
            }
            let target = to.join(&name);
            let leads_to_fixed = self.fixed.iter().any(|fixed| fixed.starts_with(&inner));
            let is_dir = entry.file_type()?.is_dir();
            // Each start of a helper creates the folders of `shared.dirs` anew, so either side may have empty ones.
            if !leads_to_fixed && is_hollow(&target) {
                files::remove_tree(&target)?;
            }
            if is_dir && (leads_to_fixed || is_folder(&target)) {
                self.move_entries(&entry.path(), &target, &inner)?;
                if !leads_to_fixed {
                    fs::remove_dir(entry.path())?;
                }
            } else {
                rename_without_overwriting(&entry.path(), &target)?;
            }
        }
        files::sync_folder(to)?;
        files::sync_folder(from)
    }
}

fn move_file(from: &Path, to: &Path) -> io::Result<()> {
    let folder = to.parent().unwrap_or(to);
    files::create_closed(folder)?;
    for (from, to) in linked_files::with_journals(from).iter().zip(linked_files::with_journals(to)) {
        if fs::symlink_metadata(from).is_ok() {
            rename_without_overwriting(from, &to)?;
        }
    }
    files::sync_folder(folder)?;
    // A file that the old data lacks may have no folder either.
    match files::sync_parent(from) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

fn rename_without_overwriting(from: &Path, to: &Path) -> io::Result<()> {
    if fs::symlink_metadata(to).is_ok() {
        return Err(in_the_way(to));
    }
    fs::rename(from, to).map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", from.display())))
}

fn in_the_way(path: &Path) -> io::Error {
    io::Error::new(ErrorKind::AlreadyExists, format!("{} is in the way", path.display()))
}

/// A link to a folder is none.
pub fn is_folder(path: &Path) -> bool {
    // `components` drops a final slash, with which a link would be followed.
    fs::symlink_metadata(path.components().as_path()).is_ok_and(|metadata| metadata.is_dir())
}

/// Whether this is a folder with nothing but such folders in it.
pub fn is_hollow(path: &Path) -> bool {
    let is_hollow_entry = |entry: io::Result<fs::DirEntry>| entry.is_ok_and(|entry| is_hollow(&entry.path()));
    is_folder(path) && fs::read_dir(path).is_ok_and(|mut entries| entries.all(is_hollow_entry))
}
