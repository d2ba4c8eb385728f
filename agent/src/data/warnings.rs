//! Words the warnings about data that is not where an app would find it after the next deploy.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::advice::shared_line;
use super::listing::{AppView, DataKind, Holding, holdings_outside_live_release, left_behind, name_a_few};
use crate::model::{Reason, human_size, is_covered, is_job_key, shared_paths};
use crate::paths::Paths;
use crate::shell::shell_word;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    pub reason: Reason,
    /// What it is about. It stays the same while files are added or grow, so that a person is notified once.
    pub subject: String,
    pub message: String,
}

/// Warns of the data that the release which serves has, or is linked to, and that git's spec does not share.
pub fn warn_of_live_release(paths: &Paths, app: &AppView) -> Vec<Warning> {
    let mut warnings = warn_of_written_files(paths, app);
    for holding in left_behind(paths, app) {
        let message = of_path_left_behind(&holding, app);
        warnings.push(Warning { reason: Reason::DataLeftBehind, subject: holding.id.to_string(), message });
    }
    warnings
}

fn warn_of_written_files(paths: &Paths, app: &AppView) -> Vec<Warning> {
    let (Some(active), Some(spec)) = (&app.active, app.spec()) else { return Vec::new() };
    let (written, workdir) = match app.written_in(paths, &active.release) {
        Ok(found) => found,
        Err(error) => {
            let message = format!("cannot look for data in its release: {error}");
            return vec![Warning { reason: Reason::DataInRelease, subject: String::new(), message }];
        }
    };
    let is_in = |file: &PathBuf, roots: &[String]| is_covered(&file.to_string_lossy(), roots);
    let linked = shared_paths(&active.spec.shared);
    let soon_shared = shared_paths(&spec.shared);
    let (mut replaced, mut unshared, mut outside) = (Vec::new(), Vec::new(), Vec::new());
    let mut in_both = Vec::new();
    for file in written.files.keys() {
        let Ok(file) = file.strip_prefix(&workdir).map(Path::to_owned) else {
            outside.push(file.clone());
            continue;
        };
        let is_linked = is_in(&file, &linked);
        if !is_linked && paths.shared(&app.name).join(&file).exists() {
            in_both.push(file.clone());
        }
        if !is_in(&file, &soon_shared) {
            unshared.push(file);
        } else if is_linked {
            replaced.push(file);
        }
    }

    let mut warnings = Vec::new();
    let mut warn =
        |subject: String, message: String| warnings.push(Warning { reason: Reason::DataInRelease, subject, message });
    if !unshared.is_empty() {
        let inside = written.source_folders.iter().filter_map(|folder| folder.strip_prefix(&workdir).ok());
        let line = shared_line(&spec.shared, &unshared, &inside.map(Path::to_owned).collect::<BTreeSet<_>>());
        let message = format!(
            "it has written {} into its release, and the next release starts without that; \
             to keep it, put `{line}` in its spec, or else list it under `shared.discard`",
            names(&unshared)
        );
        warn(line, message);
    }
    if !in_both.is_empty() {
        let message = format!(
            "both its release and its shared folder have {}; once that is shared, the side that changed last is used, \
             and the other is rescued",
            names(&in_both)
        );
        warn("on both sides".to_owned(), message);
    }
    if !replaced.is_empty() {
        let message = format!(
            "it has put a file in the place of the link to {}, as saving by rename does, so backups lack it and each \
             deploy pauses the app to move it; have the app keep it in a folder of `shared.dirs`",
            names(&replaced)
        );
        warn("replaced links".to_owned(), message);
    }
    if !outside.is_empty() {
        let message = format!(
            "it has written {} into its release, outside its working folder, and the next release starts without \
             that; have it write to $RECONCILER_SHARED",
            names(&outside)
        );
        warn("outside the working folder".to_owned(), message);
    }
    warnings
}

/// Warns of the data of a removed app, and of data that lies in old releases or has been rescued.
///
/// `heirs` are the apps that may be this one under a new name.
pub fn warn_of_the_rest(paths: &Paths, app: &AppView, heirs: &[&reconciler_spec::App]) -> Vec<Warning> {
    if is_job_key(&app.name) {
        return Vec::new();
    }
    let holdings = holdings_outside_live_release(paths, app).unwrap_or_default();
    let mut warnings = Vec::new();
    if let Some(holding) = holdings.iter().find(|holding| holding.kind == DataKind::Removed) {
        let message = of_removed_app(holding, heirs);
        warnings.push(Warning { reason: Reason::DataLeftBehind, subject: holding.id.to_string(), message });
    }
    let is_unseen = |holding: &&Holding| matches!(holding.kind, DataKind::InOldRelease | DataKind::Rescued);
    let unseen: Vec<&Holding> = holdings.iter().filter(is_unseen).collect();
    if let Some(first) = unseen.first() {
        let bytes = unseen.iter().map(|holding| holding.measure().1).sum();
        let message = format!(
            "files that it wrote earlier and no longer sees, such as {}, are kept in {} ({}); see \
             `reconciler data list`, and bring them back with `data move` or delete them with `data remove`",
            first.summary(),
            name_a_few(unseen.iter().map(|holding| holding.id.to_string())),
            human_size(bytes),
        );
        warnings.push(Warning { reason: Reason::DataRescued, subject: "earlier files".to_owned(), message });
    }
    warnings
}

fn of_removed_app(holding: &Holding, heirs: &[&reconciler_spec::App]) -> String {
    let fits = |heir: &&&reconciler_spec::App| {
        shared_paths(&heir.shared).iter().any(|path| holding.folder.join(path).exists())
    };
    let heir = match heirs.iter().filter(fits).collect::<Vec<_>>()[..] {
        [only] => only.name.as_str(),
        _ => "NEW-NAME",
    };
    let name = &holding.id.app;
    format!(
        "its spec is gone, and its data ({}) is left behind; if it was renamed, `reconciler data move {name} {heir}` \
         gives the data to the new name, and otherwise `data remove {name}` deletes it",
        holding.summary()
    )
}

fn of_path_left_behind(holding: &Holding, app: &AppView) -> String {
    let old_paths = app.earlier.iter().filter(|target| shared_paths(&target.spec.shared).contains(&holding.id.path));
    let old_paths: Vec<String> = old_paths.flat_map(|target| shared_paths(&target.spec.shared)).collect();
    let mut new_paths = app.spec().map(|spec| shared_paths(&spec.shared)).unwrap_or_default();
    new_paths.retain(|path| !old_paths.contains(path) && !Path::new(path).starts_with(&holding.id.path));
    let old_place = holding.folder.join(&holding.id.path);
    let is_folder = |path: &String| app.spec().is_some_and(|spec| spec.shared.dirs.contains(path));
    let new_path = match &new_paths[..] {
        [only] if is_folder(only) == old_place.is_dir() => only.clone(),
        [only] if is_folder(only) => format!("{only}/{}", old_place.file_name().unwrap_or_default().display()),
        _ => "NEW-PATH".to_owned(),
    };
    let from = shell_word(&holding.id.to_string());
    let to = shell_word(&format!("{}:{new_path}", app.name));
    format!(
        "its data at {} is left behind, as `shared` no longer names that; if the app still uses it, share it again, \
         and otherwise move it with `reconciler data move {from} {to}`, or unlink it with `data remove {from}`",
        holding.summary()
    )
}

fn names(files: &[PathBuf]) -> String {
    name_a_few(files.iter().map(|file| file.display().to_string()))
}
