//! Chooses the project's own tool where pip would ask the public index for a package that is not there to be had.
//!
//! Every other project stays with pip, since the build command is part of a release's identity.

use std::collections::BTreeSet;

use serde_json::Value;

use super::requirements::{Requirements, normal_name};
use super::uv::{self, Source};
use super::{declared_names, pyproject_in};
use crate::detect::packages::{Layout, OwnPackages, entries, is_private_index, items, resolve};
use crate::shell::shell_word;

const CREATE_VENV: &str = "python3 -m venv .venv";
const IN_VENV: &str = "VIRTUAL_ENV=\"$PWD/.venv\"";
/// With links, a change to one release's packages would reach uv's cache and the other releases.
const UV_OPTIONS: &str = "--python .venv/bin/python --link-mode copy";
const PIP_INDEX_VARIABLES: [&str; 4] = ["PIP_INDEX_URL", "PIP_EXTRA_INDEX_URL", "PIP_NO_INDEX", "PIP_CONFIG_FILE"];

pub struct Installer<'a> {
    layout: Layout<'a>,
    pyproject: &'a Value,
    is_package: bool,
    /// The server that a preset needs, and that the project does not name.
    server: Option<&'a str>,
    /// The content of requirements.txt, which is what pip is given if there is one.
    file: Option<Requirements>,
    /// The packages that pip would look up in an index.
    by_name: BTreeSet<String>,
}

impl<'a> Installer<'a> {
    pub fn new(layout: Layout<'a>, pyproject: &'a Value, is_package: bool, server: Option<&'a str>) -> Self {
        let folder = layout.repo.folder;
        let has_file = layout.repo.has("requirements.txt");
        let file = has_file.then(|| Requirements::of_file(layout, &folder.join("requirements.txt")));
        let mut by_name = file.as_ref().map(|file| file.by_name.clone()).unwrap_or_default();
        if file.as_ref().is_none_or(|file| file.local.iter().any(|local| local == folder)) {
            by_name.extend(declared_names(layout, pyproject));
            // pip is given the packages of the repo that the file lists by their path.
            for local in file.iter().flat_map(|file| &file.local) {
                by_name.remove(&project_name(&pyproject_in(layout, local)));
            }
        }
        Self { layout, pyproject, is_package, server, file, by_name }
    }

    /// Returns `None` where pip does right.
    pub fn own_packages(&self) -> Option<OwnPackages> {
        if self.file.as_ref().is_some_and(|file| file.has_hashes || file.replaces_index) {
            return None;
        }
        self.by_uv()
            .or_else(|| self.by_poetry())
            .or_else(|| self.by_pdm())
            .or_else(|| self.by_pipenv())
            .or_else(|| self.by_rye())
            .or_else(|| self.by_requirements())
    }

    pub fn warning(&self) -> Option<String> {
        let file = self.file.as_ref()?;
        let is_open = file.finds_links && !file.replaces_index && !file.has_hashes;
        is_open.then(|| {
            "requirements.txt has `--find-links`, and pip also asks the public index for those packages, where a \
             higher version wins. Name each of your own by its path or URL, or add `--no-index`"
                .to_owned()
        })
    }

    /// Returns the whole install around a tool's own command.
    fn with(&self, tool: &str, command: &str) -> OwnPackages {
        let mut steps = vec![CREATE_VENV.to_owned(), command.to_owned()];
        if let Some(server) = self.server.map(shell_word) {
            // uv takes pip out of the environment.
            steps.push(match tool {
                "uv" => format!("uv pip install {UV_OPTIONS} {server}"),
                _ => format!(".venv/bin/pip install --disable-pip-version-check {server}"),
            });
        }
        OwnPackages::installed_by(tool, steps.join(" && "))
    }

    fn uv_with_file(&self) -> OwnPackages {
        self.with("uv", &format!("uv pip install {UV_OPTIONS} -r requirements.txt"))
    }

    fn by_uv(&self) -> Option<OwnPackages> {
        let settings = uv::Settings::of(self.layout, self.layout.repo.folder);
        let own_name = project_name(self.pyproject);
        let is_dynamic = self.file.is_none() && self.has_dynamic_dependencies();
        let is_asked = |name: &String| *name != own_name && (is_dynamic || self.by_name.contains(name));
        let asked: Vec<_> = settings.sources.iter().filter(|(name, _)| is_asked(name)).collect();
        let is_configured = !asked.is_empty() || settings.has_private_index && (is_dynamic || !self.by_name.is_empty());
        if !is_configured && !uv::lock_mixes_indexes(self.layout, &settings.root) {
            return None;
        }

        let mut lacking = uv::lacking(self.layout, &self.by_name);
        let lockfile = settings.root.join("uv.lock");
        if !is_configured && self.layout.lacks(&lockfile) {
            lacking.push(lockfile);
        }
        let own = if !lacking.is_empty() {
            OwnPackages::left_out("it takes packages from its repo or from a private index", &lacking)
        } else if self.file.is_some() && asked.is_empty() && is_configured {
            self.uv_with_file()
        } else {
            // Where only the lockfile knows the index, locking again would ask the public one.
            let frozen = if is_configured { "" } else { " --frozen" };
            self.with("uv", &format!("UV_PROJECT_ENVIRONMENT=\"$PWD/.venv\" uv sync{frozen} --no-dev {UV_OPTIONS}"))
        };
        let only_indexes = asked.iter().all(|(_, source)| **source == Source::PrivateIndex);
        Some(if only_indexes { own.unless_set(&PIP_INDEX_VARIABLES) } else { own })
    }

    fn has_dynamic_dependencies(&self) -> bool {
        items(&self.pyproject["project"]["dynamic"]).iter().any(|field| field == "dependencies")
    }

    fn by_poetry(&self) -> Option<OwnPackages> {
        let poetry = &self.pyproject["tool"]["poetry"];
        let tables = [&poetry["dependencies"], &poetry["group"]["main"]["dependencies"]];
        let mut dependencies = Vec::new();
        for (name, choices) in tables.into_iter().flat_map(entries) {
            dependencies.extend(items(choices).iter().map(|choice| (normal_name(name), choice)));
        }
        // Poetry writes a path or a URL into its package for pip to follow, unless [project] names the dependency.
        let has_location = |choice: &Value| ["path", "git", "url", "file"].iter().any(|key| choice.get(key).is_some());
        let is_read_by_pip = |name: &String| self.is_package && !self.by_name.contains(name);
        let is_installed = |name: &String| self.file.is_none() || self.by_name.contains(name);
        let is_misplaced = dependencies
            .iter()
            .any(|(name, choice)| has_location(choice) && is_installed(name) && !is_read_by_pip(name));

        let private: Vec<_> = items(&poetry["source"]).iter().filter(|source| has_private_url(source)).collect();
        let is_named = |source: &Value| dependencies.iter().any(|(_, choice)| choice["source"] == source["name"]);
        let has_paths = dependencies.iter().any(|(_, choice)| choice.get("path").is_some());
        let is_used = |source: &&Value| source["priority"] != "explicit" || is_named(source) || has_paths;
        if !is_misplaced && !private.iter().any(is_used) {
            return None;
        }

        let paths = dependencies.iter().filter_map(|(_, choice)| choice["path"].as_str());
        let paths = paths.filter_map(|path| resolve(self.layout.repo.folder, path));
        let lacking: Vec<_> = paths.filter(|path| self.layout.lacks(path)).collect();
        let comes_after_public = |source: &&Value| source["priority"] == "supplemental" || source["secondary"] == true;
        let is_left_open = private.iter().any(|source| comes_after_public(source) && !is_named(source));
        let own = if !lacking.is_empty() {
            OwnPackages::left_out("it takes packages from its repo", &lacking)
        } else if is_left_open && !self.layout.repo.has("poetry.lock") {
            OwnPackages::refused(
                "Poetry would ask the public index before the private source in pyproject.toml. Give each private \
                 dependency its `source`, or commit poetry.lock"
                    .to_owned(),
            )
        } else {
            let root = if self.is_package { "" } else { " --no-root" };
            self.with("poetry", &format!("{IN_VENV} poetry install --only main --no-interaction{root}"))
        };
        Some(if is_misplaced { own } else { own.unless_set(&PIP_INDEX_VARIABLES) })
    }

    fn by_pdm(&self) -> Option<OwnPackages> {
        let pdm = &self.pyproject["tool"]["pdm"];
        let root = if self.is_package { "" } else { " --no-self" };
        let install = self.with("pdm", &format!("{IN_VENV} PDM_IGNORE_SAVED_PYTHON=1 pdm install --prod{root}"));
        if let Some((root, siblings)) = uv::workspace(self.layout, self.layout.repo.folder, "pdm")
            && let Some(name) = self.by_name.iter().find(|name| siblings.contains_key(*name))
        {
            let why = format!("it takes {name} from a PDM workspace, which can be installed only from its root");
            return Some(if root == self.layout.repo.folder { install } else { OwnPackages::refused(why) });
        }

        let config = self.layout.repo.toml("pdm.toml").and_then(Result::ok).unwrap_or_default();
        let sources = items(&pdm["source"]).iter().chain(entries(&config["pypi"]).map(|(_, source)| source));
        let private: Vec<_> = sources.filter(|source| has_private_url(source)).collect();
        let replaces_index = has_private_url(&config["pypi"]) || private.iter().any(|source| source["name"] == "pypi");
        if private.is_empty() && !replaces_index || self.by_name.is_empty() {
            return None;
        }
        let is_bound = private.iter().all(|source| source.get("include_packages").is_some());
        let own = if replaces_index || is_bound || self.layout.repo.has("pdm.lock") {
            install
        } else {
            OwnPackages::refused(
                "PDM would ask the public index for the packages of its private source too. List them in that \
                 source's `include_packages`, or commit pdm.lock"
                    .to_owned(),
            )
        };
        Some(own.unless_set(&PIP_INDEX_VARIABLES))
    }

    fn by_pipenv(&self) -> Option<OwnPackages> {
        let pipfile = self.layout.repo.toml("Pipfile")?.ok()?;
        let sources = items(&pipfile["source"]);
        let mut has_location = false;
        let mut has_private_index = false;
        for (_, package) in entries(&pipfile["packages"]).filter(|(name, _)| self.by_name.contains(&normal_name(name)))
        {
            has_location |= ["path", "git", "file"].iter().any(|key| package.get(key).is_some());
            // A package that names no index comes from the first.
            let source = sources.iter().find(|source| package.get("index").is_none_or(|name| *name == source["name"]));
            has_private_index |= source.is_some_and(has_private_url);
        }
        let action = if self.layout.repo.has("Pipfile.lock") { "sync" } else { "install" };
        let own = self.with("pipenv", &format!("{IN_VENV} pipenv {action}"));
        if has_location { Some(own) } else { has_private_index.then(|| own.unless_set(&PIP_INDEX_VARIABLES)) }
    }

    fn by_rye(&self) -> Option<OwnPackages> {
        let has_private_index = items(&self.pyproject["tool"]["rye"]["sources"]).iter().any(has_private_url);
        let (_, siblings) = uv::workspace(self.layout, self.layout.repo.folder, "rye").unwrap_or_default();
        let has_sibling = self.by_name.iter().any(|name| siblings.contains_key(name));
        let why = "pip cannot read the workspace or the sources in [tool.rye], and would ask the public index for \
                   their packages. Move them to [tool.uv]";
        (has_private_index || has_sibling).then(|| OwnPackages::refused(why.to_owned()))
    }

    /// pip takes the highest version of all its indexes. uv stops at the first that has the package, and asks the
    /// public one last. It also follows the sources of the packages that it installs by their path.
    fn by_requirements(&self) -> Option<OwnPackages> {
        let file = self.file.as_ref()?;
        let listed: BTreeSet<_> =
            file.local.iter().map(|local| project_name(&pyproject_in(self.layout, local))).collect();
        let needs_unlisted = file.local.iter().any(|local| {
            let sources = uv::Settings::of(self.layout, local).sources;
            let names = declared_names(self.layout, &pyproject_in(self.layout, local));
            names.iter().any(|name| sources.contains_key(name) && !listed.contains(name))
        });
        (file.adds_private_index || needs_unlisted).then(|| self.uv_with_file().unless_set(&["PIP_INDEX_URL"]))
    }
}

fn has_private_url(source: &Value) -> bool {
    source["url"].as_str().is_some_and(is_private_index)
}

fn project_name(pyproject: &Value) -> String {
    normal_name(pyproject["project"]["name"].as_str().unwrap_or_default())
}
