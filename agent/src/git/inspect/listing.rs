//! The files below a folder of a commit, listed once so that detection can look at all of them.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};

use git2::{FileMode, ObjectType, Oid, Repository, Tree};

use crate::model::withholding::{HEAD_SIZE, SiteFiles};

// The limits keep a push to a large repo quick. They can cost a warning, but the gateway withholds a file regardless.
const MAX_ENTRIES: usize = 20_000;
const MAX_READS: usize = 2_000;
const MAX_BLOB_SIZE: usize = 1 << 20;

pub struct Listing<'a> {
    repo: &'a Repository,
    /// Folders and links have no blob to read.
    entries: BTreeMap<PathBuf, Option<Oid>>,
    /// The plain files, those nearest to the top first.
    pub files: Vec<PathBuf>,
    reads: Cell<usize>,
}

impl<'a> Listing<'a> {
    pub fn of(repo: &'a Repository, folder: &Tree) -> Result<Self, git2::Error> {
        let mut listing = Self { repo, entries: BTreeMap::new(), files: Vec::new(), reads: Cell::new(0) };
        let mut pending = VecDeque::from([(PathBuf::new(), folder.id())]);
        while let Some((parent, id)) = pending.pop_front()
            && listing.entries.len() < MAX_ENTRIES
        {
            for entry in &repo.find_tree(id)? {
                let name = String::from_utf8_lossy(entry.name_bytes());
                let path = parent.join(&*name);
                // The gateway serves no hidden file of any site.
                let is_visible = !name.starts_with('.');
                let is_file = entry.kind() == Some(ObjectType::Blob) && entry.filemode() != i32::from(FileMode::Link);
                if is_visible && is_file {
                    listing.files.push(path.clone());
                } else if is_visible && entry.kind() == Some(ObjectType::Tree) {
                    pending.push_back((path.clone(), entry.id()));
                }
                listing.entries.insert(path, is_file.then(|| entry.id()));
            }
        }
        Ok(listing)
    }
}

impl SiteFiles for Listing<'_> {
    fn exists(&self, path: &Path) -> bool {
        self.entries.contains_key(path)
    }

    fn top_names(&self) -> Vec<String> {
        let at_top = self.entries.keys().filter(|path| path.iter().count() == 1);
        at_top.map(|path| path.to_string_lossy().into_owned()).collect()
    }

    fn head(&self, file: &Path) -> Option<Vec<u8>> {
        let id = (*self.entries.get(file)?)?;
        self.reads.set(self.reads.get() + 1);
        if self.reads.get() > MAX_READS {
            return None;
        }
        let (size, _) = self.repo.odb().ok()?.read_header(id).ok()?;
        if size > MAX_BLOB_SIZE {
            return None;
        }
        let blob = self.repo.find_blob(id).ok()?;
        Some(blob.content()[..size.min(HEAD_SIZE)].to_vec())
    }
}
