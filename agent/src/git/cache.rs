//! The bare repo that holds what was fetched. It is disposable: when in doubt it is made anew.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use git2::{Odb, OdbLookupFlags, Oid, Repository, RepositoryInitOptions};
use rustix::fs::FlockOperation;
use serde_json::json;

use super::packs;
use crate::files;
use crate::model::digest;

/// Left by a checkout that could not read an object, for the next fetch to act on.
const DAMAGE_NOTE: &str = "damaged";
/// Every fetch adds a pack, and every look-up searches all of them.
const MOST_SMALL_PACKS: usize = 40;
const SMALL_PACK: u64 = 1 << 20;

pub struct Cache {
    pub repo: Repository,
    /// It held nothing when it was opened, so it cannot be what is wrong.
    pub fresh: bool,
    path: PathBuf,
    lock: File,
}

impl Cache {
    /// Also returns what was wrong, if it had to be made anew.
    pub fn open(path: &Path) -> anyhow::Result<(Self, Option<String>)> {
        files::create_closed(path)?;
        // The helper of an agent that was just killed may still be writing.
        let lock = files::lock(path, FlockOperation::LockExclusive)?;
        let damage = match (fs::read_to_string(path.join(DAMAGE_NOTE)), Repository::open_bare(path)) {
            (Err(_), Ok(repo)) => {
                remove_leftovers(path)?;
                return Ok((Self { repo, fresh: false, path: path.to_owned(), lock }, None));
            }
            _ if files::names_in(path)?.is_empty() => None,
            (Ok(note), _) => Some(note),
            (_, Err(error)) => Some(error.message().to_owned()),
        };
        Ok((Self::create(path.to_owned(), lock)?, damage))
    }

    /// Returns `None` for a cache that the next fetch has to make anew.
    pub fn open_if_sound(path: &Path) -> anyhow::Result<Option<Self>> {
        let Ok(lock) = files::lock(path, FlockOperation::LockExclusive) else { return Ok(None) };
        let Ok(repo) = Repository::open_bare(path) else { return Ok(None) };
        if path.join(DAMAGE_NOTE).exists() {
            return Ok(None);
        }
        remove_leftovers(path)?;
        Ok(Some(Self { repo, fresh: false, path: path.to_owned(), lock }))
    }

    /// A deleted pack keeps its room on the disk for as long as it is open.
    pub fn close_packs(&mut self) -> Result<(), git2::Error> {
        self.repo = Repository::open_bare(&self.path)?;
        Ok(())
    }

    pub fn emptied(self) -> anyhow::Result<Self> {
        Self::create(self.path, self.lock)
    }

    fn create(path: PathBuf, lock: File) -> anyhow::Result<Self> {
        empty(&path)?;
        let init = || {
            let repo = Repository::init_opts(&path, RepositoryInitOptions::new().bare(true).external_template(false))?;
            // libgit2 would offer one host's token to any other that it is sent to.
            repo.config()?.set_bool("http.followRedirects", false)?;
            anyhow::Ok(repo)
        };
        // Half a repo, as a full disk leaves, would be taken for a damaged one.
        let repo = init().inspect_err(|_| _ = empty(&path))?;
        Ok(Self { repo, fresh: true, path, lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn packs(&self) -> PathBuf {
        self.path.join("objects/pack")
    }

    /// A miss does not list the packs again, as nothing else adds one while the cache is locked.
    pub fn has(&self, id: Oid) -> bool {
        self.repo.odb().is_ok_and(|objects| objects.exists_ext(id, OdbLookupFlags::NO_REFRESH))
    }

    /// Returns the commit that begins with these digits, whether or not its files are here.
    pub fn find_commit(&self, prefix: &str) -> Option<Oid> {
        self.repo.find_commit_by_prefix(prefix).ok().map(|commit| commit.id())
    }

    /// Lets the next fetch tell the server what need not be sent.
    pub fn remember(&self, name: &str, id: Oid) -> Result<(), git2::Error> {
        if self.recall(name) != Some(id) {
            self.repo.reference(&ref_name(name), id, true, "")?;
        }
        Ok(())
    }

    pub fn recall(&self, name: &str) -> Option<Oid> {
        self.repo.refname_to_id(&ref_name(name)).ok()
    }

    /// What was fetched with all its files.
    pub fn remembered(&self) -> Vec<Oid> {
        self.remembered_files().into_iter().map(|(_, id)| id).filter(|id| self.has(*id)).collect()
    }

    /// Returns the file of each ref, and what it names.
    pub fn remembered_files(&self) -> Vec<(PathBuf, Oid)> {
        let mut found = Vec::new();
        for reference in self.repo.references_glob("refs/fetched/*").into_iter().flatten().flatten() {
            let file = self.path.join(&*String::from_utf8_lossy(reference.name_bytes()));
            found.extend(reference.target().map(|id| (file, id)));
        }
        found
    }

    /// Keeps every object, reachable or not: a rollback may need a commit that was pushed over.
    pub fn merge_small_packs(&self) -> anyhow::Result<()> {
        let packs = self.packs();
        let small = |path: &PathBuf| {
            path.extension().is_some_and(|end| end == "pack")
                && path.metadata().is_ok_and(|pack| pack.len() < SMALL_PACK)
        };
        let old: Vec<_> = files::names_in(&packs)?.iter().map(|name| packs.join(name)).filter(small).collect();
        if old.len() <= MOST_SMALL_PACKS {
            return Ok(());
        }
        let Ok(_lock) = lock_objects(&self.path, FlockOperation::NonBlockingLockExclusive) else { return Ok(()) };
        let view = self.path.join("merging");
        files::remove_tree(&view)?;
        fs::create_dir_all(view.join("pack"))?;
        for file in old.iter().flat_map(|pack| [pack.clone(), pack.with_extension("idx")]) {
            symlink(&file, view.join("pack").join(file.file_name().unwrap_or_default()))?;
        }
        let objects = Odb::new()?;
        objects.add_disk_alternate(&view.to_string_lossy())?;
        let mut builder = self.repo.packbuilder()?;
        objects.foreach(|id| builder.insert_object(*id, None).is_ok())?;
        builder.write(&packs, 0o444)?;
        let merged =
            builder.name_bytes().map(|name| packs.join(format!("pack-{}.pack", String::from_utf8_lossy(name))));
        for pack in old.iter().filter(|pack| Some(*pack) != merged.as_ref()) {
            packs::delete(pack)?;
        }
        Ok(files::remove_tree(&view)?)
    }
}

/// The name is hashed, so that `a` and `a/b` can follow each other.
fn ref_name(name: &str) -> String {
    format!("refs/fetched/{}", digest(&json!(name)))
}

fn empty(path: &Path) -> io::Result<()> {
    files::names_in(path)?.iter().try_for_each(|name| files::remove_tree(&path.join(name)))
}

/// Checkouts share this lock, and whatever deletes a pack takes it alone. It also covers the caches of submodules.
pub fn lock_objects(path: &Path, operation: FlockOperation) -> io::Result<File> {
    files::lock(&path.join("objects"), operation)
}

/// Where the caches of a repo's submodules are, nested ones included.
pub fn modules(path: &Path) -> PathBuf {
    path.join("modules")
}

/// Lets a repo read another's objects, for as long as it is open.
pub fn borrow_objects(repo: &Repository, from: &Path) -> Result<(), git2::Error> {
    repo.odb()?.add_disk_alternate(&from.join("objects").to_string_lossy())
}

pub fn note_damage(path: &Path, what: &str) {
    let _ = fs::write(path.join(DAMAGE_NOTE), what);
}

pub fn clear_damage(path: &Path) -> io::Result<()> {
    files::remove_tree(&path.join(DAMAGE_NOTE))
}

/// Deletes the lock files and half-written packs of an interrupted fetch.
fn remove_leftovers(path: &Path) -> io::Result<()> {
    for folder in ["", "refs/fetched", "objects/pack"].map(|folder| path.join(folder)) {
        for name in files::names_in(&folder)? {
            let index_alone = name.ends_with(".idx") && !folder.join(&name).with_extension("pack").exists();
            if name.ends_with(".lock") || name.starts_with("pack_git2_") || index_alone {
                files::remove_tree(&folder.join(name))?;
            }
        }
    }
    Ok(())
}
