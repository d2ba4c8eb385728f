//! Carries out a move of data so that a kill or a power cut at any point loses nothing.
//!
//! All steps are worked out first, and written to a journal. Each step can tell from the disk whether it is done, so
//! the whole list can be run again from its start. While a journal exists, the planner lets nothing of the app run. A
//! step that fails has the earlier ones undone, by a journal of their reverses.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::links::{LinkNote, make_link};
use super::tree::{exists, is_real_folder};
use crate::files;
use crate::paths::Paths;
use crate::platform::{self, Account};

/// The stored paths are relative to the state folder, so that a copy of it never moves the original's data.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// It is done once `to` exists, so no later step may take that away.
    Move {
        from: PathBuf,
        to: PathBuf,
    },
    /// The same, but `to` may be an empty folder, which the launcher creates for each of `shared.dirs`.
    MoveOntoEmpty {
        from: PathBuf,
        to: PathBuf,
    },
    Link {
        link: PathBuf,
        target: PathBuf,
    },
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Journal {
    /// The user with whose rights the steps are taken.
    pub account: Option<Account>,
    pub steps: Vec<Step>,
    /// By release, the links to note once the steps are done.
    pub notes: Vec<(String, LinkNote)>,
    /// The failure for which an earlier journal is being undone.
    pub undoes: Option<String>,
}

/// Returns the apps that have a journal.
pub fn unfinished_moves(paths: &Paths) -> io::Result<BTreeSet<String>> {
    Ok(files::names_in(&paths.move_journals())?.into_iter().filter(|name| !name.starts_with('.')).collect())
}

impl Journal {
    /// Writes the journal, takes its steps, and deletes it.
    pub fn commit(self, paths: &Paths, app: &str) -> anyhow::Result<()> {
        self.write(paths, app).context("cannot write its journal")?;
        self.finish(paths, app)
    }

    /// Finishes the move that an earlier helper has left, if there is one.
    pub fn resume(paths: &Paths, app: &str) -> anyhow::Result<()> {
        let file = paths.move_journals().join(app);
        let text = match fs::read(&file) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            text => text?,
        };
        let journal: Self = serde_json::from_slice(&text).with_context(|| format!("cannot read {}", file.display()))?;
        journal.finish(paths, app)
    }

    /// Takes the steps with no journal. That is for steps which are simply worked out again after an interruption.
    pub fn run_unrecorded(&self, paths: &Paths, app: &str) -> anyhow::Result<()> {
        self.take_steps(paths).map_err(|(_, error)| error)?;
        self.write_notes(paths, app)
    }

    fn write(&self, paths: &Paths, app: &str) -> io::Result<()> {
        let file = paths.move_journals().join(app);
        files::create_closed(&paths.move_journals())?;
        files::write_atomically(&file, &serde_json::to_vec(self)?, 0o600)?;
        files::sync_parent(&file)?;
        files::sync_parent(&paths.move_journals())
    }

    fn finish(self, paths: &Paths, app: &str) -> anyhow::Result<()> {
        if let Err((done, error)) = self.take_steps(paths) {
            if let Some(cause) = &self.undoes {
                return Err(error.context(format!("{cause}, and undoing the move failed too")));
            }
            return self.reversed(paths, app, done, &error).commit(paths, app);
        }
        self.sync(paths);
        self.write_notes(paths, app)?;
        let file = paths.move_journals().join(app);
        fs::remove_file(&file).and_then(|()| files::sync_parent(&file)).context("cannot delete its journal")?;
        match self.undoes {
            Some(cause) => anyhow::bail!("{cause}; all is as it was before"),
            None => Ok(()),
        }
    }

    /// On a failure, also returns how many steps are done.
    fn take_steps(&self, paths: &Paths) -> Result<(), (usize, anyhow::Error)> {
        platform::with_rights_of(self.account.as_ref(), || {
            for (index, step) in self.steps.iter().enumerate() {
                step.take(paths.root()).map_err(|error| (index, error))?;
            }
            Ok(())
        })
    }

    fn write_notes(&self, paths: &Paths, app: &str) -> anyhow::Result<()> {
        for (release, note) in &self.notes {
            note.add_to(&paths.release(app, release)).context("cannot note the links")?;
        }
        Ok(())
    }

    /// The journal may only go once the renames are on the disk. A folder that has been moved away needs no sync.
    fn sync(&self, paths: &Paths) {
        let touched = self.steps.iter().flat_map(Step::places).flat_map(|place| place.ancestors().skip(1));
        for folder in touched.collect::<BTreeSet<_>>() {
            let _ = files::sync_folder(&paths.root().join(folder));
        }
    }

    fn reversed(&self, paths: &Paths, app: &str, done: usize, error: &anyhow::Error) -> Self {
        let scratch = relative(paths, &paths.move_scratch(app));
        let reverse = |(index, step): (usize, &Step)| match step.clone() {
            Step::Move { from, to } | Step::MoveOntoEmpty { from, to } => Step::Move { from: to, to: from },
            Step::Link { link, .. } => Step::Move { from: link, to: scratch.join(format!("link-{index}")) },
        };
        Self {
            account: self.account.clone(),
            steps: self.steps[..done].iter().enumerate().rev().map(reverse).collect(),
            notes: Vec::new(),
            undoes: Some(format!("{error:#}")),
        }
    }
}

/// Returns a path in the state folder as steps store it.
pub fn relative(paths: &Paths, path: &Path) -> PathBuf {
    path.strip_prefix(paths.root()).unwrap_or(path).to_owned()
}

impl Step {
    fn places(&self) -> Vec<&Path> {
        match self {
            Self::Move { from, to } | Self::MoveOntoEmpty { from, to } => vec![from, to],
            Self::Link { link, .. } => vec![link],
        }
    }

    fn take(&self, root: &Path) -> anyhow::Result<()> {
        match self {
            Self::Move { from, to } | Self::MoveOntoEmpty { from, to } => {
                let (source, destination) = (root.join(from), root.join(to));
                if matches!(self, Self::MoveOntoEmpty { .. }) {
                    remove_if_empty(&destination, &source);
                }
                move_once(&source, &destination)
                    .with_context(|| format!("cannot move {} to {}", from.display(), to.display()))
            }
            Self::Link { link, .. } if root.join(link).is_symlink() => Ok(()),
            Self::Link { link, target } => make_link(&root.join(link), &root.join(target))
                .with_context(|| format!("cannot link {}", link.display())),
        }
    }
}

/// Removes an empty folder at `to`, as long as the folder that is to take its place has yet to be moved.
fn remove_if_empty(to: &Path, from: &Path) {
    let identity = |path: &Path| fs::symlink_metadata(path).ok().map(|found| (found.dev(), found.ino()));
    let is_pending = is_real_folder(from) && identity(from) != identity(to) || exists(&leaving(from));
    if is_pending {
        let _ = fs::remove_dir(to);
    }
}

/// The name that a file has while it is copied to another disk. Under its own name, it is never deleted.
fn leaving(path: &Path) -> PathBuf {
    path.with_added_extension("reconciler-leaving")
}

/// Moves a file or folder, unless that has been done. It may be called again after a kill at any point.
pub fn move_once(from: &Path, to: &Path) -> io::Result<()> {
    let leaving = leaving(from);
    if exists(to) {
        return if exists(&leaving) { files::remove_tree(&leaving) } else { Ok(()) };
    }
    if !exists(from) && !exists(&leaving) {
        return Ok(());
    }
    fs::create_dir_all(to.parent().unwrap_or(to))?;
    if !exists(&leaving) {
        match fs::rename(from, to) {
            Err(error) if error.kind() == ErrorKind::CrossesDevices => fs::rename(from, &leaving)?,
            renamed => return renamed,
        }
    }
    if let Err(error) = files::copy_durably(&leaving, to) {
        if !exists(to) {
            fs::rename(&leaving, from)?;
        }
        return Err(error);
    }
    files::remove_tree(&leaving)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(path: PathBuf) -> String {
        fs::read_to_string(path).unwrap()
    }

    /// The steps of sharing a folder whose place holds an older copy, and of filling an empty one.
    fn example(root: &Path) -> Vec<Step> {
        for (file, content) in [("live/a/db", "new"), ("live/b/db", "b"), ("shared/a", "old")] {
            fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
            fs::write(root.join(file), content).unwrap();
        }
        fs::create_dir(root.join("shared/b")).unwrap();
        vec![
            Step::Move { from: "shared/a".into(), to: "rescued/a".into() },
            Step::Move { from: "live/a".into(), to: "shared/a".into() },
            Step::Link { link: "live/a".into(), target: "shared/a".into() },
            Step::MoveOntoEmpty { from: "live/b".into(), to: "shared/b".into() },
            Step::Link { link: "live/b".into(), target: "shared/b".into() },
        ]
    }

    #[test]
    fn a_journal_is_finished_from_any_step_and_undone_from_any_step() {
        for (done, undone) in (0..=5).flat_map(|done| (0..=done + 1).map(move |undone| (done, undone))) {
            let state = tempfile::tempdir().unwrap();
            let paths = Paths::new(state.path().canonicalize().unwrap());
            let root = paths.root();
            let journal = Journal { steps: example(root), ..Journal::default() };
            journal.steps[..done].iter().for_each(|step| step.take(root).unwrap());
            if undone > done {
                journal.write(&paths, "a").unwrap();
                Journal::resume(&paths, "a").unwrap();
                assert!(root.join("live/a").is_symlink() && root.join("live/b").is_symlink());
                assert_eq!(read(root.join("rescued/a")), "old");
            } else {
                let reversed = journal.reversed(&paths, "a", done, &anyhow::anyhow!("no room"));
                reversed.write(&paths, "a").unwrap();
                reversed.steps[..undone].iter().for_each(|step| step.take(root).unwrap());
                assert!(Journal::resume(&paths, "a").unwrap_err().to_string().contains("as it was"));
                assert!(is_real_folder(&root.join("live/a")) && is_real_folder(&root.join("live/b")));
                assert_eq!(read(root.join("shared/a")), "old");
            }
            assert_eq!([read(root.join("live/a/db")), read(root.join("live/b/db"))], ["new", "b"]);
            assert_eq!(unfinished_moves(&paths).unwrap().len(), 0);
        }
    }

    #[test]
    fn a_copy_to_another_disk_is_finished_from_each_of_its_stages() {
        for (copied, is_partly_deleted) in [(false, false), (true, false), (true, true)] {
            let folder = tempfile::tempdir().unwrap();
            let (from, to) = (folder.path().join("from"), folder.path().join("to"));
            fs::create_dir(leaving(&from)).unwrap();
            fs::write(leaving(&from).join("db"), "rows").unwrap();
            fs::write(to.with_added_extension("reconciler-copy"), "half").unwrap();
            if copied {
                files::copy_durably(&leaving(&from), &to).unwrap();
            }
            if is_partly_deleted {
                fs::remove_file(leaving(&from).join("db")).unwrap();
            }
            move_once(&from, &to).unwrap();
            assert_eq!((read(to.join("db")).as_str(), files::names_in(folder.path()).unwrap().len()), ("rows", 1));
        }
    }
}
