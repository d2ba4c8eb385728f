use std::collections::BTreeMap;
use std::sync::Arc;

use crate::placement::{Declaration, Declared, Placement, View};
use crate::read::Parsed;
use crate::yaml::Expansion;
use crate::{App, Job, Node, Place, Problem, Rollout, Secret, TEMPLATES, conflicts, decode_text, limits};

/// One spec file, not yet decoded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SpecFile {
    /// How problems name the file.
    pub path: String,
    pub content: Vec<u8>,
}

/// Whether a file of this name is part of a revision: `*.yaml` or `*.yml`, in any case and not hidden,
/// or one of [`TEMPLATES`].
pub fn is_spec_file(name: &str) -> bool {
    if TEMPLATES.contains(&name) {
        return true;
    }
    let name = name.to_ascii_lowercase();
    !name.starts_with('.') && (name.ends_with(".yaml") || name.ends_with(".yml"))
}

/// What the spec files of one commit declare: all of it, or after [`Revision::on`], one node's share.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Revision {
    pub apps: BTreeMap<String, Arc<App>>,
    pub jobs: BTreeMap<String, Arc<Job>>,
    /// By app.
    pub backups: BTreeMap<String, Arc<Job>>,
    /// By app. Only one node's share has them.
    pub rollouts: BTreeMap<String, Rollout>,
    pub nodes: BTreeMap<String, Node>,
    /// By name, those of [`TEMPLATES`] that are there.
    pub templates: BTreeMap<String, String>,
    declared: Arc<Declared>,
}

/// Where in the files something is declared does not count.
impl PartialEq for Revision {
    fn eq(&self, other: &Self) -> bool {
        (&self.apps, &self.jobs, &self.backups, &self.rollouts, &self.nodes, &self.templates)
            == (&other.apps, &other.jobs, &other.backups, &other.rollouts, &other.nodes, &other.templates)
    }
}

impl Revision {
    /// Accepts the files whole, or returns every problem in them, for any node, in file order.
    pub fn read(files: &[SpecFile]) -> Result<Self, Vec<Problem>> {
        check_sizes(files).map_err(|problem| vec![*problem])?;
        let (mut declared, mut expansion, mut problems) = (Declared::default(), Expansion::default(), Vec::new());
        let (mut texts, mut templates) = (Vec::new(), BTreeMap::new());
        for file in files {
            match (
                decode_text(&file.path, &file.content),
                file.path.rsplit('/').next().filter(|name| TEMPLATES.contains(name)),
            ) {
                (Ok(text), None) => texts.push((&file.path, text)),
                (Ok(text), Some(name)) => {
                    let repeated = templates.insert(name.to_owned(), text);
                    problems.extend(repeated.map(|_| {
                        Problem::new(Place::bare(&file.path, 1, 1), format!("another folder has a {name} too"))
                    }));
                }
                (Err(problem), _) => {
                    declared.incomplete = true;
                    problems.push(*problem);
                }
            }
        }
        let parsed: Vec<_> = texts
            .iter()
            .map_while(|(path, text)| {
                (!expansion.exceeded()).then(|| Parsed::new(path, text, &mut expansion, &mut declared))
            })
            .collect();
        let nodes: Vec<_> = declared.nodes.iter().map(|found| found.node.clone()).collect();
        for file in parsed {
            problems.extend(file.read_the_rest(&nodes, &mut declared));
            if let Some(excess) = (declared.placements.len() > limits::APPS)
                .then(|| declared.everything().apps.get(limits::APPS).copied())
                .flatten()
            {
                let message = format!("a revision may hold {} apps, and this is one more", limits::APPS);
                return Err(vec![Problem::new(excess.name_at.clone(), message)]);
            }
            if problems.len() >= limits::PROBLEMS {
                declared.incomplete = true;
                break;
            }
        }
        problems.extend(conflicts::find(&declared));
        if !problems.is_empty() {
            problems.sort_by(|a, b| a.place.cmp(&b.place));
            // A mistake in an anchor shows once for each alias.
            problems.dedup();
            problems.truncate(limits::PROBLEMS);
            return Err(problems);
        }
        let (declared, nodes) = (Arc::new(declared), nodes.into_iter().map(|node| (node.name.clone(), node)).collect());
        Ok(Self { nodes, templates, declared: declared.clone(), ..Self::of(&declared.everything()) })
    }

    fn of(view: &View) -> Self {
        Self {
            apps: view.apps.iter().map(|found| (found.app.name.clone(), found.app.clone())).collect(),
            jobs: view.jobs.iter().map(|found| (found.job.name.clone(), found.job.clone())).collect(),
            backups: view
                .apps
                .iter()
                .filter_map(|found| Some((found.app.name.clone(), found.backup.clone()?)))
                .collect(),
            ..Self::default()
        }
    }

    /// What is for the node with this name, with its overrides.
    pub fn on(&self, name: &str) -> Self {
        let node = self.node(name);
        let rollout = |placement: &Placement| Some((placement.name.clone(), self.rollout(placement, &node)?));
        Self {
            rollouts: self.declared.placements.iter().filter_map(rollout).collect(),
            nodes: self.nodes.get(name).map(|node| (name.to_owned(), node.clone())).into_iter().collect(),
            declared: self.declared.clone(),
            templates: self.templates.clone(),
            ..Self::of(&self.declared.view(&node))
        }
    }

    fn rollout(&self, placement: &Placement, node: &Node) -> Option<Rollout> {
        let Declaration::App(found) = &placement.on(node)?.declares else { return None };
        let (waves, rollout) = found.rollout.as_ref()?;
        let wave_of = |node: &Node| waves.iter().position(|wave| wave.matches(node)).unwrap_or(waves.len());
        let named: Vec<_> = waves
            .iter()
            .flat_map(|wave| &wave.names)
            .filter(|name| !self.nodes.contains_key(*name))
            .map(|name| self.node(name))
            .collect();
        let mut earlier = vec![Vec::new(); wave_of(node)];
        for other in self.nodes.values().chain(&named).filter(|other| placement.choice(other).is_some()) {
            earlier.get_mut(wave_of(other)).into_iter().for_each(|wave| wave.push(other.name.clone()));
        }
        Some(Rollout { earlier, ..rollout.clone() })
    }

    /// The settings of the node with this name: its document, or the defaults.
    pub fn node(&self, name: &str) -> Node {
        self.nodes.get(name).cloned().unwrap_or_else(|| Node { name: name.to_owned(), ..Node::default() })
    }

    /// The secrets that the node with this name must be able to read.
    #[doc(hidden)]
    pub fn secrets_of(&self, name: &str) -> Vec<&(Secret, Place)> {
        let (node, own) = (self.node(name), self.declared.nodes.iter().filter(|found| found.node.name == name));
        let placed = self.declared.placements.iter().filter_map(|placement| placement.on(&node));
        placed.flat_map(|variant| &variant.secrets).chain(own.flat_map(|found| &found.secrets)).collect()
    }

    /// What is valid and probably a mistake, each with the name of the app or job that it is about.
    #[doc(hidden)]
    pub fn warnings(&self) -> Vec<(String, Problem)> {
        self.declared.guard_keys.warnings()
    }

    /// The guards that this revision leaves with no value, where the one in force has entries under them.
    #[doc(hidden)]
    pub fn guards_emptied_since(&self, in_force: &Self) -> Vec<Problem> {
        self.declared.guard_keys.emptied_since(&in_force.declared.guard_keys)
    }

    /// The names under `nodes` and `waves` that no Node document has.
    #[doc(hidden)]
    pub fn undeclared_nodes(&self) -> Vec<&String> {
        self.declared.undeclared_names().into_iter().collect()
    }
}

fn check_sizes(files: &[SpecFile]) -> Result<(), Box<Problem>> {
    let mut total = 0;
    for (index, file) in files.iter().enumerate() {
        total += file.content.len();
        let message = if file.content.len() > limits::FILE_SIZE {
            format!("this file is larger than {}M, the limit for a spec file", limits::FILE_SIZE >> 20)
        } else if total > limits::TOTAL_SIZE {
            format!("with this file the specs are larger than the limit of {}M", limits::TOTAL_SIZE >> 20)
        } else if index >= limits::FILES {
            format!("a revision may hold {} spec files, and this is one more", limits::FILES)
        } else {
            continue;
        };
        return Err(Box::new(Problem::new(Place::bare(&file.path, 1, 1), message)));
    }
    Ok(())
}
