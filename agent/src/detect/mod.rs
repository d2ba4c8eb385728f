//! Works out from a project's files how it is built and started. It reads, and runs nothing.
//!
//! Each language's file knows its manifests and installer. The frameworks are in `presets.yaml`.

mod go;
mod node;
mod packages;
mod presets;
mod procfile;
mod project;
mod python;
mod recipe;
mod rust;
mod site;

use std::collections::BTreeMap;

use reconciler_spec::Static;
use serde::{Deserialize, Serialize};

use packages::{Layout, OwnPackages};
pub use procfile::Procfile;
pub use project::{Files, Project};
pub use recipe::recipe;
pub use site::Site;

/// What a working folder holds, whatever its spec says.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Findings {
    /// The likeliest first.
    stacks: Vec<Stack>,
    procfile: Option<Result<Procfile, String>>,
    has_index: bool,
    site: Site,
}

/// One language's view of a project.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Stack {
    /// What it is, and which files say so.
    description: String,
    /// Fetches dependencies, or compiles the program.
    install: Option<String>,
    own_packages: Option<OwnPackages>,
    /// What is doubtful about `install`.
    install_warning: Option<String>,
    /// The project's own build step, which may make files to serve.
    build: Option<String>,
    serve: Result<Serve, String>,
    /// Why not even its build is known.
    flaw: Option<String>,
    evidence: Evidence,
    /// Programs that only a command of this language starts.
    programs: Vec<String>,
    env: BTreeMap<String, String>,
    build_env: BTreeMap<String, String>,
    /// Folders with the project's own programs, from the working folder.
    path: Vec<String>,
    cache: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Evidence {
    /// A framework, or a program to compile.
    Strong,
    /// A manifest, which may be for a helper script.
    Weak,
    /// A manifest with nothing to build or start, as for a formatter.
    OnlyTools,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Serve {
    Run(String),
    Static(Static),
}

impl Findings {
    /// Returns whether an install needs parts of the repo that lie outside the working folder.
    pub fn needs_whole_repo(&self) -> bool {
        self.stacks.iter().flat_map(|stack| &stack.own_packages).any(|own| own.needs_whole_repo)
    }
}

impl Stack {
    /// The project's own tool gets past a flaw that stops the usual one. Where the spec has its own build, that tool is
    /// not run, and nothing is known of what the build leaves behind.
    fn settle_flaw(&self, build_is_detected: bool) -> Self {
        match (&self.flaw, &self.own_packages) {
            (Some(_), Some(_)) if build_is_detected => Self { flaw: None, ..self.clone() },
            (Some(flaw), Some(_)) => Self::flawed(&self.description, flaw.clone()),
            _ => self.clone(),
        }
    }

    fn flawed(description: impl Into<String>, flaw: String) -> Self {
        Self { flaw: Some(flaw.clone()), ..Self::new(description, Err(flaw)) }
    }

    fn new(description: impl Into<String>, serve: Result<Serve, String>) -> Self {
        Self {
            description: description.into(),
            install: None,
            own_packages: None,
            install_warning: None,
            build: None,
            serve,
            flaw: None,
            evidence: Evidence::Strong,
            programs: Vec::new(),
            env: BTreeMap::new(),
            build_env: BTreeMap::new(),
            path: Vec::new(),
            cache: Vec::new(),
        }
    }
}

/// `project` is the working folder as its release holds it, and `in_repo` the same folder in the whole repo.
pub fn examine(project: &Project, in_repo: &Project, site: Site) -> Findings {
    let layout = Layout { release: project, repo: in_repo };
    // Node comes last, as projects in every language have a package.json for their front end.
    let stacks = [rust::stack(layout), go::stack(project), python::stack(layout), node::stack(layout)];
    let procfile = project.text("Procfile").map(|text| Procfile::parse(&text?));
    Findings { stacks: stacks.into_iter().flatten().collect(), procfile, has_index: project.has("index.html"), site }
}
