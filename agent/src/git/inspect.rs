//! Reads the answer to a query out of a commit.

mod listing;

use std::path::Path;

use git2::{Commit, FileMode, ObjectType, Oid, Repository, Tree, TreeWalkMode, TreeWalkResult};
use reconciler_spec::{Reference, SpecFile, is_spec_file, limits};

use self::listing::Listing;
use super::order::Sources;
use super::submodules::{Grafter, Submodule};
use super::{Answer, Part, Query, Remote, Specs, trees};
use crate::detect::{self, Project, Site};
use crate::model::Origin;

const ANCESTORS: usize = 100;

pub struct Inspector<'a> {
    pub repo: &'a Repository,
    pub remote: &'a Remote,
    pub provide: &'a dyn Fn(&Submodule) -> Result<(), String>,
}

impl Inspector<'_> {
    pub fn answer(&self, commit: &Commit, query: &Query) -> Result<Answer, git2::Error> {
        let subject = String::from_utf8_lossy(commit.summary_bytes().unwrap_or_default()).chars().take(100).collect();
        let origin = Origin {
            commit: commit.id().to_string(),
            subject,
            tree: None,
            signed: commit.header_field_bytes("gpgsig").is_ok(),
            signer: self.signer(commit),
            time: commit.time().seconds(),
        };
        let count = if matches!(query.reference, Some(Reference::Commit(_))) { 0 } else { ANCESTORS };
        let ancestors = std::iter::successors(commit.parent(0).ok(), |commit| commit.parent(0).ok());
        let ancestors = ancestors.take(count).map(|commit| commit.id().to_string()).collect();
        match &query.part {
            Part::Specs(path) => {
                let folder = trees::folder(self.repo, &commit.tree()?, Path::new(path))?;
                Ok(match folder.map(|folder| spec_files(self.repo, &folder, path)).transpose()?.transpose() {
                    Ok(files) => Answer::Specs(Specs::new(origin, ancestors, files)),
                    Err(why) => Answer::Missing(why),
                })
            }
            Part::Source { path, include } => self.source(commit.tree_id(), path, include, origin, ancestors),
        }
    }

    fn signer(&self, commit: &Commit) -> Option<String> {
        let (signature, signed) = self.repo.extract_signature(&commit.id(), None).ok()?;
        let signature = ssh_key::SshSig::from_pem(&*signature).ok()?;
        let key = ssh_key::PublicKey::from(signature.public_key().clone());
        key.verify("git", &signed, &signature).ok()?;
        key.to_openssh().ok()
    }

    pub fn source(
        &self,
        root: Oid,
        path: &str,
        include: &[String],
        origin: Origin,
        ancestors: Vec<String>,
    ) -> Result<Answer, git2::Error> {
        let repo = self.repo;
        let wanted: Vec<_> = include.iter().map(String::as_str).chain([path]).collect();
        let root = match (Grafter { repo, wanted: &wanted, provide: self.provide }).graft(
            root,
            self.remote,
            Path::new(""),
            0,
        )? {
            Ok(root) => repo.find_tree(root)?,
            Err(why) => return Ok(Answer::Missing(why)),
        };
        let Some(mut tree) = trees::folder(repo, &root, Path::new(path))? else {
            return Ok(Answer::Missing(format!("source.path: commit {:.7} has no folder `{path}`", origin.commit)));
        };
        let listing = Listing::of(repo, &tree)?;
        let site = Site::examine(&listing, &listing.files);
        if !include.is_empty() {
            let mut sparse = repo.treebuilder(None)?.write()?;
            for part in wanted {
                let Some((id, mode)) = trees::entry(&root, Path::new(part))? else {
                    return Ok(Answer::Missing(format!("source.include: commit {:.7} has no `{part}`", origin.commit)));
                };
                sparse = trees::with_entry(repo, Some(sparse), part, id, mode)?;
            }
            tree = repo.find_tree(sparse)?;
        }
        let origin = Origin { tree: Some(tree.id().to_string()), ..origin };
        let folder = Path::new(if include.is_empty() { "" } else { path });
        let in_release = Project { files: &trees::Unwritten(repo, tree), folder };
        let in_repo = Project { files: &trees::Unwritten(repo, root), folder: Path::new(path) };
        let findings = detect::examine(&in_release, &in_repo, site);
        Ok(Answer::Source(Box::new(Sources { origin, ancestors, findings })))
    }
}

/// Stops just past the limits of a revision, which leaves it to the spec crate to name them.
pub fn spec_files(repo: &Repository, folder: &Tree, path: &str) -> Result<Result<Vec<SpecFile>, String>, git2::Error> {
    let mut entries = Vec::new();
    folder.walk(TreeWalkMode::PreOrder, |parent, entry| {
        let name = String::from_utf8_lossy(entry.name_bytes());
        if name.starts_with('.') || entries.len() > limits::FILES {
            return TreeWalkResult::Skip;
        }
        if entry.kind() == Some(ObjectType::Blob) && is_spec_file(&name) {
            let file = Path::new(path).join(parent).join(&*name).to_string_lossy().into_owned();
            entries.push((file, entry.id(), entry.filemode() == i32::from(FileMode::Link)));
        }
        TreeWalkResult::Ok
    })?;
    let (mut files, mut total) = (Vec::new(), 0);
    for (path, id, is_link) in entries {
        if is_link {
            return Ok(Err(format!("{path} is a symbolic link; a spec must be a plain file")));
        }
        let blob = repo.find_blob(id)?;
        let content = blob.content()[..blob.size().min(limits::FILE_SIZE + 1)].to_vec();
        total += content.len();
        files.push(SpecFile { path, content });
        if total > limits::TOTAL_SIZE {
            break;
        }
    }
    Ok(Ok(files))
}
