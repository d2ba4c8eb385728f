//! Which nodes something is for, and what it is on each.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::guard_keys::GuardKeys;
use crate::{App, Job, Node, Place, Secret};

/// A node matches by its name, or by having all the labels.
#[derive(Clone, Debug, Default)]
pub struct Selector {
    pub names: BTreeSet<String>,
    pub labels: BTreeMap<String, String>,
}

impl Selector {
    pub fn matches(&self, node: &Node) -> bool {
        self.names.contains(&node.name)
            || !self.labels.is_empty() && self.labels.iter().all(|(key, value)| node.labels.get(key) == Some(value))
    }
}

/// What one node has to wait for before it takes a new deployment of an app.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rollout {
    /// The nodes of each wave before its own.
    pub earlier: Vec<Vec<String>>,
    pub soak: Duration,
    /// How long a node may be silent and still be waited for.
    pub silence: Duration,
}

/// The document of an app or a job, before it is known on which node.
#[derive(Debug)]
pub struct Placement {
    pub name: String,
    pub nodes: Option<Selector>,
    pub overrides: Vec<Selector>,
    /// By the overrides that apply, a bit for each.
    pub variants: BTreeMap<u64, Variant>,
}

#[derive(Debug)]
pub struct Variant {
    pub declares: Declaration,
    pub secrets: Vec<(Secret, Place)>,
}

#[derive(Debug)]
pub enum Declaration {
    App(Box<DeclaredApp>),
    Job(DeclaredJob),
}

#[derive(Debug)]
pub struct DeclaredApp {
    pub app: Arc<App>,
    pub backup: Option<Arc<Job>>,
    /// With nothing `earlier` yet.
    pub rollout: Option<(Vec<Selector>, Rollout)>,
    pub name_at: Place,
    pub port_at: Option<Place>,
    pub routes_at: Vec<Place>,
    pub needs_at: Vec<Place>,
}

#[derive(Debug)]
pub struct DeclaredJob {
    pub job: Arc<Job>,
    pub name_at: Place,
    pub app_at: Option<Place>,
}

#[derive(Debug)]
pub struct DeclaredNode {
    pub node: Node,
    pub secrets: Vec<(Secret, Place)>,
    pub name_at: Place,
    pub tunnel_at: Option<Place>,
    pub dashboard_at: Option<Place>,
}

/// The documents of a revision, with the places that a conflict between them would name.
#[derive(Debug, Default)]
pub struct Declared {
    pub placements: Vec<Placement>,
    pub nodes: Vec<DeclaredNode>,
    pub guard_keys: GuardKeys,
    /// Some document could not be read, so a name that seems to be missing may be in it.
    pub incomplete: bool,
}

/// What some nodes have in common.
#[derive(Default)]
pub struct View<'a> {
    pub apps: Vec<&'a DeclaredApp>,
    pub jobs: Vec<&'a DeclaredJob>,
    pub nodes: Vec<&'a DeclaredNode>,
}

impl Placement {
    /// Which variant the node gets, if any.
    pub fn choice(&self, node: &Node) -> Option<u64> {
        let bits =
            self.overrides.iter().enumerate().map(|(index, selector)| u64::from(selector.matches(node)) << index);
        self.nodes.as_ref().is_none_or(|nodes| nodes.matches(node)).then(|| bits.sum())
    }

    pub fn on(&self, node: &Node) -> Option<&Variant> {
        self.variants.get(&self.choice(node)?)
    }

    pub fn selectors(&self) -> impl Iterator<Item = &Selector> {
        let waves = View::of(self.variants.values())
            .apps
            .into_iter()
            .filter_map(|found| found.rollout.as_ref())
            .flat_map(|(waves, _)| waves);
        self.nodes.iter().chain(&self.overrides).chain(waves)
    }
}

impl<'a> View<'a> {
    pub fn of(variants: impl Iterator<Item = &'a Variant>) -> Self {
        let mut view = Self::default();
        for variant in variants {
            match &variant.declares {
                Declaration::App(app) => view.apps.push(app),
                Declaration::Job(job) => view.jobs.push(job),
            }
        }
        view
    }
}

impl Declared {
    /// Each once, whichever nodes it is for.
    pub fn everything(&self) -> View<'_> {
        View {
            nodes: self.nodes.iter().collect(),
            ..View::of(self.placements.iter().filter_map(|placement| placement.variants.values().next()))
        }
    }

    pub fn view(&self, node: &Node) -> View<'_> {
        View::of(self.placements.iter().filter_map(|placement| placement.on(node)))
    }

    /// The names in selectors that no Node document has.
    pub fn undeclared_names(&self) -> BTreeSet<&String> {
        let mut names: BTreeSet<_> =
            self.placements.iter().flat_map(Placement::selectors).flat_map(|selector| &selector.names).collect();
        self.nodes.iter().for_each(|found| _ = names.remove(&found.node.name));
        names
    }
}
