//! Fetches from a repo on this machine.
//!
//! libgit2's own way packs every branch and tag of the repo, whatever is asked for. This copies no history at all: only
//! the commits that are wanted, with the files that the cache lacks, and the ids of their ancestors.

use std::path::Path;

use git2::{Commit, Error, ErrorClass, ErrorCode, ObjectType, Oid, PackBuilder, Repository, Tree};

use super::cache::Cache;
use super::history::MAX_ANCESTORS;
use super::transport::{Connection, History, Refs};

pub struct Local<'a> {
    source: Repository,
    cache: &'a Cache,
}

impl<'a> Local<'a> {
    pub fn open(path: &Path, cache: &'a Cache) -> Result<Self, Error> {
        Ok(Self { source: Repository::open(path)?, cache })
    }

    /// Also returns the commits that the refs stand for.
    fn pack(&self, refs: &Refs) -> Result<(PackBuilder<'_>, Vec<Commit<'_>>), Error> {
        let mut pack = self.source.packbuilder()?;
        let mut commits = Vec::new();
        for (name, id) in refs {
            let mut object = self.source.find_object(*id, None)?;
            while let Some(tag) = object.as_tag() {
                self.add_if_missing(&mut pack, tag.id())?;
                let target = tag.target_id();
                object = self.source.find_object(target, None)?;
            }
            match object.into_commit() {
                Ok(commit) => {
                    self.add_if_missing(&mut pack, commit.id())?;
                    self.add_tree(&mut pack, &commit.tree()?, self.earlier_tree(name).as_ref())?;
                    commits.push(commit);
                }
                Err(other) => pack.insert_recursive(other.id(), None)?,
            }
        }
        Ok((pack, commits))
    }

    /// Returns the files that a ref had at the last fetch, all of which the cache holds.
    fn earlier_tree(&self, name: &str) -> Option<Tree<'a>> {
        self.cache.repo.find_object(self.cache.recall(name)?, None).ok()?.peel_to_tree().ok()
    }

    /// Looks only into what differs from the earlier tree.
    fn add_tree(&self, pack: &mut PackBuilder, tree: &Tree, earlier: Option<&Tree>) -> Result<(), Error> {
        self.add_if_missing(pack, tree.id())?;
        for entry in tree {
            let earlier = earlier.and_then(|earlier| earlier.get_name_bytes(entry.name_bytes()));
            let earlier = earlier.map(|entry| entry.id());
            if earlier == Some(entry.id()) {
                continue;
            }
            match entry.kind() {
                Some(ObjectType::Tree) => {
                    let earlier = earlier.and_then(|id| self.cache.repo.find_tree(id).ok());
                    self.add_tree(pack, &self.source.find_tree(entry.id())?, earlier.as_ref())?;
                }
                Some(ObjectType::Blob) => self.add_if_missing(pack, entry.id())?,
                _ => {}
            }
        }
        Ok(())
    }

    fn add_if_missing(&self, pack: &mut PackBuilder, id: Oid) -> Result<(), Error> {
        if self.cache.has(id) { Ok(()) } else { pack.insert_object(id, None) }
    }

    fn note_ancestors(&self, commits: &[Commit]) -> std::io::Result<()> {
        self.cache.forget_stale_ancestors()?;
        for commit in commits {
            let parents = std::iter::successors(commit.parent(0).ok(), |commit| commit.parent(0).ok());
            let ancestors: Vec<_> = parents.take(MAX_ANCESTORS).map(|parent| parent.id().to_string()).collect();
            self.cache.note_ancestors(commit.id(), &ancestors)?;
        }
        Ok(())
    }
}

impl Connection for Local<'_> {
    fn refs(&self) -> Result<Refs, Error> {
        let mut refs = Refs::new();
        for reference in self.source.references().map_err(of_the_remote)?.chain([self.source.find_reference("HEAD")]) {
            let reference = reference.map_err(of_the_remote)?;
            let id = reference.resolve().ok().and_then(|direct| direct.target());
            refs.extend(str::from_utf8(reference.name_bytes()).ok().map(str::to_owned).zip(id));
        }
        Ok(refs)
    }

    fn refs_for_commit(&self, prefix: &str, heads: &Refs) -> Refs {
        let Ok(commit) = self.source.find_commit_by_prefix(prefix).map(|commit| commit.id()) else {
            return Refs::new();
        };
        let contains = |head: &Oid| {
            let head = self.source.find_object(*head, None).and_then(|head| head.peel_to_commit());
            head.is_ok_and(|head| head.id() == commit || self.source.graph_descendant_of(head.id(), commit) == Ok(true))
        };
        if heads.values().any(contains) { Refs::from([(commit.to_string(), commit)]) } else { Refs::new() }
    }

    fn download(&mut self, refs: &Refs, _: History) -> Result<(), Error> {
        let (mut pack, commits) = self.pack(refs).map_err(of_the_remote)?;
        self.note_ancestors(&commits).map_err(|error| Error::from_str(&error.to_string()))?;
        if pack.object_count() > 0 {
            pack.write(&self.cache.packs(), 0o444)?;
        }
        self.cache.repo.odb()?.refresh()
    }
}

fn of_the_remote(error: Error) -> Error {
    Error::new(ErrorCode::GenericError, ErrorClass::Net, error.message())
}
