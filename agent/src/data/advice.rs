//! Writes the `shared` line that would keep the files that an app has written into its release.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use reconciler_spec::Shared;

use crate::model::{is_covered, outermost, without_side_suffix};

/// With more written files than this in one folder, it is the folder that holds the data.
const MAX_FILES_OF_A_FOLDER: usize = 3;
const MAX_NEW_FILES: usize = 10;

/// `written` and `source_folders`, which also hold files from git or the build, are relative to the working folder.
pub fn shared_line(current: &Shared, written: &[PathBuf], source_folders: &BTreeSet<PathBuf>) -> String {
    let names: BTreeSet<PathBuf> =
        written.iter().map(|file| without_side_suffix(&file.to_string_lossy()).into()).collect();
    let mut dirs = current.dirs.clone();
    let mut new_files = Vec::new();
    for file in &names {
        let folders = file.ancestors().skip(1).filter(|folder| !folder.as_os_str().is_empty());
        let own_folder = folders.clone().filter(|folder| !source_folders.contains(*folder)).last();
        let is_crowded = |folder: &&Path| {
            let mut neighbours = names.range(folder.to_path_buf()..).take_while(|other| other.starts_with(folder));
            neighbours.nth(MAX_FILES_OF_A_FOLDER).is_some()
        };
        match own_folder.or(folders.clone().next().filter(is_crowded)) {
            Some(folder) => dirs.push(folder.to_string_lossy().into_owned()),
            None => new_files.push(file.to_string_lossy().into_owned()),
        }
    }
    let dirs = outermost(dirs);
    new_files.truncate(MAX_NEW_FILES);
    let mut files = outermost([current.files.clone(), new_files].concat());
    files.retain(|file| !is_covered(file, &dirs));
    let mut discard = current.discard.clone();
    discard.retain(|path| !is_covered(path, &dirs));

    let keys = [("dirs", dirs), ("files", files), ("discard", discard)];
    let entries =
        keys.iter().filter(|(_, paths)| !paths.is_empty()).map(|(key, paths)| format!("{key}: {}", list(paths)));
    format!("shared: {{{}}}", entries.collect::<Vec<_>>().join(", "))
}

fn list(paths: &[String]) -> String {
    let word = |path: &String| {
        let is_plain = path.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) && !path.starts_with('-');
        // A JSON string is a YAML one too.
        if is_plain { path.clone() } else { serde_json::Value::from(path.as_str()).to_string() }
    };
    format!("[{}]", paths.iter().map(word).collect::<Vec<_>>().join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(current: &Shared, written: &[&str], source_folders: &[&str]) -> String {
        let written: Vec<PathBuf> = written.iter().map(PathBuf::from).collect();
        shared_line(current, &written, &source_folders.iter().map(PathBuf::from).collect())
    }

    #[test]
    fn it_shares_the_apps_own_folders_whole_and_single_files_among_its_code() {
        let none = Shared::default();
        assert_eq!(
            line(&none, &["data/a/b.db", "app.db", "app.db-wal"], &[]),
            "shared: {dirs: [data], files: [app.db]}"
        );
        assert_eq!(line(&none, &["db/db.json"], &["db"]), "shared: {files: [db/db.json]}");
        assert_eq!(line(&none, &["public/up/1.png"], &["public"]), "shared: {dirs: [public/up]}");
        assert_eq!(line(&none, &["img/1", "img/2", "img/3", "img/4"], &["img"]), "shared: {dirs: [img]}");
        assert_eq!(line(&none, &["my notes, 1"], &[]), r#"shared: {files: ["my notes, 1"]}"#);
    }

    #[test]
    fn it_keeps_what_is_shared_already_without_an_overlap() {
        let mut current = Shared::default();
        current.files = vec!["data/a.db".into(), "b.db".into()];
        current.discard = vec!["tmp".into()];
        assert_eq!(line(&current, &["data/c.db"], &[]), "shared: {dirs: [data], files: [b.db], discard: [tmp]}");
    }
}
