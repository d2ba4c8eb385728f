//! Finds where an app's data really is: in its shared folder, and behind the links and mounts in that.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::session::Session;
use super::{OWN_PREFIX, Order};

/// Only root may read it, and it is no part of the data.
pub const LOST_AND_FOUND: &str = "lost+found";

/// All paths that are not `real` lead from the shared folder.
#[derive(Default)]
pub struct Layout {
    /// Where the shared folder really is.
    pub root: PathBuf,
    /// Outer ones come before those within them.
    pub elsewhere: Vec<Elsewhere>,
    /// The links that lead nowhere.
    pub dangling: Vec<Elsewhere>,
    /// The links to folders that cannot be taken for the app's own, such as `/`.
    pub unfollowed: Vec<Elsewhere>,
    /// The first few plain files that are not excluded.
    pub some_files: Vec<PathBuf>,
}

/// A path of the shared folder whose data is in another place.
#[derive(Clone, Serialize, Deserialize)]
pub struct Elsewhere {
    pub path: PathBuf,
    pub real: PathBuf,
    pub kind: Kind,
    pub is_excluded: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    LinkedFolder,
    LinkedFile,
    Mount,
}

impl Order {
    pub(super) fn excludes(&self, path: &Path) -> bool {
        self.exclude.iter().any(|excluded| path.starts_with(excluded))
    }

    /// Whether the path is one of `shared.dirs`, or on the way to an entry of `shared`.
    pub(super) fn declares_folder(&self, path: &Path) -> bool {
        let is_above_file = |file: &String| Path::new(file).parent().is_some_and(|folder| folder.starts_with(path));
        self.shared.dirs.iter().any(|dir| Path::new(dir).starts_with(path))
            || self.shared.files.iter().any(is_above_file)
    }

    pub(super) fn declares_file(&self, path: &Path) -> bool {
        self.shared.files.iter().chain(&self.env_file).any(|file| Path::new(file) == path)
    }
}

impl Layout {
    /// What cannot be read is left for restic to report.
    pub fn survey(session: &Session) -> anyhow::Result<Self> {
        const MAX_FILES: usize = 3;
        let order = session.order;
        let mut layout = Self { root: session.shared()?, ..Self::default() };
        let mut off_limits = vec![session.paths.root().canonicalize()?];
        off_limits.extend(Path::new(&order.shown_location).canonicalize());
        let mut pending = VecDeque::from([PathBuf::new()]);
        session.as_user(|| {
            while let Some(folder) = pending.pop_front() {
                for (path, kind) in layout.entries_of(&folder) {
                    // An excluded folder is entered only for the entries of `shared` within it.
                    if order.excludes(&folder) && !order.declares_folder(&path) && !order.declares_file(&path) {
                        continue;
                    }
                    let is_excluded = order.excludes(&path);
                    let mut has_entries = kind.is_dir();
                    if kind.is_symlink() {
                        has_entries = layout.note_link(order, &path, &off_limits);
                    } else if kind.is_dir() {
                        layout.note_mount(&path, is_excluded);
                    } else if kind.is_file() && !is_excluded && layout.some_files.len() < MAX_FILES {
                        layout.some_files.push(path.clone());
                    }
                    if has_entries && (!is_excluded || order.declares_folder(&path)) {
                        pending.push_back(path);
                    }
                }
            }
        });
        Ok(layout)
    }

    /// Returns a folder's entries in the order of their names, without the agent's own.
    pub fn entries_of(&self, folder: &Path) -> Vec<(PathBuf, fs::FileType)> {
        let mut entries = Vec::new();
        for entry in fs::read_dir(self.root.join(folder)).into_iter().flatten().flatten() {
            let name = entry.file_name();
            if let Ok(kind) = entry.file_type()
                && is_data(&name)
            {
                entries.push((folder.join(name), kind));
            }
        }
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        entries
    }

    /// Returns those that a backup holds.
    pub fn included(&self, kind: Kind) -> impl Iterator<Item = &Elsewhere> {
        self.elsewhere.iter().filter(move |found| found.kind == kind && !found.is_excluded)
    }

    fn note_mount(&mut self, path: &Path, is_excluded: bool) {
        let folder = self.root.join(path);
        if is_mount(&folder)
            && let Ok(real) = folder.canonicalize()
        {
            self.elsewhere.push(Elsewhere { path: path.to_owned(), real, kind: Kind::Mount, is_excluded });
        }
    }

    /// Returns whether the link is followed into a folder.
    fn note_link(&mut self, order: &Order, path: &Path, off_limits: &[PathBuf]) -> bool {
        let link = self.root.join(path);
        let found = |real, kind| Elsewhere { path: path.to_owned(), real, kind, is_excluded: order.excludes(path) };
        let Ok(real) = link.canonicalize() else {
            let target = link.parent().unwrap_or(&self.root).join(fs::read_link(&link).unwrap_or_default());
            let kind = if order.declares_file(path) { Kind::LinkedFile } else { Kind::LinkedFolder };
            self.dangling.push(found(target, kind));
            return false;
        };
        // What it leads to is saved under another path.
        if self.roots().any(|root| real.starts_with(root)) {
            return false;
        }
        if real.is_file() && (order.declares_file(path) || !is_program(&real)) {
            self.elsewhere.push(found(real, Kind::LinkedFile));
            return false;
        }
        if !real.is_dir() {
            return false;
        }
        let holds_a_root = self.roots().any(|root| root.starts_with(&real) && root.is_dir());
        let is_off_limits = off_limits.iter().any(|folder| folder.starts_with(&real) || real.starts_with(folder));
        if holds_a_root || is_off_limits {
            self.unfollowed.push(found(real, Kind::LinkedFolder));
            return false;
        }
        if !order.excludes(path) {
            self.elsewhere.retain(|other| other.kind != Kind::LinkedFile || !other.real.starts_with(&real));
        }
        self.elsewhere.push(found(real, Kind::LinkedFolder));
        true
    }

    fn roots(&self) -> impl Iterator<Item = &PathBuf> {
        let followed = self.elsewhere.iter().filter(|found| !found.is_excluded);
        followed.map(|found| &found.real).chain([&self.root])
    }
}

pub fn is_data(name: &OsStr) -> bool {
    name != LOST_AND_FOUND && !name.as_encoded_bytes().starts_with(OWN_PREFIX.as_bytes())
}

/// Whether nothing can be renamed between the folder and the one above it.
pub fn is_mount(folder: &Path) -> bool {
    let Some(parent) = folder.parent() else { return true };
    let device = |path: &Path| fs::metadata(path).map(|metadata| metadata.dev()).ok();
    // A bind mount can have its parent's device. The kernel compares the mounts before it refuses to rename `.`.
    let probe = fs::rename(folder.join("."), parent.join("."));
    device(folder) != device(parent) || probe.is_err_and(|error| error.kind() == ErrorKind::CrossesDevices)
}

/// A link to a program, as a virtual environment has to its Python, has to stay a link.
fn is_program(file: &Path) -> bool {
    let mut start = [0; 4];
    let is_executable = fs::metadata(file).is_ok_and(|metadata| metadata.mode() & 0o111 != 0);
    let is_read = is_executable && File::open(file).and_then(|mut file| file.read_exact(&mut start)).is_ok();
    is_read && (start == *b"\x7fELF" || start.starts_with(b"#!"))
}
