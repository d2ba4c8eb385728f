//! Reads what pip is given: requirements, and the options among them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::detect::packages::{Layout, is_private_index, resolve};

/// Files may include each other in a circle.
const MAX_INCLUDE_DEPTH: usize = 5;

/// Paths are from the repo's root.
#[derive(Default)]
pub struct Requirements {
    /// The packages that pip would look up in an index.
    pub by_name: BTreeSet<String>,
    /// The folders that are installed by their path.
    pub local: Vec<PathBuf>,
    /// pip asks no public index at all.
    pub replaces_index: bool,
    /// pip asks a private index besides the public one.
    pub adds_private_index: bool,
    /// pip looks into a folder or a private page besides the public index.
    pub finds_links: bool,
    /// With hashes, pip accepts no other file under a package's name.
    pub has_hashes: bool,
    adds_public_index: bool,
}

impl Requirements {
    pub fn of_file(layout: Layout, file: &Path) -> Self {
        let mut requirements = Self::default();
        requirements.read(layout, file, 0);
        if requirements.adds_public_index && requirements.replaces_index {
            requirements.replaces_index = false;
            requirements.adds_private_index = true;
        }
        requirements
    }

    fn read(&mut self, layout: Layout, file: &Path, depth: usize) {
        let text = layout.at(Path::new("")).text(&file.to_string_lossy()).and_then(Result::ok).unwrap_or_default();
        for line in text.replace("\\\r\n", " ").replace("\\\n", " ").lines() {
            let line = line.split(" #").next().unwrap_or_default().trim();
            self.has_hashes |= !line.starts_with('#') && line.contains("--hash");
            let (option, value) = split_option(line);
            match option {
                "-r" | "--requirement" | "-c" | "--constraint" if depth < MAX_INCLUDE_DEPTH => {
                    if let Some(included) = resolve(file.parent().unwrap_or(file), value) {
                        self.read(layout, &included, depth + 1);
                    }
                }
                "-i" | "--index-url" => self.replaces_index = is_private_index(value),
                "--no-index" => self.replaces_index = true,
                "--extra-index-url" if is_private_index(value) => self.adds_private_index = true,
                "--extra-index-url" => self.adds_public_index = true,
                "-f" | "--find-links" => self.finds_links |= is_private_index(value),
                "" | "-e" | "--editable" => self.add(layout, value),
                _ => {}
            }
        }
    }

    pub fn add(&mut self, layout: Layout, requirement: &str) {
        let requirement = requirement.split(';').next().unwrap_or_default().trim();
        if requirement.starts_with('#') || requirement.contains(['@', ':']) {
            return;
        }
        if requirement.starts_with('.') || requirement.contains('/') {
            self.local.extend(resolve(layout.repo.folder, requirement.split('[').next().unwrap_or_default()));
        } else if !requirement.is_empty() {
            self.by_name.insert(normal_name(requirement));
        }
    }
}

/// Returns an empty option for a line that is a requirement.
fn split_option(line: &str) -> (&str, &str) {
    let (option, value) = if line.starts_with("--") {
        line.split_once([' ', '\t', '=']).unwrap_or((line, ""))
    } else if line.starts_with('-') {
        line.split_at_checked(2).unwrap_or((line, ""))
    } else {
        ("", line)
    };
    (option, value.trim().trim_matches(['"', '\'']))
}

/// Returns the name in a requirement as an index compares it, for which `My_Lib` and `my-lib` are the same.
pub fn normal_name(requirement: &str) -> String {
    let name = super::package_name(requirement);
    let words: Vec<_> = name.split(['-', '_', '.']).filter(|word| !word.is_empty()).collect();
    words.join("-")
}
