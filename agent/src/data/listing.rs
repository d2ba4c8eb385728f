//! Lists the data on a node, and deletes what no app uses.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use reconciler_spec::App;
use serde::Serialize;

use super::baseline::{Baseline, Written};
use super::links::LinkNote;
use super::{rescue, tree};
use crate::model::{DataFolder, DataId, Record, Target, outermost, shared_paths};
use crate::paths::Paths;
use crate::release::{self, Trash};
use crate::{files, jobs};

/// What the agent knows of the app, or job, that owns a folder in `apps`.
#[derive(Clone, Default)]
pub struct AppView {
    pub name: String,
    /// The spec that git has for it.
    pub wanted: Option<Arc<App>>,
    pub active: Option<Arc<Target>>,
    /// Its other kept deployments.
    pub earlier: Vec<Arc<Target>>,
    /// Git has a spec of this name, or the app is suspended and so outlives its spec.
    pub is_kept: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum DataKind {
    /// The shared folder of an app or a job.
    Shared,
    /// The shared folder of an app or a job whose spec is gone.
    Removed,
    /// Data in a shared folder, at a path that the app's spec no longer shares.
    LeftBehind,
    /// Files that the app has written into the release that serves.
    InLiveRelease,
    InOldRelease,
    Rescued,
    /// The shared folder as it was before a restore.
    Replaced,
}

/// One entry of `data list`.
pub struct Holding {
    pub id: DataId,
    pub kind: DataKind,
    pub folder: PathBuf,
    /// The files and folders that it consists of.
    pub members: Vec<PathBuf>,
}

impl AppView {
    pub fn new(name: &str, wanted: Option<Arc<App>>, record: Option<&Record>) -> Self {
        Self {
            name: name.to_owned(),
            is_kept: wanted.is_some() || record.is_some_and(|record| record.suspended),
            wanted,
            active: record.and_then(Record::active_target).cloned(),
            earlier: record.iter().flat_map(|record| record.targets()).cloned().collect(),
        }
    }

    /// The spec by which its data is judged: git's, or else the one that runs.
    pub fn spec(&self) -> Option<&Arc<App>> {
        self.wanted.as_ref().or(self.active.as_ref().map(|active| &active.spec))
    }

    pub fn target_of(&self, release: &str) -> Option<&Target> {
        self.earlier.iter().rfind(|target| target.release == release).map(AsRef::as_ref)
    }

    pub fn discard(&self) -> Option<&[String]> {
        self.spec().map(|spec| spec.shared.discard.as_slice())
    }

    pub(super) fn is_live(&self, release: &str) -> bool {
        self.active.as_ref().is_some_and(|active| active.release == release)
    }

    /// Finds what the app has written into one of its releases, and that release's working folder.
    pub(super) fn written_in(&self, paths: &Paths, release: &str) -> io::Result<(Written, PathBuf)> {
        match Baseline::of(&paths.release(&self.name, release), self.target_of(release)) {
            Some(baseline) => Ok((baseline.find_written(self.discard())?, baseline.workdir().to_owned())),
            None => Ok(Default::default()),
        }
    }
}

impl DataKind {
    pub fn is_in_use(self) -> bool {
        matches!(self, Self::Shared | Self::InLiveRelease)
    }
}

impl Holding {
    /// Returns the number of its files, and their bytes. A link to a folder on another disk counts as that folder.
    pub fn measure(&self) -> (u64, u64) {
        let sizes = self.members.iter().map(|member| match member.is_dir() {
            true => tree::measure(&member.join(".")),
            false => tree::measure(member),
        });
        sizes.fold((0, 0), |(count, bytes), (more, more_bytes)| (count + more, bytes + more_bytes))
    }

    /// Names its first few members.
    pub fn summary(&self) -> String {
        let shown = |member: &PathBuf| member.strip_prefix(&self.folder).unwrap_or(member).display().to_string();
        name_a_few(self.members.iter().map(shown))
    }
}

pub(super) fn name_a_few(mut names: impl ExactSizeIterator<Item = String>) -> String {
    let first: Vec<String> = names.by_ref().take(3).map(|name| name.replace(char::is_control, "?")).collect();
    match names.len() {
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}

/// Returns the names of the apps and jobs that have a folder on this node.
pub fn apps_with_folders(paths: &Paths) -> io::Result<Vec<String>> {
    let mut names = files::names_in(&paths.apps())?;
    names.sort();
    Ok(names)
}

/// Lists all of an app's data. What holds no file is left out.
pub fn holdings(paths: &Paths, app: &AppView) -> io::Result<Vec<Holding>> {
    let mut all = holdings_outside_live_release(paths, app)?;
    if let Some(active) = &app.active {
        all.extend(in_release(paths, app, &active.release)?);
    }
    Ok(all)
}

pub(super) fn holdings_outside_live_release(paths: &Paths, app: &AppView) -> io::Result<Vec<Holding>> {
    let name = app.name.as_str();
    let shared = paths.shared(name);
    let mut all = Vec::new();
    let kind = if app.is_kept { DataKind::Shared } else { DataKind::Removed };
    all.extend(whole_folder(DataId::new(name, DataFolder::Shared), kind, &shared)?);
    if app.is_kept {
        all.extend(left_behind(paths, app));
        // Earlier versions rescued files into the shared folder.
        for path in files::names_in(&shared)?.iter().filter(|path| is_early_rescue(path)) {
            all.extend(whole_folder(DataId::in_shared(name, path), DataKind::Rescued, &shared.join(path))?);
        }
    }
    for release in release::releases_of(paths, name)?.keys().filter(|release| !app.is_live(release)) {
        all.extend(in_release(paths, app, release)?);
    }
    for number in rescue::numbers(paths, name)? {
        let id = DataId::new(name, DataFolder::Rescued(number));
        all.extend(whole_folder(id, DataKind::Rescued, &rescue::rescued_folder(paths, name, number))?);
    }
    for copy in jobs::backup::set_aside_copies(paths, name).map_err(io::Error::other)? {
        let id = DataId::new(name, DataFolder::Replaced(copy.time().to_owned()));
        let folder = paths.app(name).join(&copy.name);
        let mut members: Vec<PathBuf> = tree::entries(&folder)?.iter().map(|entry| folder.join(entry)).collect();
        members.extend(copy.folders.into_iter().filter(|other| *other != folder));
        all.push(Holding { id, kind: DataKind::Replaced, folder, members });
    }
    Ok(all)
}

fn is_early_rescue(name: &str) -> bool {
    name.strip_prefix("rescued-").is_some_and(crate::model::is_digest)
}

fn whole_folder(id: DataId, kind: DataKind, folder: &Path) -> io::Result<Option<Holding>> {
    let members: Vec<PathBuf> = tree::entries(folder)?.iter().map(|name| folder.join(name)).collect();
    let has_files = members.iter().any(|member| tree::any_file(member, &mut |file, _| !tree::is_placeholder(file)));
    Ok(has_files.then(|| Holding { id, kind, folder: folder.to_owned(), members }))
}

/// Finds the data at paths that the live release has had linked, and that git's spec does not share.
pub(super) fn left_behind(paths: &Paths, app: &AppView) -> Vec<Holding> {
    let (Some(active), Some(spec)) = (&app.active, app.spec()) else { return Vec::new() };
    let shared = paths.shared(&app.name);
    let extra = LinkNote::of(&paths.release(&app.name, &active.release)).paths();
    let still_shared = shared_paths(&spec.shared);
    let mut found = Vec::new();
    for path in outermost([shared_paths(&active.spec.shared), extra].concat()) {
        let unused = tree::uncovered(&shared, &path, &still_shared);
        if !unused.is_empty() {
            let members = unused.iter().map(|unused| shared.join(unused)).collect();
            let id = DataId::in_shared(&app.name, &path);
            found.push(Holding { id, kind: DataKind::LeftBehind, folder: shared.clone(), members });
        }
    }
    found
}

fn in_release(paths: &Paths, app: &AppView, release: &str) -> io::Result<Option<Holding>> {
    let (written, workdir) = app.written_in(paths, release)?;
    if written.files.is_empty() {
        return Ok(None);
    }
    let root = paths.release(&app.name, release);
    Ok(Some(Holding {
        id: DataId::in_release(&app.name, release),
        kind: if app.is_live(release) { DataKind::InLiveRelease } else { DataKind::InOldRelease },
        members: written.files.keys().map(|file| root.join(file)).collect(),
        folder: root.join(workdir).components().collect(),
    }))
}

/// Deletes data that no process has a link to. An old release goes whole, and is built again if a rollback needs it.
pub fn remove(paths: &Paths, trash: &Trash, holding: &Holding) -> anyhow::Result<()> {
    let app = &holding.id.app;
    match &holding.id.folder {
        DataFolder::Release(prefix) => remove_release(paths, trash, app, prefix)?,
        DataFolder::Replaced(_) => {
            // The folder in the state folder is deleted in the background, and any on other disks at once.
            let name = holding.folder.file_name().unwrap_or_default().to_string_lossy();
            jobs::backup::remove_set_aside(paths, app, &name, |folder| match folder == holding.folder {
                true => trash.discard(folder),
                false => files::remove_tree(folder),
            })?;
        }
        DataFolder::Shared | DataFolder::Rescued(_) => trash.discard(&holding.folder)?,
    }
    if holding.kind == DataKind::Removed {
        jobs::backup::forget_snapshots(paths, app)?;
    }
    Ok(())
}

fn remove_release(paths: &Paths, trash: &Trash, app: &str, prefix: &str) -> io::Result<()> {
    for release in release::releases_of(paths, app)?.keys().filter(|release| release.starts_with(prefix)) {
        let folder = paths.release(app, release);
        release::withdraw(&folder)?;
        trash.discard(&folder)?;
    }
    Ok(())
}
