//! Checks that an install finds the packages that a project takes from its workspace or from a private registry.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::registries::{Registry, private_registries};
use super::workspace::{Link, Workspace, dependencies};
use super::{Manager, declared_manager};
use crate::detect::packages::{Layout, OwnPackages, resolve};

const REGISTRY_VARIABLES: [&str; 3] = ["NPM_CONFIG_REGISTRY", "NPM_CONFIG_USERCONFIG", "YARN_NPM_REGISTRY_SERVER"];

pub struct Sources<'a> {
    layout: Layout<'a>,
    package: &'a Value,
    workspace: Option<Workspace>,
    registries: Vec<Registry>,
}

impl<'a> Sources<'a> {
    pub fn of(layout: Layout<'a>, package: &'a Value) -> Self {
        let mut sources = Self { layout, package, workspace: Workspace::around(layout), registries: Vec::new() };
        let packages = sources.installed_packages();
        let all = packages.into_iter().flat_map(dependencies);
        let fetched: Vec<_> = all.filter(|(_, range)| !range.contains([':', '/'])).map(|(name, _)| name).collect();
        let mut registries = private_registries(layout.repo);
        registries.retain(|registry| fetched.iter().any(|name| registry.serves(name)));
        sources.registries = registries;
        sources
    }

    /// Returns the workspace, if the release has its root.
    fn whole_workspace(&self) -> Option<&Workspace> {
        self.workspace.as_ref().filter(|workspace| !self.layout.lacks(&workspace.root.join(workspace.file)))
    }

    /// An install in a workspace covers every member that is there.
    fn installed_packages(&self) -> Vec<&Value> {
        let Some(workspace) = self.whole_workspace() else { return vec![self.package] };
        let present = workspace.packages.iter().filter(|(folder, _)| !self.layout.lacks(&folder.join("package.json")));
        present.map(|(_, package)| package).collect()
    }

    fn links(&self) -> Vec<Link<'_>> {
        let Some(workspace) = &self.workspace else { return Vec::new() };
        // At the root of a workspace that is not npm's, npm installs that package alone.
        let packages = if workspace.file == "package.json" { self.installed_packages() } else { vec![self.package] };
        packages.into_iter().flat_map(|package| workspace.links_of(package)).collect()
    }

    /// Returns the manager to take in npm's place, for a project that has no lockfile and names none.
    pub fn needed_manager(&self) -> Option<&'static str> {
        let links = self.links();
        if let Some(workspace) = self.whole_workspace() {
            if workspace.is_of_pnpm() && !links.is_empty() {
                return Some("pnpm");
            }
            if links.iter().any(|link| link.has_protocol) {
                return declared_manager(workspace.packages.get(&workspace.root)?);
            }
        }
        let is_known_to_npm =
            |scope: &str| self.registries.iter().any(|other| other.manager == "npm" && other.scope == scope);
        let unknown = self.registries.iter().find(|registry| !is_known_to_npm(&registry.scope))?;
        // The yarn that is installed may be too old for this file.
        (unknown.file != ".yarnrc.yml").then_some(unknown.manager)
    }

    /// Returns `None` where the manager's usual install does right.
    pub fn check(&self, manager: &Manager) -> Option<OwnPackages> {
        self.check_workspace(manager).or_else(|| self.check_registries(manager))
    }

    fn check_workspace(&self, manager: &Manager) -> Option<OwnPackages> {
        let workspace = self.workspace.as_ref()?;
        let links = self.links();
        let first = links.first()?;
        // A member with a lockfile of its own is installed as that says.
        if manager.locked && manager.way.is_empty() {
            return None;
        }
        // pnpm follows a lockfile's links without asking a registry, even where a member is missing.
        if manager.locked && manager.name == "pnpm" {
            return None;
        }
        let takes = format!("it takes {} from its workspace", first.name);
        let lacking = self.lacking(workspace, &links);
        if !lacking.is_empty() {
            return Some(OwnPackages::left_out(&takes, &lacking));
        }
        if manager.locked {
            return None;
        }
        let remedy = if workspace.file == "lerna.json" {
            "only lerna.json lists the members. List them under `workspaces` in the root's package.json"
        } else if manager.name == "npm" && links.iter().any(|link| link.has_protocol) {
            "npm cannot read `workspace:`. Commit the lockfile, or set `packageManager` in package.json"
        } else if workspace.is_of_pnpm() != (manager.name == "pnpm") {
            "its `packageManager` does not read that workspace. Commit the lockfile"
        } else if !workspace.links_by_name && links.iter().any(|link| !link.has_protocol) {
            "pnpm would ask the public registry for a plain version. Write `workspace:*` in its place"
        } else {
            return None;
        };
        Some(OwnPackages::refused(format!("{takes}, but {remedy}")))
    }

    /// Returns what the release lacks of the workspace's root, of the linked members and of those that they link.
    fn lacking(&self, workspace: &Workspace, links: &[Link]) -> Vec<PathBuf> {
        let mut folders = BTreeSet::new();
        let mut pending: Vec<&Path> = links.iter().map(|link| link.folder).collect();
        while let Some(folder) = pending.pop() {
            if folders.insert(folder) {
                pending.extend(workspace.links_of(&workspace.packages[folder]).iter().map(|link| link.folder));
            }
        }
        folders.retain(|folder| self.layout.lacks(&folder.join("package.json")));
        let mut lacking: Vec<_> = folders.into_iter().map(Path::to_owned).collect();
        lacking.extend(Some(workspace.root.join(workspace.file)).filter(|file| self.layout.lacks(file)));
        lacking
    }

    fn check_registries(&self, manager: &Manager) -> Option<OwnPackages> {
        // These lockfiles hold the address of each package.
        let has_addresses = manager.name == "npm" || manager.name == "yarn" && !manager.is_modern_yarn;
        if manager.locked && has_addresses {
            return None;
        }
        let is_heeded =
            |scope: &str| self.registries.iter().any(|other| other.scope == scope && self.reads(manager, other));
        let ignored = self.registries.iter().find(|registry| !is_heeded(&registry.scope))?;
        let packages = if ignored.scope.is_empty() { "its packages" } else { &ignored.scope };
        let path = ignored.path();
        let own = OwnPackages::refused(format!(
            "{} takes {packages} from a private registry, but {} would not read that file and would ask the public \
             one. Put the setting where the install runs, add the file to `source.include` if that is the \
             workspace's root, or commit the lockfile",
            path.display(),
            manager.name
        ));
        Some(own.unless_set(&REGISTRY_VARIABLES))
    }

    fn reads(&self, manager: &Manager, registry: &Registry) -> bool {
        let is_modern_yarn = manager.is_modern_yarn || manager.name == "yarn" && self.declares_modern_yarn();
        let knows_format = match registry.file {
            ".npmrc" => !is_modern_yarn,
            ".yarnrc.yml" => is_modern_yarn,
            _ => registry.manager == manager.name,
        };
        // yarn reads the files of every folder above. The others read those of the workspace's root.
        let own_root = resolve(self.layout.repo.folder, &manager.way).unwrap_or_default();
        let workspace = self.whole_workspace().filter(|workspace| !manager.locked && workspace.file != "lerna.json");
        let workspace = workspace.filter(|workspace| workspace.is_of_pnpm() == (manager.name == "pnpm"));
        let root = workspace.map_or(&own_root, |workspace| &workspace.root);
        let is_in_reach = manager.name == "yarn" || registry.folder == *root;
        knows_format && is_in_reach && !self.layout.lacks(&registry.path())
    }

    fn declares_modern_yarn(&self) -> bool {
        let root = self.whole_workspace().and_then(|workspace| workspace.packages.get(&workspace.root));
        let declared =
            [Some(self.package), root].into_iter().flatten().find_map(|package| package["packageManager"].as_str());
        declared.is_some_and(|declared| declared.starts_with("yarn@") && !declared.starts_with("yarn@1."))
    }
}
