//! Deletes the files that the agent keeps for itself and can do without. None of it is an app's data.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use rustix::fs::{FallocateFlags, FlockOperation, fallocate};

use crate::model::{is_job_key, job_of};
use crate::paths::Paths;
use crate::space::{self, Space};
use crate::{files, logs, process};

/// The reserve is many files, since a disk can also run out of inodes.
const RESERVE_FILES: u64 = 32;
const RESERVE_FILE_SIZE: u64 = 32 << 10;
/// Where package managers keep their downloads, in a home folder that the agent has made.
const HOME_CACHES: [&str; 4] = [".cache/pip", ".cache/uv", ".cache/go-build", ".npm/_cacache"];

fn reserve(paths: &Paths) -> PathBuf {
    paths.root().join("reserve")
}

/// Sets a little room aside, with which a full disk can still take a request, a small fetch and a boot.
pub fn fill_reserve(paths: &Paths) -> io::Result<()> {
    let folder = reserve(paths);
    let is_filled = folder.join(RESERVE_FILES.to_string()).exists();
    let would_be_low = |space: Space| space.without(RESERVE_FILES * RESERVE_FILE_SIZE, RESERVE_FILES).is_low();
    if is_filled || Space::at(paths.root()).is_none_or(would_be_low) {
        return Ok(());
    }
    fs::create_dir(&folder).or_else(|error| if folder.is_dir() { Ok(()) } else { Err(error) })?;
    for number in 1..=RESERVE_FILES {
        let mut file = File::create(folder.join(number.to_string()))?;
        if fallocate(&file, FallocateFlags::empty(), 0, RESERVE_FILE_SIZE).is_err() {
            file.write_all(&vec![0; RESERVE_FILE_SIZE as usize])?;
        }
    }
    Ok(())
}

/// Returns whether there was a reserve to give up.
pub fn release_reserve(paths: &Paths) -> bool {
    let folder = reserve(paths);
    folder.exists() && files::remove_tree(&folder).is_ok()
}

/// Returns the caches of an app, or the checkout of a job. They must be left alone while it builds or runs.
pub fn disposable_files(paths: &Paths, name: &str) -> Vec<PathBuf> {
    if job_of(name).is_some() {
        return vec![paths.workspace(name)];
    }
    if is_job_key(name) {
        return Vec::new();
    }
    // The folder itself stays, as it may belong to the app's own user.
    let cache = paths.build_cache(name);
    let mut found: Vec<_> = files::names_in(&cache).unwrap_or_default().iter().map(|entry| cache.join(entry)).collect();
    found.extend(HOME_CACHES.iter().map(|cache| paths.home(name).join(cache)));
    // An app may have put a link on the way, which must not lead a deletion out of its folder.
    let Ok(own) = paths.app(name).canonicalize() else { return Vec::new() };
    found.retain(|path| {
        let expected = path.strip_prefix(paths.app(name)).map(|below| own.join(below));
        path.canonicalize().is_ok_and(|real| expected.is_ok_and(|expected| real == expected))
    });
    found
}

/// Frees what it can before anything else is written, for an agent that starts on a full disk.
pub fn make_room_to_start(paths: &Paths) {
    if !space::is_full(paths.root()) {
        return;
    }
    tracing::warn!("the disk is full, so the agent's own caches and old logs are deleted");
    release_reserve(paths);
    for name in files::names_in(&paths.trash()).unwrap_or_default() {
        let _ = files::remove_tree(&paths.trash().join(name));
    }
    let mut running = process::registered(paths).unwrap_or_default();
    running.retain(|(_, identity)| identity.is_some_and(|identity| identity.stat().is_some()));
    for name in files::names_in(&paths.apps()).unwrap_or_default() {
        let is_busy = running.iter().any(|(tag, _)| tag.app == name && tag.role.is_finite());
        if !is_busy && !is_building(paths, &name) {
            for path in disposable_files(paths, &name) {
                let _ = files::remove_tree(&path);
            }
        }
    }
    let is_live = |id| running.iter().any(|(tag, _)| tag.id == id);
    logs::shrink_all(paths, logs::Retention::Recent, &is_live);
    // An app that cannot write its first line may not start at all.
    if space::is_full(paths.root()) {
        logs::shrink_all(paths, logs::Retention::Running, &is_live);
    }
}

/// A build locks its cache, which also shows one that has lost its entry among the processes.
pub fn is_building(paths: &Paths, app: &str) -> bool {
    let lock = files::lock(&paths.build_cache(app), FlockOperation::NonBlockingLockExclusive);
    lock.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}
