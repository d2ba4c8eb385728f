//! The state folder that this one is a copy of. Its processes, its edge and its data are not ours.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::registry::{self, is_same_file};
use crate::files;
use crate::model::Tag;
use crate::paths::Paths;

pub struct Original {
    pub paths: Paths,
    /// The processes that run in it.
    pub processes: Vec<Tag>,
}

/// A link to the folder that this one is a copy of.
fn note(paths: &Paths) -> PathBuf {
    paths.run().join("original")
}

/// A link to the path at which an agent last used this folder.
fn last_place(paths: &Paths) -> PathBuf {
    paths.run().join("place")
}

/// On a full disk the agent must start without the link.
fn try_to_link(link: &Path, folder: &Path) {
    if fs::read_link(link).ok().as_deref() != Some(folder) {
        let _ = files::remove_tree(link).and_then(|()| symlink(folder, link));
    }
}

/// Finds the original of a copy whose entries name no running process. Both have the same random proof for their edge.
fn original_at_last_place(paths: &Paths) -> Option<Paths> {
    let other = Paths::new(fs::read_link(last_place(paths)).ok()?);
    let proof = |paths: &Paths| fs::read(paths.edge().join("proof")).ok();
    let is_original = !is_same_file(other.root(), paths.root()) && proof(&other)? == proof(paths)?;
    is_original.then_some(other)
}

impl Original {
    /// Deletes the entries that were copied along of another folder's running processes, and notes that folder.
    pub fn disown_processes(paths: &Paths) -> anyhow::Result<()> {
        let copied = registry::copied_entries(paths).context("cannot look for running apps")?;
        let copied = copied.or_else(|| Some((original_at_last_place(paths)?, Vec::new())));
        if let Some((original, tags)) = copied {
            if let Some(running) = Self::if_running(original.clone()) {
                refuse_common_files(paths, &running.paths)?;
            }
            let shown = original.root().display();
            tracing::warn!("the state folder is a copy of {shown}, whose processes are not adopted");
            try_to_link(&note(paths), original.root());
            for tag in tags {
                files::remove_tree(&registry::link(paths, &tag))?;
            }
        }
        try_to_link(&last_place(paths), paths.root());
        Ok(())
    }

    /// Returns the original of a copy, for as long as something runs in it.
    pub fn running(paths: &Paths) -> Option<Self> {
        let original = Paths::new(fs::read_link(note(paths)).ok()?);
        if is_same_file(original.root(), paths.root()) {
            return None;
        }
        Self::if_running(original)
    }

    fn if_running(original: Paths) -> Option<Self> {
        let mut processes = Vec::new();
        for (tag, identity) in registry::registered(&original).ok()? {
            if identity.is_some_and(|identity| identity.stat().is_some()) {
                processes.push(tag);
            }
        }
        if processes.is_empty() { None } else { Some(Self { paths: original, processes }) }
    }
}

/// A copy that kept a link to another disk, or that was made of hard links, still leads to the original's files.
fn refuse_common_files(copy: &Paths, original: &Paths) -> anyhow::Result<()> {
    let mut pairs = vec![(copy.database(), original.database()), (copy.run(), original.run())];
    for app in files::names_in(&copy.apps())? {
        pairs.push((copy.shared(&app), original.shared(&app)));
        pairs.push((copy.releases(&app), original.releases(&app)));
    }
    for (own, theirs) in pairs {
        ensure!(
            !is_same_file(&own, &theirs),
            "this state folder is a copy of {}, which is in use, and {} is a link to the same files; \
             replace the link with a copy of what it leads to",
            original.root().display(),
            own.display()
        );
    }
    Ok(())
}
