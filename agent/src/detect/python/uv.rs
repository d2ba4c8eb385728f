//! What a project tells uv about where its packages are. pip reads none of it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::requirements::normal_name;
use super::{declared_names, pyproject_in};
use crate::detect::packages::{Layout, entries, is_private_index, items, members, resolve, strings};

/// Where a package is, if not in the public index.
#[derive(Clone, PartialEq, Eq)]
pub enum Source {
    /// A folder or a file, from the repo's root.
    InRepo(PathBuf),
    PrivateIndex,
    /// A git repo, a URL, or a path that is not in the repo.
    Elsewhere,
}

/// The settings of a project, with those that it inherits from its workspace.
#[derive(Default)]
pub struct Settings {
    pub sources: BTreeMap<String, Source>,
    /// A private index is asked for every package.
    pub has_private_index: bool,
    /// The root of its workspace, or else its own folder.
    pub root: PathBuf,
}

impl Settings {
    pub fn of(layout: Layout, folder: &Path) -> Self {
        let mut settings = Self { root: folder.to_owned(), ..Self::default() };
        let mut siblings = BTreeMap::new();
        if let Some((root, found)) = workspace(layout, folder, "uv") {
            settings.root = root;
            siblings = found;
        }
        for (name, member) in &siblings {
            settings.sources.insert(name.clone(), Source::InRepo(member.clone()));
        }

        let root = settings.root.clone();
        let tables = [root.as_path(), folder].map(|folder| (folder, pyproject_in(layout, folder)["tool"]["uv"].take()));
        let own_file = layout.at(&root).toml("uv.toml").and_then(Result::ok).unwrap_or_default();
        let configs = [&tables[0].1, &tables[1].1, &own_file];
        settings.has_private_index = configs.into_iter().any(asks_private_index);
        let indexes: Vec<_> = configs.into_iter().flat_map(|config| items(&config["index"])).collect();

        for (folder, table) in &tables {
            for (name, choices) in entries(&table["sources"]) {
                let name = normal_name(name);
                let member = siblings.get(&name);
                match items(choices).iter().find_map(|choice| source(choice, folder, member, &indexes)) {
                    Some(source) => settings.sources.insert(name, source),
                    None => settings.sources.remove(&name),
                };
            }
        }
        settings
    }
}

fn source(choice: &Value, folder: &Path, member: Option<&PathBuf>, indexes: &[&Value]) -> Option<Source> {
    if let Some(name) = choice["index"].as_str() {
        let url = indexes.iter().find(|index| index["name"] == name).and_then(|index| index["url"].as_str());
        return url.is_none_or(is_private_index).then_some(Source::PrivateIndex);
    }
    if choice["workspace"] == false {
        return None;
    }
    let path = match choice["path"].as_str() {
        Some(path) => resolve(folder, path),
        None => member.filter(|_| choice["workspace"] == true).cloned(),
    };
    Some(path.map_or(Source::Elsewhere, Source::InRepo))
}

fn asks_private_index(config: &Value) -> bool {
    let general = items(&config["index"]).iter().filter(|index| index["explicit"] != true);
    let mut urls: Vec<_> = general.filter_map(|index| index["url"].as_str()).collect();
    for key in ["index-url", "extra-index-url", "find-links"] {
        urls.extend(strings(&config[key]));
    }
    urls.into_iter().any(is_private_index) || config["no-index"] == true
}

/// Returns the root of the workspace that a folder belongs to, and its packages by name. PDM declares one as uv does.
pub fn workspace(layout: Layout, folder: &Path, tool: &str) -> Option<(PathBuf, BTreeMap<String, PathBuf>)> {
    for root in folder.ancestors() {
        let pyproject = pyproject_in(layout, root);
        let Some(table) = pyproject["tool"][tool].get("workspace") else { continue };
        let mut patterns: Vec<_> = strings(&table["members"]).map(str::to_owned).collect();
        patterns.extend(strings(&table["exclude"]).map(|pattern| format!("!{pattern}")));
        let mut folders = members(&layout.at(root), &patterns, "pyproject.toml");
        folders.push(root.to_owned());
        if !folders.iter().any(|member| member == folder) {
            return None;
        }
        let named =
            |member: PathBuf| Some((normal_name(pyproject_in(layout, &member)["project"]["name"].as_str()?), member));
        return Some((root.to_owned(), folders.into_iter().filter_map(named).collect()));
    }
    None
}

/// Returns the files and folders of the repo that uv needs for these packages, and that the release lacks.
pub fn lacking(layout: Layout, names: &BTreeSet<String>) -> Vec<PathBuf> {
    let mut needed = BTreeSet::new();
    let mut pending = vec![(layout.repo.folder.to_owned(), names.clone())];
    while let Some((folder, names)) = pending.pop() {
        let settings = Settings::of(layout, &folder);
        needed.extend(["pyproject.toml", "uv.toml"].map(|file| settings.root.join(file)));
        for name in names {
            if let Some(Source::InRepo(path)) = settings.sources.get(&name)
                && needed.insert(path.clone())
            {
                pending.push((path.clone(), declared_names(layout, &pyproject_in(layout, path))));
            }
        }
    }
    needed.into_iter().filter(|path| layout.lacks(path)).collect()
}

/// Returns whether the lockfile takes some packages from the public index and others from a private one. One private
/// index for all of them is more often a mirror.
pub fn lock_mixes_indexes(layout: Layout, root: &Path) -> bool {
    let lock = layout.at(root).code("uv.lock").unwrap_or_default();
    let registries = lock.lines().filter_map(|line| line.strip_prefix("source = { registry = \"")?.split('"').next());
    registries.map(is_private_index).collect::<BTreeSet<_>>().len() == 2
}
