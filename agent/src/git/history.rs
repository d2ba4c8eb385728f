//! What a cache knows of history that it does not hold.
//!
//! A server leaves out whatever the cache's refs lead to. Before old objects are deleted, the history is therefore cut
//! off at the commits that stay, as in a shallow clone. The ids of their ancestors are kept in notes.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use git2::{ObjectType, Oid};
use serde_json::json;

use super::cache::Cache;
use crate::files;
use crate::model::digest;

pub const MAX_ANCESTORS: usize = 100;
/// Exists once objects have been deleted. A commit may since be there without its files.
const PRUNED: &str = "pruned";
const SHALLOW: &str = "shallow";

impl Cache {
    pub fn is_pruned(&self) -> bool {
        self.path().join(PRUNED).exists()
    }

    /// Whether a commit is here with all its files.
    pub fn holds(&self, commit: Oid) -> bool {
        if !self.has(commit) {
            return false;
        }
        if !self.is_pruned() || self.remembered().contains(&commit) {
            return true;
        }
        self.repo.find_commit(commit).is_ok_and(|commit| self.holds_tree(commit.tree_id()))
    }

    fn holds_tree(&self, tree: Oid) -> bool {
        let Ok(tree) = self.repo.find_tree(tree) else { return false };
        tree.iter().all(|entry| match entry.kind() {
            Some(ObjectType::Tree) => self.holds_tree(entry.id()),
            Some(ObjectType::Blob) => self.has(entry.id()),
            _ => true,
        })
    }

    /// Returns the commit that a commit or a tag stands for.
    pub fn commit_of(&self, id: Oid) -> Option<Oid> {
        Some(self.repo.find_object(id, None).ok()?.peel_to_commit().ok()?.id())
    }

    /// Tells servers from now on that the cache has nothing from before these commits or tags.
    pub fn cut_history_at(&self, tips: &[Oid]) -> io::Result<()> {
        let listed = fs::read_to_string(self.path().join(SHALLOW)).unwrap_or_default();
        let earlier: BTreeSet<_> = listed.lines().filter_map(|line| Oid::from_str(line).ok()).collect();
        let mut shallow = earlier.clone();
        for commit in tips.iter().filter_map(|tip| self.commit_of(*tip)) {
            if shallow.insert(commit) {
                self.note_ancestors(commit, &self.ancestors_of(commit))?;
            }
        }
        if shallow == earlier { Ok(()) } else { self.write_shallow(&shallow) }
    }

    /// Leaves nothing that leads to another commit than these. A kill at any step leaves a cache that is sound.
    pub fn forget_all_but(&self, kept: &BTreeSet<Oid>) -> anyhow::Result<()> {
        File::create(self.path().join(PRUNED))?;
        let mut unreferenced = kept.clone();
        for (file, target) in self.remembered_files() {
            match self.commit_of(target).filter(|commit| kept.contains(commit)) {
                Some(commit) => _ = unreferenced.remove(&commit),
                None => files::remove_tree(&file)?,
            }
        }
        for commit in kept {
            // Deleting is what makes room, so it must go ahead without what needs room.
            let _ = self.note_ancestors(*commit, &self.ancestors_of(*commit));
        }
        self.forget_stale_ancestors()?;
        if self.write_shallow(kept).is_ok() {
            for commit in unreferenced {
                let _ = self.remember(&commit.to_string(), commit);
            }
        } else {
            // A cache with no refs claims nothing, and its next fetch is a shallow one.
            for (file, _) in self.remembered_files() {
                files::remove_tree(&file)?;
            }
            files::remove_tree(&self.path().join(SHALLOW))?;
        }
        for folder in [self.path().join("refs/fetched"), self.path().to_owned()] {
            if let Ok(folder) = File::open(folder) {
                folder.sync_all()?;
            }
        }
        Ok(())
    }

    fn write_shallow(&self, commits: &BTreeSet<Oid>) -> io::Result<()> {
        let file = self.path().join(SHALLOW);
        if commits.is_empty() {
            return files::remove_tree(&file);
        }
        let lines: String = commits.iter().map(|commit| format!("{commit}\n")).collect();
        files::write_atomically(&file, lines.as_bytes(), 0o644)
    }

    fn ancestor_notes(&self) -> PathBuf {
        self.path().join("ancestors")
    }

    pub fn note_ancestors(&self, commit: Oid, ancestors: &[String]) -> io::Result<()> {
        if ancestors.is_empty() {
            return Ok(());
        }
        fs::create_dir_all(self.ancestor_notes())?;
        fs::write(self.ancestor_notes().join(commit.to_string()), ancestors.join("\n"))
    }

    /// Deletes the notes of commits that no ref names.
    pub fn forget_stale_ancestors(&self) -> io::Result<()> {
        let tips = self.remembered().into_iter().filter_map(|tip| self.commit_of(tip));
        let tips: BTreeSet<_> = tips.map(|commit| commit.to_string()).collect();
        for name in files::names_in(&self.ancestor_notes())? {
            if !tips.contains(&name) {
                files::remove_tree(&self.ancestor_notes().join(name))?;
            }
        }
        Ok(())
    }

    /// Returns the recent first parents of a commit, nearest first, from the commits that are here and from the notes.
    pub fn ancestors_of(&self, commit: Oid) -> Vec<String> {
        let mut ancestors = Vec::new();
        let mut current = commit;
        while ancestors.len() < MAX_ANCESTORS {
            if let Ok(note) = fs::read_to_string(self.ancestor_notes().join(current.to_string())) {
                ancestors.extend(note.lines().map(str::to_owned));
                break;
            }
            let Ok(parent) = self.repo.find_commit(current).and_then(|commit| commit.parent_id(0)) else { break };
            ancestors.push(parent.to_string());
            current = parent;
        }
        ancestors.truncate(MAX_ANCESTORS);
        ancestors
    }

    fn absence_note(&self, prefix: &str) -> PathBuf {
        self.path().join(format!("absent-{}", digest(&json!(prefix))))
    }

    /// Notes that the remote's whole history lacks a commit, so that it is not downloaded again after each pruning.
    pub fn note_absence(&self, prefix: &str) -> io::Result<()> {
        File::create(self.absence_note(prefix)).map(drop)
    }

    pub fn is_known_absent(&self, prefix: &str) -> bool {
        self.absence_note(prefix).exists()
    }
}
