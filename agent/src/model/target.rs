//! What is to be deployed, and the identities that decide what a change rebuilds or restarts.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use reconciler_spec::{App, Build, BuildStep, Command, Static};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Role, Tag, digest};

pub type ReleaseId = String;

/// The commit that a target was taken from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub commit: String,
    pub subject: String,
    /// The git tree that the release holds. `None` for an app with no source.
    pub tree: Option<String>,
    /// The commit has a signature, of anyone.
    #[serde(default)]
    pub signed: bool,
    /// The SSH key whose signature on it is valid, trusted or not.
    #[serde(default)]
    pub signer: Option<String>,
    /// The committer's, in Unix seconds.
    #[serde(default)]
    pub time: i64,
}

/// How a release is built and served.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Recipe {
    pub build: Option<Command>,
    pub run: Option<Command>,
    #[serde(rename = "static")]
    pub static_files: Option<Static>,
    pub workers: BTreeMap<String, Command>,
    pub before: Option<Command>,
    /// Defaults, which the spec's own variables win over.
    pub env: BTreeMap<String, String>,
    pub build_env: BTreeMap<String, String>,
    /// Folders that come first in `PATH`, from the working folder.
    pub path: Vec<String>,
    pub cache: Vec<String>,
    /// What all that is not in the spec was taken from.
    pub detected: Option<String>,
    /// What detection found doubtful. `status` shows these while the deployment serves.
    pub warnings: Vec<String>,
}

impl Recipe {
    pub fn from_spec(spec: &App) -> Self {
        let build = match &spec.build.step {
            BuildStep::Run(command) => Some(command.clone()),
            BuildStep::Unspecified | BuildStep::Skip => None,
        };
        Self {
            build,
            run: spec.run.clone(),
            static_files: spec.static_files.clone(),
            workers: spec.workers.clone(),
            before: spec.hooks.before.clone(),
            cache: spec.build.cache.clone(),
            ..Self::default()
        }
    }

    /// Returns what was detected, what follows from it and what is doubtful, a line each.
    pub fn describe(&self) -> Vec<String> {
        let mut lines = self.describe_detected();
        lines.extend(self.warnings.iter().map(|warning| format!("warning: {warning}")));
        lines
    }

    /// Warnings do not count. A new one would otherwise make a deployment of an upgrade, and end a rollback.
    fn has_same_effect(&self, other: &Self) -> bool {
        let Self { build, run, static_files, workers, before, env, build_env, path, cache, detected, warnings: _ } =
            self;
        (build, run, static_files, workers) == (&other.build, &other.run, &other.static_files, &other.workers)
            && (before, env, build_env) == (&other.before, &other.env, &other.build_env)
            && (path, cache, detected) == (&other.path, &other.cache, &other.detected)
    }

    fn describe_detected(&self) -> Vec<String> {
        let Some(detected) = &self.detected else { return Vec::new() };
        let commands = [("build", &self.build), ("before", &self.before), ("run", &self.run)].into_iter();
        let commands = commands.filter_map(|(name, command)| Some(format!("{name}: {}", command.as_ref()?)));
        let files = self
            .static_files
            .iter()
            .map(|files| format!("static: {}", if files.dir.is_empty() { "." } else { &files.dir }));
        let workers = self.workers.iter().map(|(name, command)| format!("worker {name}: {command}"));
        [format!("detected: {detected}")].into_iter().chain(commands).chain(files).chain(workers).collect()
    }
}

/// A release with the resolved spec: the unit that is gated, put on probation and rolled back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    pub spec: Arc<App>,
    pub origin: Origin,
    pub recipe: Recipe,
    pub release: ReleaseId,
    /// A digest of the variables in its `env_file`.
    pub env_file: Option<String>,
    web: Option<String>,
    workers: BTreeMap<String, String>,
}

/// A release holds the source's folder alone, unless more of the repo is included.
fn workdir(spec: &App) -> &str {
    spec.source.as_ref().filter(|source| !source.include.is_empty()).map_or("", |source| &source.path)
}

/// One process that a target asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slot<'a> {
    pub role: Role,
    pub fingerprint: &'a str,
}

impl Slot<'_> {
    pub fn fits(&self, tag: &Tag) -> bool {
        self.role == tag.role && self.fingerprint == tag.fingerprint
    }
}

impl Target {
    /// What goes into these hashes is stored on nodes: adding to it for specs that exist would
    /// rebuild or restart their apps at an upgrade.
    pub fn new(spec: Arc<App>, origin: Origin, recipe: Recipe, env_file: Option<String>) -> Self {
        // The served folder counts because a release is complete only if its build made it.
        let served = recipe.static_files.as_ref().map(|files| &files.dir);
        let Build { env, secrets, .. } = &spec.build;
        let layout = json!([workdir(&spec), served, spec.shared.dirs, spec.shared.files, spec.user]);
        let release = digest(&json!([origin.tree, recipe.build, recipe.build_env, env, secrets, layout]));
        let environment = json!([recipe.env, env_file, spec.env, spec.secrets]);
        let identity = |command: &Command, port| digest(&json!([release, command, environment, port]));
        let web = recipe.run.as_ref().map(|command| identity(command, spec.port));
        let workers = recipe.workers.iter().map(|(name, command)| (name.clone(), identity(command, None))).collect();
        Self { spec, origin, recipe, release, env_file, web, workers }
    }

    /// From the release's folder.
    pub fn workdir(&self) -> &Path {
        Path::new(workdir(&self.spec))
    }

    /// Equal but for the commit, which may have changed other parts of the repo.
    pub fn same_as(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
            || self.release == other.release
                && self.same_processes(other)
                && self.recipe.has_same_effect(&other.recipe)
                && self.env_file == other.env_file
                && self.spec == other.spec
    }

    pub fn same_processes(&self, other: &Self) -> bool {
        self.web == other.web && self.workers == other.workers
    }

    /// Making it is creating a folder.
    pub fn is_empty_release(&self) -> bool {
        self.origin.tree.is_none()
            && self.recipe.build.is_none()
            && self.spec.user.is_none()
            && self.spec.shared == Default::default()
    }

    pub fn is_scaled_to_zero(&self) -> bool {
        self.spec.instances == 0
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot<'_>> {
        let web = self.web.iter().flat_map(|fingerprint| {
            (1..=self.spec.instances).map(|number| Slot { role: Role::Web(number), fingerprint })
        });
        let workers =
            self.workers.iter().map(|(name, fingerprint)| Slot { role: Role::Worker(name.clone()), fingerprint });
        web.chain(workers.filter(|_| !self.is_scaled_to_zero()))
    }

    pub fn asks_for(&self, tag: &Tag) -> bool {
        let fingerprint = match &tag.role {
            Role::Web(number) if *number <= self.spec.instances => self.web.as_ref(),
            Role::Worker(name) if !self.is_scaled_to_zero() => self.workers.get(name),
            _ => None,
        };
        fingerprint == Some(&tag.fingerprint)
    }

    pub fn command(&self, role: &Role) -> Option<&Command> {
        match role {
            Role::Web(_) => self.recipe.run.as_ref(),
            Role::Worker(name) => self.recipe.workers.get(name),
            Role::Before => self.recipe.before.as_ref(),
            Role::After => self.spec.hooks.after.as_ref(),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_warning_makes_no_new_deployment() {
        let target = |recipe| Target::new(Arc::default(), Origin::default(), recipe, None);
        let plain = target(Recipe::default());
        assert!(plain.same_as(&target(Recipe { warnings: vec!["doubtful".to_owned()], ..Recipe::default() })));
        assert!(!plain.same_as(&target(Recipe { path: vec!["bin".to_owned()], ..Recipe::default() })));
    }
}
