//! What the agent asks of the fetch helper, and what it gets back.

use std::collections::BTreeSet;
use std::path::PathBuf;

use reconciler_spec::{App, Reference, SpecFile};
use serde::{Deserialize, Serialize};

use super::{Access, Remote};
use crate::detect::Findings;
use crate::model::Origin;

#[derive(Serialize, Deserialize)]
pub enum Request<Fetch = Order> {
    Fetch(Fetch),
    Prune(PruneOrder),
}

/// What a cache must keep. All else may go.
#[derive(Serialize, Deserialize)]
pub struct PruneOrder {
    pub cache: PathBuf,
    pub commits: BTreeSet<String>,
    pub trees: BTreeSet<String>,
    /// It is not known which of the fetched branches and tags are followed.
    pub keep_all_tips: bool,
    /// The disk is short of room, so even a little is worth freeing.
    pub urgent: bool,
}

#[derive(Serialize, Deserialize)]
pub struct PruneReport {
    /// In bytes.
    pub freed: u64,
    pub error: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Order {
    pub remote: Remote,
    pub access: Access,
    pub cache: PathBuf,
    /// An earlier fetch filled the cache.
    pub cached: bool,
    /// Each with the commit that its last answer was for.
    pub queries: Vec<(Query, Option<String>)>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Query {
    /// `None`: the default branch.
    pub reference: Option<Reference>,
    pub part: Part,
}

impl Query {
    /// Whether the answer can change.
    pub fn moves(&self) -> bool {
        !matches!(self.reference, Some(Reference::Commit(_)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Part {
    /// The spec files under this folder.
    Specs(String),
    Source {
        path: String,
        include: Vec<String>,
    },
}

impl Part {
    pub fn source_of(spec: &App) -> Option<Self> {
        spec.source.as_ref().map(|source| Self::Source { path: source.path.clone(), include: source.include.clone() })
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    /// One for each query. `None`: nothing new is known.
    pub answers: Vec<Option<Answer>>,
    /// What is about to be asked: the same sources as now, at the new commit of the specs.
    pub ahead: Vec<(Query, Answer)>,
    /// Why the remote could not be fetched.
    pub error: Option<String>,
    /// What was wrong with the cache, if it had to be made anew.
    pub cache_damage: Option<String>,
    /// The commit that each branch or tag is at.
    pub tips: Vec<(Option<Reference>, String)>,
    /// Something could not be fetched because the disk is full.
    pub lacked_room: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Specs(Specs),
    Source(Box<Sources>),
    /// The repo was read, and what was asked for is not in it.
    Missing(String),
}

impl Answer {
    /// Whether a source is at this commit, or has recently passed it.
    pub fn contains(&self, prefix: &str) -> bool {
        matches!(self, Self::Source(sources) if sources.ancestors.iter().chain(self.commit()).any(|commit| commit.starts_with(prefix)))
    }

    pub(super) fn set_ancestors(&mut self, ancestors: Vec<String>) {
        match self {
            Self::Specs(specs) => specs.ancestors = ancestors,
            Self::Source(sources) => sources.ancestors = ancestors,
            Self::Missing(_) => {}
        }
    }

    pub fn commit(&self) -> Option<&String> {
        match self {
            Self::Specs(specs) => Some(&specs.origin.commit),
            Self::Source(sources) => Some(&sources.origin.commit),
            Self::Missing(_) => None,
        }
    }
}

/// The files of an app at one commit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sources {
    pub origin: Origin,
    /// Recent commits that this one contains, unless it was asked for by its id.
    pub ancestors: Vec<String>,
    pub findings: Findings,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Specs {
    pub origin: Origin,
    /// Recent commits that this one contains.
    pub ancestors: Vec<String>,
    /// Paths and contents, a character for each byte. `None`: the folder does not exist.
    files: Option<Vec<(String, String)>>,
}

impl Specs {
    pub(super) fn new(origin: Origin, ancestors: Vec<String>, files: Option<Vec<SpecFile>>) -> Self {
        let encode = |file: SpecFile| (file.path, file.content.into_iter().map(char::from).collect());
        Self { origin, ancestors, files: files.map(|files| files.into_iter().map(encode).collect()) }
    }

    pub fn files(&self) -> Option<Vec<SpecFile>> {
        let decode = |(path, content): &(String, String)| SpecFile {
            path: path.clone(),
            content: content.chars().map(|byte| byte as u8).collect(),
        };
        Some(self.files.as_ref()?.iter().map(decode).collect())
    }
}
