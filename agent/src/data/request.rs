//! Checks and carries out `data move` and `data remove` on an app's shared folder.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use reconciler_spec::App;

use super::baseline::Baseline;
use super::helper::with_work_folders;
use super::journal::Journal;
use super::linking::links_into_shared;
use super::links;
use super::merging::{Steps, collides, is_shared_folder};
use super::relinking::{redirect_links, unlink_gone};
use super::rescue::rescued_folder;
use super::tree::{self, exists, is_real_folder};
use crate::model::{DataFolder, DataId, DataRequest, is_covered, shared_paths};
use crate::paths::Paths;
use crate::platform::Account;
use crate::{files, jobs, release};

/// Some data, and the path of the shared folder that it goes to.
type Part = (PathBuf, String);

/// Returns why this data cannot be moved to the path `to` of the app with this spec, if it cannot.
pub fn check_move(paths: &Paths, from: &DataId, to: &str, spec: &App) -> anyhow::Result<()> {
    let root = root_of(paths, from)?;
    ensure!(exists(&root.join(&from.path)), "there is no data at {from}; `reconciler data list` shows what there is");
    ensure!(to.is_empty() || !from.path.is_empty(), "name the path to move too, as in {from}:{to}");
    let destination = if to.is_empty() { &from.path } else { to };
    if from.app == spec.name && from.folder == DataFolder::Shared {
        let is_inside_itself = Path::new(destination).starts_with(&from.path);
        ensure!(!is_inside_itself, "{from} cannot be moved into itself");
        ensure!(
            !Path::new(&from.path).starts_with(destination),
            "{from} is inside {}:{destination} already",
            spec.name
        );
    }
    let way_in = Path::new(destination).ancestors().skip(1).map(|folder| paths.shared(&spec.name).join(folder));
    for folder in way_in.chain(Path::new(&from.path).ancestors().skip(1).map(|folder| root.join(folder))) {
        ensure!(!exists(&folder) || is_shared_folder(&folder), "{} is not a folder", folder.display());
    }
    let parts = parts(paths, from, to, spec)?;
    for (source, path) in &parts {
        let name = source.file_name().unwrap_or_default().display();
        let is_folder_there = spec.shared.dirs.contains(path);
        ensure!(
            source.is_dir() || !is_folder_there,
            "`{path}` is a folder; name the file, as in {}:{path}/{name}",
            spec.name
        );
        ensure!(!source.is_dir() || !spec.shared.files.contains(path), "`{path}` is a file, and {from} is a folder");
    }
    ensure!(
        !parts.is_empty(),
        "{} shares none of the paths in {from}, so it would not see them; add them to its `shared`, push, and try again",
        spec.name
    );
    Ok(())
}

/// A request that has been carried out already finds nothing to do, and succeeds.
pub fn carry_out(paths: &Paths, request: &DataRequest, spec: &App, account: Option<&Account>) -> anyhow::Result<()> {
    let app = spec.name.as_str();
    let shared = paths.shared(app);
    files::create_closed(&shared).context("cannot create its shared folder")?;
    with_work_folders(paths, app, None, |mut steps| {
        match request {
            DataRequest::Move { from, to } => plan_move(paths, from, to, spec, &mut steps)?,
            DataRequest::Remove { path } => {
                for unused in tree::uncovered(&shared, path, &shared_paths(&spec.shared)) {
                    steps.set_aside(&shared.join(&unused), Path::new(&unused));
                }
            }
        }
        Journal { steps: steps.list, ..Journal::default() }.commit(paths, app)
    })?;
    if let Some(account) = account {
        release::hand_over(&shared, account).context("user: cannot hand over the data")?;
    }
    match request {
        DataRequest::Move { from, .. } if from.folder != DataFolder::Shared => Ok(()),
        DataRequest::Move { from, .. } if from.path.is_empty() => jobs::backup::forget_snapshots(paths, &from.app),
        DataRequest::Move { from, to } if from.app == app => {
            redirect_links(paths, app, &from.path, to)?;
            unlink_gone(paths, app, &from.path)
        }
        DataRequest::Move { from, .. } => unlink_gone(paths, &from.app, &from.path),
        DataRequest::Remove { path } => unlink_gone(paths, app, path),
    }
}

fn plan_move(paths: &Paths, from: &DataId, to: &str, spec: &App, steps: &mut Steps) -> anyhow::Result<()> {
    let Ok(root) = root_of(paths, from) else { return Ok(()) };
    let shared = paths.shared(&spec.name);
    // A shared folder that is a link to another disk changes hands as it is, so that the data stays on that disk.
    if from.path.is_empty() && root.is_symlink() && is_real_folder(&shared) {
        steps.set_aside(&shared, Path::new("shared"));
        steps.rename(&root, &shared);
        return Ok(());
    }
    for (source, path) in parts(paths, from, to, spec)? {
        let kept = shared.join(&path);
        if collides(&source, &kept)? || exists(&kept) && !is_real_folder(&source) {
            steps.replace(&source, &kept, Path::new(&path))?;
        } else {
            steps.merge(&source, &kept)?;
        }
    }
    Ok(())
}

/// Splits a request into the files and folders that are moved.
fn parts(paths: &Paths, from: &DataId, to: &str, spec: &App) -> anyhow::Result<Vec<Part>> {
    let root = root_of(paths, from)?;
    let shared = shared_paths(&spec.shared);
    let is_shared_folder_of_app = matches!(from.folder, DataFolder::Shared | DataFolder::Replaced(_));
    let mut parts: Vec<Part> = if !from.path.is_empty() {
        vec![(root.join(&from.path), if to.is_empty() { from.path.clone() } else { to.to_owned() })]
    } else if is_shared_folder_of_app {
        // An app may also reach any part of its shared folder through `$RECONCILER_SHARED`.
        let names: Vec<String> = files::names_in(&root)?;
        let is_side_file =
            |name: &String| names.iter().any(|main| main != name && is_covered(name, std::slice::from_ref(main)));
        names.iter().filter(|name| !is_side_file(name)).map(|name| (root.join(name), name.clone())).collect()
    } else {
        shared.iter().map(|path| (root.join(path), path.clone())).collect()
    };
    if matches!(from.folder, DataFolder::Release(_)) {
        let is_its_own = |source: &Path| {
            let path = source.strip_prefix(&root).unwrap_or(source);
            links::is_reached_without_links(&root, path)
                && links_into_shared(source, &root, &paths.shared(&from.app)).is_empty()
        };
        parts.retain(|(source, _)| is_its_own(source));
    }
    parts.retain(|(source, _)| exists(source));
    Ok(parts)
}

/// Returns the folder that an id's path starts from.
fn root_of(paths: &Paths, id: &DataId) -> anyhow::Result<PathBuf> {
    Ok(match &id.folder {
        DataFolder::Shared => paths.shared(&id.app),
        DataFolder::Rescued(number) => rescued_folder(paths, &id.app, *number),
        DataFolder::Replaced(time) => {
            let copies = jobs::backup::set_aside_copies(paths, &id.app)?;
            let copy = copies.into_iter().find(|copy| copy.time() == time);
            let folder = paths.app(&id.app).join(copy.as_ref().map_or("replaced-", |copy| &copy.name));
            let elsewhere = copy.iter().flat_map(|copy| &copy.folders).find(|other| **other != folder);
            if let Some(elsewhere) = elsewhere {
                bail!(
                    "a part of {id} is on another disk, in {}; stop the app, and move it by hand",
                    elsewhere.display()
                );
            }
            folder
        }
        DataFolder::Release(prefix) => {
            let releases = release::releases_of(paths, &id.app)?;
            let Some(release) = releases.keys().find(|release| release.starts_with(prefix)) else {
                bail!("{} has no release {prefix}; `reconciler data list` shows where its files are now", id.app);
            };
            let folder = paths.release(&id.app, release);
            folder.join(Baseline::of(&folder, None).as_ref().map_or(Path::new(""), Baseline::workdir))
        }
    })
}
