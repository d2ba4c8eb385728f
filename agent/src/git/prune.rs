//! Deletes from a cache the objects that nothing needs any more. It runs in the fetch helper.
//!
//! A needed object is written to a new pack before its old one is deleted, so the helper may be killed at any point.

use std::collections::{BTreeSet, HashSet};
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::bail;
use git2::{ErrorCode, ObjectType, Oid, Repository};
use rustix::fs::FlockOperation;

use super::cache::{self, Cache};
use super::order::{PruneOrder, PruneReport};
use super::packs::{self, Pack};
use crate::{files, platform, space};

/// Pruning makes later fetches of merged branches larger, so less garbage than this is left alone.
const MIN_GARBAGE: u64 = 1 << 20;
const MIN_GARBAGE_WHEN_URGENT: u64 = 64 << 10;
/// Garbage may stay until it is this fraction of what is needed, since rewriting costs what is needed.
const GARBAGE_DIVISOR: u64 = 4;
const MAX_PACK_IN_MEMORY: u64 = 64 << 20;
const CHECKOUT_TIMEOUT: Duration = Duration::from_secs(10);

pub fn run(order: &PruneOrder) -> PruneReport {
    platform::lower_priority();
    let before = space::used_by(&order.cache);
    let error = prune(order).err().map(|error| format!("{error:#}"));
    PruneReport { freed: before.saturating_sub(space::used_by(&order.cache)), error }
}

fn prune(order: &PruneOrder) -> anyhow::Result<()> {
    let Some(outer) = Cache::open_if_sound(&order.cache)? else { return Ok(()) };
    let mut caches = vec![outer];
    let modules = cache::modules(&order.cache);
    for name in files::names_in(&modules)? {
        caches.extend(Cache::open_if_sound(&modules.join(name))?);
    }
    let needs = Needs::find(order, &caches)?;
    let mut sweeps = Vec::new();
    for cache in &mut caches {
        let sweep = Sweep::plan(cache, &needs.objects)?;
        if sweep.is_worthwhile(order.urgent) {
            let commits = needs.commits.iter().copied().filter(|commit| cache.holds(*commit));
            cache.forget_all_but(&commits.collect())?;
            sweeps.push(sweep);
        }
        cache.close_packs()?;
    }
    sweeps.iter().try_for_each(|sweep| sweep.carry_out(order))
}

/// What has to stay, in the cache of a repo and in those of its submodules.
#[derive(Default)]
struct Needs {
    commits: BTreeSet<Oid>,
    objects: HashSet<Oid>,
}

impl Needs {
    /// The first cache is the repo's own.
    fn find(order: &PruneOrder, caches: &[Cache]) -> anyhow::Result<Self> {
        let outer = &caches[0];
        let repo = Repository::open_bare(outer.path())?;
        for module in &caches[1..] {
            cache::borrow_objects(&repo, module.path())?;
        }
        let mut commits: Vec<_> = order.commits.iter().filter_map(|id| outer.find_commit(id)).collect();
        if order.keep_all_tips {
            commits.extend(outer.remembered().into_iter().filter_map(|tip| outer.commit_of(tip)));
        }
        let mut trees: Vec<_> = order.trees.iter().filter_map(|id| Oid::from_str(id).ok()).collect();
        let mut needs = Self::default();
        while !commits.is_empty() || !trees.is_empty() {
            if let Some(commit) = commits.pop()
                && caches.iter().any(|cache| cache.holds(commit))
                && needs.commits.insert(commit)
            {
                needs.objects.insert(commit);
                trees.push(repo.find_commit(commit)?.tree_id());
            }
            let Some(tree) = trees.pop().filter(|tree| needs.objects.insert(*tree)) else { continue };
            let tree = match repo.find_tree(tree) {
                // The cache has been made anew since that deployment.
                Err(error) if error.code() == ErrorCode::NotFound => continue,
                tree => tree?,
            };
            for entry in &tree {
                match entry.kind() {
                    Some(ObjectType::Tree) => trees.push(entry.id()),
                    Some(ObjectType::Commit) => commits.push(entry.id()),
                    _ => _ = needs.objects.insert(entry.id()),
                }
            }
        }
        for cache in caches {
            needs.add_tags(cache);
        }
        Ok(needs)
    }

    /// The ref of an annotated tag names the tag's own object.
    fn add_tags(&mut self, cache: &Cache) {
        for mut id in cache.remembered() {
            if cache.commit_of(id).is_some_and(|commit| self.commits.contains(&commit)) {
                while let Ok(tag) = cache.repo.find_tag(id) {
                    self.objects.insert(id);
                    id = tag.target_id();
                }
            }
        }
    }
}

/// What is to be deleted from one cache.
#[derive(Default)]
struct Sweep {
    cache: PathBuf,
    unneeded_packs: Vec<PathBuf>,
    unneeded_loose: Vec<PathBuf>,
    rewrites: Vec<Rewrite>,
    /// The packs that hold something needed.
    needed_packs: Vec<PathBuf>,
    needed_bytes: u64,
    garbage_bytes: u64,
}

/// A pack that is replaced by one with only these objects.
struct Rewrite {
    pack: PathBuf,
    objects: Vec<Oid>,
    bytes: u64,
}

impl Sweep {
    fn plan(cache: &Cache, needed: &HashSet<Oid>) -> anyhow::Result<Self> {
        let mut sweep = Self { cache: cache.path().to_owned(), ..Self::default() };
        let mut packs = Pack::all_in(&cache.packs())?;
        packs.sort_by_key(|pack| std::cmp::Reverse(pack.modified));
        // An object that is stored twice is needed only in the newest pack that has it.
        let mut placed = HashSet::new();
        for pack in packs {
            let mut rewrite = Rewrite { pack: pack.path.clone(), objects: Vec::new(), bytes: 0 };
            let mut garbage = 0;
            for (id, size) in pack.objects {
                if needed.contains(&id) && placed.insert(id) {
                    rewrite.objects.push(id);
                    rewrite.bytes += size;
                } else {
                    garbage += size;
                }
            }
            sweep.needed_bytes += rewrite.bytes;
            if rewrite.objects.is_empty() {
                sweep.garbage_bytes += space::used_by(&pack.path) + space::used_by(&pack.path.with_extension("idx"));
                sweep.unneeded_packs.push(pack.path);
                continue;
            }
            sweep.needed_packs.push(pack.path);
            if garbage >= MIN_GARBAGE_WHEN_URGENT.max(rewrite.bytes / GARBAGE_DIVISOR) {
                sweep.garbage_bytes += garbage;
                sweep.rewrites.push(rewrite);
            }
        }
        // Each rewrite makes room for the next, larger one.
        sweep.rewrites.sort_by_key(|rewrite| rewrite.bytes);
        for object in packs::loose_objects(&cache.path().join("objects"))? {
            if !needed.contains(&object.id) {
                sweep.garbage_bytes += object.size;
                sweep.unneeded_loose.push(object.path);
            }
        }
        Ok(sweep)
    }

    fn is_worthwhile(&self, urgent: bool) -> bool {
        self.garbage_bytes >= if urgent { MIN_GARBAGE_WHEN_URGENT } else { MIN_GARBAGE }
    }

    fn carry_out(&self, order: &PruneOrder) -> anyhow::Result<()> {
        for pack in &self.needed_packs {
            sync_pack(pack)?;
        }
        let lock = lock_out_checkouts(&order.cache)?;
        self.unneeded_packs.iter().try_for_each(|pack| packs::delete(pack))?;
        self.unneeded_loose.iter().try_for_each(|file| files::remove_tree(file))?;
        drop(lock);
        for rewrite in &self.rewrites {
            match rewrite.through_disk(&self.cache, order) {
                Err(error) if space::is_full_disk_error(&error) && rewrite.bytes <= MAX_PACK_IN_MEMORY => {
                    rewrite.through_memory(&self.cache, order)?
                }
                rewritten => rewritten?,
            }
        }
        Ok(())
    }
}

impl Rewrite {
    fn builder<'repo>(&self, repo: &'repo Repository) -> Result<git2::PackBuilder<'repo>, git2::Error> {
        let mut builder = repo.packbuilder()?;
        for id in &self.objects {
            builder.insert_object(*id, None)?;
        }
        Ok(builder)
    }

    fn through_disk(&self, cache: &Path, order: &PruneOrder) -> anyhow::Result<()> {
        let folder = cache.join("objects/pack");
        let repo = Repository::open_bare(cache)?;
        let mut builder = self.builder(&repo)?;
        builder.write(&folder, 0o444)?;
        let name = String::from_utf8_lossy(builder.name_bytes().unwrap_or_default());
        let written = folder.join(format!("pack-{name}.pack"));
        sync_pack(&written)?;
        File::open(&folder)?.sync_all()?;
        let _lock = lock_out_checkouts(&order.cache)?;
        if written != self.pack {
            packs::delete(&self.pack)?;
        }
        Ok(())
    }

    /// Where there is no room for both packs. A kill in the middle leaves a note, on which the next fetch starts anew.
    fn through_memory(&self, cache: &Path, order: &PruneOrder) -> anyhow::Result<()> {
        let mut content = git2::Buf::new();
        self.builder(&Repository::open_bare(cache)?)?.write_buf(&mut content)?;
        let _lock = lock_out_checkouts(&order.cache)?;
        cache::note_damage(&order.cache, "pruning it on a full disk was interrupted");
        packs::delete(&self.pack)?;
        let repo = Repository::open_bare(cache)?;
        let objects = repo.odb()?;
        let mut writer = objects.packwriter()?;
        writer.write_all(&content)?;
        writer.commit()?;
        Ok(cache::clear_damage(&order.cache)?)
    }
}

fn sync_pack(pack: &Path) -> std::io::Result<()> {
    File::open(pack)?.sync_data()?;
    File::open(pack.with_extension("idx"))?.sync_data()
}

fn lock_out_checkouts(cache: &Path) -> anyhow::Result<File> {
    let deadline = Instant::now() + CHECKOUT_TIMEOUT;
    loop {
        match cache::lock_objects(cache, FlockOperation::NonBlockingLockExclusive) {
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error.into()),
            Err(_) if Instant::now() >= deadline => bail!("a checkout is reading it"),
            Err(_) => std::thread::sleep(Duration::from_millis(5)),
            Ok(lock) => return Ok(lock),
        }
    }
}
