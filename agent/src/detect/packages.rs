//! What the languages share in keeping a project's own packages from being asked of a public registry, where anyone
//! can publish under their names.

use std::path::{Component, Path, PathBuf};

use reconciler_spec::Build;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Project;

/// The projects that run a public registry, or an index of packages that they also publish in one.
const PUBLISHERS: [&str; 10] =
    ["pypi", "python", "pythonhosted", "pytorch", "pyg", "piwheels", "nvidia", "npmjs", "yarnpkg", "npmmirror"];

/// A `*` in a workspace's pattern is followed no deeper than this.
const MAX_PATTERN_DEPTH: usize = 6;

/// What takes the place of the usual install, which would ask the public registry for the project's own packages.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OwnPackages {
    /// The install that finds them, or why there is none and what to do.
    pub install: Result<Install, String>,
    /// With one of these variables, the spec points the usual install at an index itself.
    pub unless_set: Vec<String>,
    /// The refusal would end if the release held the whole repo.
    pub needs_whole_repo: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Install {
    pub tool: String,
    pub command: String,
}

impl OwnPackages {
    pub fn installed_by(tool: &str, command: String) -> Self {
        Self {
            install: Ok(Install { tool: tool.to_owned(), command }),
            unless_set: Vec::new(),
            needs_whole_repo: false,
        }
    }

    pub fn refused(why: String) -> Self {
        Self { install: Err(why), unless_set: Vec::new(), needs_whole_repo: false }
    }

    /// `what` completes a sentence about the paths that the release lacks.
    pub fn left_out(what: &str, paths: &[PathBuf]) -> Self {
        let paths: Vec<_> = paths.iter().map(|path| path.to_string_lossy()).collect();
        let why = format!(
            "{what}, and the release would lack {}, so the public registry could be asked instead. Add what it lacks \
             to `source.include`, where `.` stands for the whole repo",
            paths.join(", ")
        );
        Self { needs_whole_repo: true, ..Self::refused(why) }
    }

    pub fn unless_set(self, variables: &[&str]) -> Self {
        Self { unless_set: variables.iter().map(|name| (*name).to_owned()).collect(), ..self }
    }

    pub fn applies_to(&self, build: &Build) -> bool {
        !self.unless_set.iter().any(|name| sets_variable(build, name))
    }
}

pub fn sets_variable(build: &Build, name: &str) -> bool {
    build.env.keys().chain(build.secrets.keys()).any(|set| set.eq_ignore_ascii_case(name))
}

/// The working folder in its release and in the whole repo, of which a release may hold only a part.
#[derive(Clone, Copy)]
pub struct Layout<'a> {
    pub release: &'a Project<'a>,
    pub repo: &'a Project<'a>,
}

impl<'a> Layout<'a> {
    /// Returns whether the repo has this path and the release does not. The path is from the repo's root.
    pub fn lacks(&self, path: &Path) -> bool {
        if path.starts_with(self.repo.folder) || !self.repo.files.exists(path) {
            return false;
        }
        let keeps_layout = self.release.folder == self.repo.folder;
        !keeps_layout || !self.release.files.exists(path)
    }

    /// Returns a folder of the repo.
    pub fn at<'b>(&self, folder: &'b Path) -> Project<'b>
    where
        'a: 'b,
    {
        Project { files: self.repo.files, folder }
    }
}

/// An index counts as private unless its domain is a well-known publisher's, or it is plainly a public mirror. To take
/// a public one for private is harmless, as the project's own tool then installs from it.
pub fn is_private_index(url: &str) -> bool {
    let after_scheme = url.split_once("://").map_or(url, |(_, rest)| rest);
    let authority = after_scheme.split('/').next().unwrap_or_default();
    let host = authority.rsplit('@').next().unwrap_or_default().to_ascii_lowercase();
    let is_public = match host.trim_end_matches(":443").split('.').collect::<Vec<_>>()[..] {
        [.., owner, "org" | "com"] if PUBLISHERS.contains(&owner) => true,
        // Universities and cloud providers run mirrors that need no login.
        ["mirrors", .., "com" | "cn"] | [.., "edu", "cn"] => !authority.contains('@'),
        _ => false,
    };
    !url.is_empty() && !is_public
}

/// Returns the path that `relative` leads to from `folder`, unless that is outside the repo.
pub fn resolve(folder: &Path, relative: &str) -> Option<PathBuf> {
    let mut path = folder.to_owned();
    for component in Path::new(relative).components() {
        match component {
            Component::Normal(name) => path.push(name),
            Component::CurDir => {}
            Component::ParentDir if path.pop() => {}
            _ => return None,
        }
    }
    Some(path)
}

/// Returns the items of an array, or a lone value as the only one.
pub fn items(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        Value::Null => &[],
        other => std::slice::from_ref(other),
    }
}

pub fn strings(value: &Value) -> impl Iterator<Item = &str> {
    items(value).iter().filter_map(Value::as_str)
}

pub fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

/// Returns the folders below `root` that match a workspace's patterns and have the manifest. A pattern that begins
/// with `!` takes folders out.
pub fn members(root: &Project, patterns: &[String], manifest: &str) -> Vec<PathBuf> {
    let mut included = Vec::new();
    let mut excluded = Vec::new();
    for pattern in patterns {
        let found = if pattern.starts_with('!') { &mut excluded } else { &mut included };
        let parts: Vec<_> =
            pattern.trim_start_matches('!').split('/').filter(|part| !matches!(*part, "" | ".")).collect();
        expand(root, &parts, 0, found);
    }
    included.retain(|folder| !excluded.contains(folder) && root.files.exists(&folder.join(manifest)));
    included.sort();
    included.dedup();
    included
}

fn expand(at: &Project, parts: &[&str], depth: usize, found: &mut Vec<PathBuf>) {
    let Some((part, rest)) = parts.split_first() else { return found.push(at.folder.to_owned()) };
    if !part.contains(['*', '{']) {
        if let Some(folder) = resolve(at.folder, part) {
            expand(&Project { folder: &folder, ..*at }, rest, depth, found);
        }
        return;
    }
    let is_recursive = *part == "**";
    if is_recursive {
        expand(at, rest, depth, found);
    }
    if depth == MAX_PATTERN_DEPTH {
        return;
    }
    for name in at.list("") {
        // The files of a large folder are too many to look into, and few folders have a dot in their names.
        let is_skipped = name == "node_modules" || is_recursive && name.contains('.');
        if !is_skipped && matches_pattern(part, &name) {
            let folder = at.folder.join(name);
            expand(&Project { folder: &folder, ..*at }, if is_recursive { parts } else { rest }, depth + 1, found);
        }
    }
}

fn matches_pattern(pattern: &str, name: &str) -> bool {
    if let Some(choices) = pattern.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
        return choices.split(',').any(|choice| choice == name);
    }
    let before = pattern.split('*').next().unwrap_or_default();
    let after = pattern.rsplit('*').next().unwrap_or_default();
    name.starts_with(before) && name.ends_with(after)
}
