//! How an agent finds the processes of an earlier one.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::FlockOperation;
use serde_json::json;

use crate::files;
use crate::model::{ProcessId, Tag, digest};
use crate::paths::Paths;
use crate::platform::{self, Identity, Registration};

/// Inherited by every descendant, which is how one that left its session is still recognised.
pub const MARKER: &str = "RECONCILER_INSTANCE";

pub fn link(paths: &Paths, tag: &Tag) -> PathBuf {
    paths.processes().join(tag.to_string())
}

/// The value of [`MARKER`]. It names the state folder, as one user may run several nodes.
pub fn marker(paths: &Paths, id: ProcessId) -> String {
    format!("{}{id}", marker_prefix(paths))
}

fn marker_prefix(paths: &Paths) -> String {
    format!("{}-", digest(&json!(paths.root().to_string_lossy())))
}

/// Every registered process of this state folder. One from an earlier boot has no identity.
pub fn registered(paths: &Paths) -> io::Result<Vec<(Tag, Option<Identity>)>> {
    let mut entries = entries(paths)?;
    if let Some((_, copied)) = copied_among(paths, &entries) {
        entries.retain(|(tag, _)| !copied.contains(tag));
    }
    Ok(entries)
}

/// For a state folder that was copied while it was in use, returns the original and the entries of its processes.
pub fn copied_entries(paths: &Paths) -> io::Result<Option<(Paths, Vec<Tag>)>> {
    Ok(copied_among(paths, &entries(paths)?))
}

/// A process that does not show where it works goes with the others, since all entries were copied together.
fn copied_among(paths: &Paths, entries: &[(Tag, Option<Identity>)]) -> Option<(Paths, Vec<Tag>)> {
    let mut original = None;
    let mut copied = Vec::new();
    for (tag, identity) in entries {
        let Some(identity) = identity.filter(|identity| identity.stat().is_some()) else { continue };
        match state_folder_of(identity.pid, |folder| link(folder, tag).is_symlink()) {
            Some(folder) if is_same_file(folder.root(), paths.root()) => continue,
            Some(folder) => original = Some(folder),
            None => {}
        }
        copied.push(tag.clone());
    }
    Some((original?, copied))
}

/// Returns the state folder that a process works in and is registered in.
///
/// The kernel's paths of a process's working folder and log follow a folder that is moved, and not one that is copied.
fn state_folder_of(pid: u32, has_entry: impl Fn(&Paths) -> bool) -> Option<Paths> {
    for place in Registration::places_of(pid) {
        for folder in place.ancestors() {
            let candidate = Paths::new(folder.to_owned());
            if has_entry(&candidate) {
                return Some(candidate);
            }
        }
    }
    None
}

pub fn is_same_file(one: &Path, other: &Path) -> bool {
    match (one.metadata(), other.metadata()) {
        (Ok(one), Ok(other)) => one.dev() == other.dev() && one.ino() == other.ino(),
        _ => false,
    }
}

/// Whether a process belongs to a state folder that was moved away from here, and has an agent at its new place.
fn has_another_agent(paths: &Paths, pid: u32, id: ProcessId) -> bool {
    let has_entry = |folder: &Paths| registered_ids(folder).is_ok_and(|ids| ids.contains(&id));
    let Some(folder) = state_folder_of(pid, has_entry) else { return false };
    if is_same_file(folder.root(), paths.root()) {
        return false;
    }
    let lock = files::lock(folder.root(), FlockOperation::NonBlockingLockShared);
    lock.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

fn entries(paths: &Paths) -> io::Result<Vec<(Tag, Option<Identity>)>> {
    let tags = files::names_in(&paths.processes())?.into_iter().filter_map(|name| name.parse::<Tag>().ok());
    tags.map(|tag| Registration::at(&link(paths, &tag)).map(|registration| (tag, registration.read()))).collect()
}

pub fn registered_ids(paths: &Paths) -> io::Result<BTreeSet<ProcessId>> {
    Ok(files::names_in(&paths.processes())?
        .iter()
        .filter_map(|name| name.parse::<Tag>().ok())
        .map(|tag| tag.id)
        .collect())
}

/// The processes that carry a marker of this state folder, by the id in it.
pub fn marked(paths: &Paths) -> io::Result<BTreeMap<ProcessId, Vec<u32>>> {
    let prefix = marker_prefix(paths);
    let mut found: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for pid in platform::pids()?.into_iter().filter(|pid| *pid != std::process::id()) {
        let marker = platform::Environ::of(pid).and_then(|environment| environment.get(MARKER));
        if let Some(id) = marker.and_then(|marker| marker.strip_prefix(&prefix)?.parse().ok()) {
            found.entry(id).or_default().push(pid);
        }
    }
    let own = registered_ids(paths)?;
    found.retain(|id, pids| own.contains(id) || !pids.iter().any(|pid| has_another_agent(paths, *pid, *id)));
    Ok(found)
}

/// For a helper whose command starts with a fresh environment, and is to stay in its tree.
pub fn inherit_marker(command: &mut std::process::Command) {
    command.envs(std::env::var_os(MARKER).map(|marker| (MARKER, marker)));
}
