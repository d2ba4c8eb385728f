//! The private registries that a project's config files name.

use std::path::PathBuf;

use serde_json::Value;

use crate::detect::Project;
use crate::detect::packages::{entries, is_private_index};

/// Each config file, with the manager that it is written for.
const CONFIG_FILES: [(&str, &str); 5] = [
    (".npmrc", "npm"),
    (".yarnrc", "yarn"),
    (".yarnrc.yml", "yarn"),
    ("pnpm-workspace.yaml", "pnpm"),
    ("bunfig.toml", "bun"),
];

pub struct Registry {
    /// `@acme`, or empty for the registry of all packages.
    pub scope: String,
    /// The folder of the config file, from the repo's root.
    pub folder: PathBuf,
    pub file: &'static str,
    pub manager: &'static str,
}

impl Registry {
    pub fn serves(&self, package: &str) -> bool {
        self.scope.is_empty() || package.split('/').next() == Some(&self.scope)
    }

    pub fn path(&self) -> PathBuf {
        self.folder.join(self.file)
    }
}

/// Returns the private registries of a folder and of those above it, the nearest first. A scope that a nearer folder
/// gives to a public registry is left out.
pub fn private_registries(project: &Project) -> Vec<Registry> {
    let mut registries = Vec::new();
    let mut public = Vec::new();
    for (_, at) in project.upwards() {
        for (file, manager) in CONFIG_FILES {
            for (scope, url) in read(&at, file) {
                if !is_private_index(&url) {
                    public.push(scope);
                } else if !public.contains(&scope) {
                    registries.push(Registry { scope, folder: at.folder.to_owned(), file, manager });
                }
            }
        }
    }
    registries
}

/// Returns scopes with the URLs of their registries.
fn read(at: &Project, file: &str) -> Vec<(String, String)> {
    let Some(text) = at.code(file) else { return Vec::new() };
    let yaml = || serde_saphyr::from_str::<Value>(&text).unwrap_or_default();
    match file {
        ".yarnrc.yml" => {
            let config = yaml();
            scoped(&config["npmRegistryServer"], &config["npmScopes"], "npmRegistryServer")
        }
        "pnpm-workspace.yaml" => {
            let config = yaml();
            scoped(&config["registry"], &config["registries"], "url")
        }
        "bunfig.toml" => {
            let config = at.toml(file).and_then(Result::ok).unwrap_or_default();
            scoped(&config["install"]["registry"], &config["install"]["scopes"], "url")
        }
        _ => text.lines().filter_map(registry_in_line).collect(),
    }
}

/// A registry is given as its URL, or as a table with that under `key`.
fn scoped(default: &Value, scopes: &Value, key: &str) -> Vec<(String, String)> {
    let url = |registry: &Value| registry.as_str().or(registry[key].as_str()).map(str::to_owned);
    let mut found = Vec::from_iter(url(default).map(|url| (String::new(), url)));
    for (scope, registry) in entries(scopes) {
        let scope = if scope == "default" { String::new() } else { format!("@{}", scope.trim_start_matches('@')) };
        found.extend(url(registry).map(|url| (scope, url)));
    }
    found
}

/// Reads `@acme:registry=URL` as npm writes it, and `"@acme:registry" "URL"` as yarn does.
fn registry_in_line(line: &str) -> Option<(String, String)> {
    let (key, value) = line.trim().split_once(['=', ' '])?;
    let key = key.trim_matches('"');
    let scope =
        if key == "registry" { "" } else { key.strip_suffix(":registry").filter(|key| key.starts_with('@'))? };
    Some((scope.to_owned(), value.trim_matches([' ', '=', '"', '\'']).to_owned()))
}
