//! The workspace that a package belongs to, and the packages that it takes from there.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::detect::Project;
use crate::detect::packages::{Layout, entries, members, strings};

const PNPM_FILE: &str = "pnpm-workspace.yaml";

/// Paths are from the repo's root.
pub struct Workspace {
    pub root: PathBuf,
    /// The file that lists the members.
    pub file: &'static str,
    /// The package.json of each member and of the root, by folder.
    pub packages: BTreeMap<PathBuf, Value>,
    /// A dependency with a plain version is linked to the member of its name. pnpm does that only when told to.
    pub links_by_name: bool,
    pnpm_lock: String,
}

/// A dependency on a member.
pub struct Link<'a> {
    pub name: &'a str,
    pub folder: &'a Path,
    /// It is written as `workspace:`, which npm cannot read.
    pub has_protocol: bool,
}

impl Workspace {
    pub fn around(layout: Layout) -> Option<Self> {
        for (_, root) in layout.repo.upwards() {
            let Some((file, patterns)) = patterns(&root) else { continue };
            let mut folders = members(&root, &patterns, "package.json");
            folders.push(root.folder.to_owned());
            if !folders.iter().any(|folder| folder == layout.repo.folder) {
                continue;
            }
            let with_package = |folder: PathBuf| Some((folder.clone(), layout.at(&folder).json("package.json")?.ok()?));
            return Some(Self {
                root: root.folder.to_owned(),
                file,
                packages: folders.into_iter().filter_map(with_package).collect(),
                links_by_name: file != PNPM_FILE || pnpm_links_by_name(&root),
                pnpm_lock: root.code("pnpm-lock.yaml").unwrap_or_default(),
            });
        }
        None
    }

    pub fn is_of_pnpm(&self) -> bool {
        self.file == PNPM_FILE
    }

    /// Returns the members that a package depends on.
    pub fn links_of<'a>(&'a self, package: &'a Value) -> Vec<Link<'a>> {
        let mut links = Vec::new();
        for (name, range) in dependencies(package) {
            let Some((folder, member)) = self.packages.iter().find(|(_, member)| member["name"] == name) else {
                continue;
            };
            let has_protocol = range.starts_with("workspace:");
            if has_protocol || self.is_linked(folder, member) && may_match(range, member) {
                links.push(Link { name, folder, has_protocol });
            }
        }
        links
    }

    /// A private member is in no registry, so a dependency of its name can mean nothing else.
    fn is_linked(&self, folder: &Path, member: &Value) -> bool {
        let ending = format!("/{}", folder.file_name().unwrap_or_default().to_string_lossy());
        let is_locked_as_link = self.pnpm_lock.lines().any(|line| line.contains("link:") && line.ends_with(&ending));
        self.links_by_name || member["private"] == true || is_locked_as_link
    }
}

/// Returns the names and ranges of all that an install fetches.
pub fn dependencies(package: &Value) -> impl Iterator<Item = (&str, &str)> {
    let lists = ["dependencies", "devDependencies", "optionalDependencies", "peerDependencies"];
    let all = lists.into_iter().flat_map(|list| entries(&package[list]));
    all.filter_map(|(name, range)| Some((name.as_str(), range.as_str()?)))
}

fn patterns(root: &Project) -> Option<(&'static str, Vec<String>)> {
    let of_pnpm: Value = root.code(PNPM_FILE).and_then(|text| serde_saphyr::from_str(&text).ok()).unwrap_or_default();
    let json = |file| root.json(file).and_then(Result::ok).unwrap_or_default();
    let workspaces = json("package.json")["workspaces"].take();
    let of_lerna = json("lerna.json");
    let lists = [
        (PNPM_FILE, &of_pnpm["packages"]),
        ("package.json", workspaces.get("packages").unwrap_or(&workspaces)),
        ("lerna.json", &of_lerna["packages"]),
    ];
    let (file, list) = lists.into_iter().find(|(_, list)| list.is_array())?;
    Some((file, strings(list).map(str::to_owned).collect()))
}

fn pnpm_links_by_name(root: &Project) -> bool {
    let settings = [PNPM_FILE, ".npmrc"].map(|file| root.code(file).unwrap_or_default()).join("\n");
    settings.lines().any(|line| {
        let is_setting = line.starts_with("linkWorkspacePackages") || line.starts_with("link-workspace-packages");
        is_setting && !line.contains("false")
    })
}

/// Returns false for a range that names a location, or plainly asks for another major version than the member's.
fn may_match(range: &str, member: &Value) -> bool {
    if range.contains([':', '/']) {
        return false;
    }
    let major = |version: &str| version.split('.').next()?.parse::<u64>().ok();
    let wanted = major(range.trim_start_matches(['^', '~', '=']));
    let present = member["version"].as_str().and_then(major);
    let is_simple = !range.contains([' ', '|']);
    let differs = is_simple && wanted.is_some() && present.is_some() && wanted != present;
    !differs || member["private"] == true
}
