//! The copies of an app's data that restores have set aside. Each stays on the disk where the data was.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::swap::Journal;
use super::{read_json, write_json};
use crate::files;
use crate::paths::Paths;

/// Begins the name of each copy.
pub const PREFIX: &str = "replaced-";

/// By the name of the copy, its folders that are not in the app's own folder.
type Index = BTreeMap<String, Vec<PathBuf>>;

pub struct SetAside {
    /// As in `replaced-20270131T030000.000Z`.
    pub name: String,
    /// Those that are on an unmounted disk are listed too.
    pub folders: Vec<PathBuf>,
}

impl SetAside {
    pub fn time(&self) -> &str {
        self.name.trim_start_matches(PREFIX)
    }
}

fn index_file(paths: &Paths, app: &str) -> PathBuf {
    paths.app(app).join("set-aside.json")
}

fn read_index(paths: &Paths, app: &str) -> anyhow::Result<Index> {
    Ok(read_json(&index_file(paths, app))?.unwrap_or_default())
}

/// Notes the folders of a copy, before anything is moved to them. With none, the copy is taken off the index.
pub fn note(paths: &Paths, app: &str, name: &str, mut folders: Vec<PathBuf>) -> anyhow::Result<()> {
    let mut index = read_index(paths, app)?;
    folders.retain(|folder| *folder != paths.app(app).join(name));
    let changed = if folders.is_empty() {
        index.remove(name).is_some()
    } else {
        index.insert(name.to_owned(), folders);
        true
    };
    if changed { write_json(&index_file(paths, app), &index) } else { Ok(()) }
}

/// Returns the copies that restores of the app have set aside, oldest first.
pub fn set_aside_copies(paths: &Paths, app: &str) -> anyhow::Result<Vec<SetAside>> {
    let mut copies = read_index(paths, app)?;
    let names =
        files::names_in(&paths.app(app)).with_context(|| format!("cannot list {}", paths.app(app).display()))?;
    for name in names.into_iter().filter(|name| name.starts_with(PREFIX)) {
        let folder = paths.app(app).join(&name);
        copies.entry(name).or_default().insert(0, folder);
    }
    Ok(copies.into_iter().map(|(name, folders)| SetAside { name, folders }).collect())
}

/// Has `delete` remove each folder of a copy. It refuses one that a restore may yet put back.
pub fn remove_set_aside(
    paths: &Paths,
    app: &str,
    name: &str,
    delete: impl Fn(&Path) -> io::Result<()>,
) -> anyhow::Result<()> {
    let Some(copy) = set_aside_copies(paths, app)?.into_iter().find(|copy| copy.name == name) else {
        bail!("no restore of {app} has set aside a copy named `{name}`");
    };
    let is_in_use = Journal::load(paths, app)?.is_some_and(|journal| journal.name == name && journal.is_midway());
    ensure!(!is_in_use, "the restore that has set `{name}` aside has not ended");
    for folder in &copy.folders {
        let is_reachable = folder.parent().is_some_and(|parent| parent.exists());
        ensure!(is_reachable, "cannot reach {}; mount its disk, or create the folder above it", folder.display());
        delete(folder).with_context(|| format!("cannot delete {}", folder.display()))?;
    }
    note(paths, app, name, Vec::new())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_copy_is_listed_and_removed_with_its_folders_on_other_disks() {
        let folder = tempfile::tempdir().unwrap();
        let paths = Paths::new(folder.path().join("state"));
        let disk = folder.path().join("disk");
        let folders = vec![paths.app("web").join("replaced-2"), disk.join("data.replaced-2")];
        fs::create_dir_all(paths.app("web").join("replaced-1")).unwrap();
        fs::create_dir_all(&folders[0]).unwrap();
        note(&paths, "web", "replaced-2", folders.clone()).unwrap();
        assert_eq!(set_aside_copies(&paths, "web").unwrap()[1].folders, folders);

        assert!(remove_set_aside(&paths, "web", "shared", files::remove_tree).is_err());
        assert!(
            remove_set_aside(&paths, "web", "replaced-2", files::remove_tree)
                .unwrap_err()
                .to_string()
                .contains("mount its disk")
        );
        fs::create_dir_all(&folders[1]).unwrap();
        remove_set_aside(&paths, "web", "replaced-2", files::remove_tree).unwrap();
        assert!(!folders.iter().any(|folder| folder.exists()));
        let names: Vec<_> = set_aside_copies(&paths, "web").unwrap().into_iter().map(|copy| copy.name).collect();
        assert_eq!(names, ["replaced-1"]);
    }
}
