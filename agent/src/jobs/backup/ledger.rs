//! Which snapshots an app's data on this node descends from, and so may be superseded and deleted by it.
//!
//! The ledger is a file beside the data, so it outlasts a lost `state.db` and goes with a `purge`. It knows a snapshot
//! by its time, which has nanoseconds and, unlike the id, stays through `restic copy` and `restic tag`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::restic::{Repository, Snapshot};
use super::{read_json, write_json};
use crate::paths::Paths;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    /// The digests of each `backup.to` that has been used.
    locations: BTreeSet<String>,
    claims: Vec<Claim>,
    /// The node made good backups before it had a ledger, and has yet to see them.
    inherited: bool,
    /// The repository in which a backup may have made a snapshot that is not noted yet.
    saving_to: Option<String>,
    /// The time of each other node's newest snapshot, as of this node's first backup.
    predecessors: BTreeMap<String, Timestamp>,
    /// The links that the last backup followed.
    pub followed: BTreeSet<PathBuf>,
}

/// The node owns the snapshots of its name in this repository up to `until`.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Claim {
    repository: String,
    node: String,
    until: Option<Timestamp>,
    /// Those that it has been told to pass over, and never deletes.
    spared: BTreeSet<Timestamp>,
}

#[derive(Debug)]
pub enum Standing {
    MayBackUp,
    /// This is the newest snapshot of the node's name, and the node has neither made nor restored it.
    RestoreWaiting(Snapshot),
    /// Earlier backups went to another repository in this place.
    Replaced,
}

fn file(paths: &Paths, app: &str) -> PathBuf {
    paths.app(app).join("backups.json")
}

/// Gives a state folder that has good backups on record, and no ledger, the snapshots of its name.
pub fn inherit_snapshots(paths: &Paths, app: &str, location: String) -> anyhow::Result<()> {
    if file(paths, app).exists() {
        return Ok(());
    }
    Ledger { locations: [location].into(), inherited: true, ..Ledger::default() }.store(paths, app)
}

/// Ends an app's claim to its snapshots, once the data that descends from them has been taken away.
pub fn forget_snapshots(paths: &Paths, app: &str) -> anyhow::Result<()> {
    if file(paths, app).exists() { Ledger::default().store(paths, app) } else { Ok(()) }
}

impl Ledger {
    /// A damaged ledger counts as an empty one, which owns nothing.
    pub fn load(paths: &Paths, app: &str) -> anyhow::Result<Self> {
        match read_json(&file(paths, app)) {
            Err(error) if error.is::<serde_json::Error>() => Ok(Self::default()),
            ledger => Ok(ledger?.unwrap_or_default()),
        }
    }

    pub fn store(&self, paths: &Paths, app: &str) -> anyhow::Result<()> {
        write_json(&file(paths, app), self)
    }

    pub fn has_used(&self, location: &str) -> bool {
        self.locations.contains(location)
    }

    /// Notes the snapshots that turn out to be the node's own, and says whether it may add one.
    pub fn assess(&mut self, repository: &Repository, location: &str, node: &str) -> Standing {
        self.recognise_inherited(repository, node);
        self.recognise_copies(repository, node);
        self.recognise_last_backup(repository, node);
        if let Some(newest) = self.unowned(repository, node).last() {
            return Standing::RestoreWaiting((*newest).clone());
        }
        if self.claims.iter().any(|claim| claim.repository == repository.id) {
            self.locations.insert(location.to_owned());
        } else if self.has_used(location) {
            return Standing::Replaced;
        }
        Standing::MayBackUp
    }

    fn recognise_inherited(&mut self, repository: &Repository, node: &str) {
        if self.inherited && repository.snapshots_of(node).next().is_some() {
            self.inherited = false;
            self.claim_all(repository, node);
        }
    }

    fn recognise_copies(&mut self, repository: &Repository, node: &str) {
        for original in self.claims.clone() {
            if repository.snapshots_of(node).any(|snapshot| Some(snapshot.time) == original.until) {
                let claim = self.claim_mut(repository, node);
                claim.until = claim.until.max(original.until);
                claim.spared.extend(original.spared);
            }
        }
    }

    fn recognise_last_backup(&mut self, repository: &Repository, node: &str) {
        let was_saving = self.saving_to.take_if(|id| *id == repository.id).is_some();
        if was_saving && self.unowned(repository, node).len() == 1 {
            self.claim_all(repository, node);
        }
    }

    /// To be stored before restic runs, so that a snapshot is recognised even if the helper is killed right after it.
    pub fn begin_backup(&mut self, repository: &Repository, location: &str, node: &str) {
        if self.claims.is_empty() {
            self.predecessors = newest_of_others(repository, node).map(|last| (last.node.clone(), last.time)).collect();
        }
        self.take_over(repository, location, node);
        self.saving_to = Some(repository.id.clone());
    }

    /// Passes over the snapshots that the node does not own. Returns how many they are.
    pub fn reset(&mut self, repository: &Repository, location: &str, node: &str) -> usize {
        let unowned = self.unowned(repository, node);
        self.claim_mut(repository, node).spared.extend(unowned.iter().map(|snapshot| snapshot.time));
        self.take_over(repository, location, node);
        self.predecessors.clear();
        unowned.len()
    }

    /// The data now descends from `restored` and those before it. Any others that the node did not own are spared.
    pub fn note_restore(&mut self, repository: &Repository, location: &str, node: &str, restored: &Snapshot) {
        for snapshot in self.unowned(repository, node) {
            if restored.node != node || snapshot.time > restored.time {
                self.spare(repository, node, snapshot);
            }
        }
        self.take_over(repository, location, node);
        if restored.node != node {
            self.predecessors.clear();
        }
    }

    pub fn spare(&mut self, repository: &Repository, node: &str, snapshot: &Snapshot) {
        self.claim_mut(repository, node).spared.insert(snapshot.time);
    }

    /// Returns the newest snapshot of each node that this one may be meant to replace. A node that has backed up since
    /// this one began to is alive, and does not count.
    pub fn predecessors<'a>(&self, repository: &'a Repository, node: &'a str) -> Vec<&'a Snapshot> {
        let is_silent =
            |last: &&Snapshot| self.claims.is_empty() || self.predecessors.get(&last.node) == Some(&last.time);
        newest_of_others(repository, node).filter(is_silent).collect()
    }

    /// Returns the node's own snapshots that are more than `keep_for` older than `newest`.
    pub fn expired<'a>(
        &self,
        repository: &'a Repository,
        newest: &'a Snapshot,
        keep_for: Duration,
    ) -> Vec<&'a Snapshot> {
        let Some(claim) = self.claim(repository, &newest.node) else { return Vec::new() };
        let Ok(cutoff) = newest.time.checked_sub(keep_for) else { return Vec::new() };
        let is_owned =
            |snapshot: &Snapshot| Some(snapshot.time) <= claim.until && !claim.spared.contains(&snapshot.time);
        repository.snapshots_of(&newest.node).filter(|snapshot| snapshot.time < cutoff && is_owned(snapshot)).collect()
    }

    fn unowned<'a>(&self, repository: &'a Repository, node: &'a str) -> Vec<&'a Snapshot> {
        let until = self.claim(repository, node).and_then(|claim| claim.until);
        repository.snapshots_of(node).filter(|snapshot| Some(snapshot.time) > until).collect()
    }

    fn take_over(&mut self, repository: &Repository, location: &str, node: &str) {
        self.inherited = false;
        self.locations.insert(location.to_owned());
        self.claim_all(repository, node);
    }

    fn claim_all(&mut self, repository: &Repository, node: &str) {
        let newest = repository.snapshots_of(node).next_back().map(|snapshot| snapshot.time);
        let claim = self.claim_mut(repository, node);
        claim.until = claim.until.max(newest);
    }

    fn claim(&self, repository: &Repository, node: &str) -> Option<&Claim> {
        self.claims.iter().find(|claim| claim.is_for(repository, node))
    }

    fn claim_mut(&mut self, repository: &Repository, node: &str) -> &mut Claim {
        let index = self.claims.iter().position(|claim| claim.is_for(repository, node)).unwrap_or_else(|| {
            self.claims.push(Claim { repository: repository.id.clone(), node: node.to_owned(), ..Claim::default() });
            self.claims.len() - 1
        });
        &mut self.claims[index]
    }
}

impl Claim {
    fn is_for(&self, repository: &Repository, node: &str) -> bool {
        self.repository == repository.id && self.node == node
    }
}

/// Returns the newest snapshot of each other node.
pub fn newest_of_others<'a>(repository: &'a Repository, node: &str) -> impl Iterator<Item = &'a Snapshot> + use<'a> {
    let mut newest = BTreeMap::new();
    for snapshot in repository.snapshots.iter().filter(|snapshot| snapshot.node != node) {
        newest.insert(&snapshot.node, snapshot);
    }
    newest.into_values()
}

#[cfg(test)]
mod tests;
