//! Frees the disk of what the agent keeps for itself and no longer needs.

use std::collections::BTreeSet;

use super::Agent;
use crate::git::Remote;
use crate::model::Record;

impl Agent {
    pub(super) fn discard_unused_caches(&self) {
        if self.revisions.desired().is_none() || self.halting {
            return;
        }
        for (app, record) in &self.memory.records {
            let desired = self.revisions.desired().and_then(|desired| desired.apps.get(app)?.target());
            let used = record.targets().chain(desired).filter_map(|target| target.env_file.as_ref());
            self.launcher.vault.discard_copies_but(app, &used.collect());
        }
        let targets = self.memory.records.values().flat_map(Record::targets);
        let kept: BTreeSet<_> =
            targets.filter_map(|target| target.spec.source.as_ref()?.repo.as_deref()).map(Remote::new).collect();
        for cache in self.tracker.unused_caches(&kept) {
            let _ = self.trash.discard(&cache);
        }
    }

    /// Returns the node's warnings about its disk and its state file.
    pub(super) fn disk_warnings(&self) -> Vec<String> {
        Vec::new()
    }
}
