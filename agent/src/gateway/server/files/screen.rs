//! Applies the rules of `model::withholding` to a release on disk, and remembers the verdicts.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::is_shortage;
use crate::model::withholding::{FolderKind, HEAD_SIZE, Rules, SiteFiles};

/// A link to a folder above itself gives a file any number of names, so the verdicts need a limit.
const MAX_VERDICTS: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Public,
    Withheld,
    /// The gateway was too short of descriptors or memory to read what decides it.
    Unknown,
}

/// Tells when a worker or a hook has rewritten a file, which must then be judged again.
#[derive(PartialEq, Eq)]
struct Version {
    inode: u64,
    size: u64,
    modified: i64,
}

pub struct Screen {
    kind: FolderKind,
    rules: RefCell<Option<Rules>>,
    verdicts: RefCell<HashMap<PathBuf, (Version, Verdict)>>,
}

impl Screen {
    pub fn new(kind: FolderKind) -> Self {
        Self { kind, rules: RefCell::default(), verdicts: RefCell::default() }
    }

    /// Judges the file at `path` below `root`.
    pub fn judge(&self, root: &Path, path: &Path, metadata: &Metadata) -> Verdict {
        if self.kind == FolderKind::Named {
            return Verdict::Public;
        }
        let version = Version { inode: metadata.ino(), size: metadata.len(), modified: metadata.mtime() };
        let mut verdicts = self.verdicts.borrow_mut();
        if let Some((judged, verdict)) = verdicts.get(path)
            && *judged == version
        {
            return *verdict;
        }

        let disk = Disk { root, fell_short: Cell::new(false) };
        let rules = self.rules.take().unwrap_or_else(|| Rules::of(&disk));
        let private = rules.judge(&disk, path);
        if disk.fell_short.get() {
            return Verdict::Unknown;
        }
        self.rules.replace(Some(rules));

        let is_withheld = private.is_some_and(|private| private.is_withheld_from(self.kind));
        let verdict = if is_withheld { Verdict::Withheld } else { Verdict::Public };
        if verdicts.len() >= MAX_VERDICTS {
            verdicts.clear();
        }
        verdicts.insert(path.to_owned(), (version, verdict));
        verdict
    }
}

struct Disk<'a> {
    root: &'a Path,
    fell_short: Cell<bool>,
}

impl Disk<'_> {
    fn note_shortage<T>(&self, result: io::Result<T>) -> Option<T> {
        if result.as_ref().is_err_and(is_shortage) {
            self.fell_short.set(true);
        }
        result.ok()
    }
}

impl SiteFiles for Disk<'_> {
    fn exists(&self, path: &Path) -> bool {
        self.root.join(path).symlink_metadata().is_ok()
    }

    fn top_names(&self) -> Vec<String> {
        let Some(entries) = self.note_shortage(self.root.read_dir()) else { return Vec::new() };
        entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned()).collect()
    }

    fn head(&self, file: &Path) -> Option<Vec<u8>> {
        let real = self.root.join(file).canonicalize().ok()?;
        // Opening a named pipe would block the gateway.
        if !real.starts_with(self.root) || !real.is_file() {
            return None;
        }
        let file = self.note_shortage(File::open(real))?;
        let mut head = Vec::new();
        self.note_shortage(file.take(HEAD_SIZE as u64).read_to_end(&mut head))?;
        Some(head)
    }
}
