//! Works out the steps that connect a release to the shared folder, at paths that its own spec does not share.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::baseline::Baseline;
use super::journal::Journal;
use super::links::{LinkNote, is_link_to, place_in};
use super::merging::{Steps, collides, is_shared_folder, last_change, with_side_files};
use super::tree::{self, exists, is_placeholder, is_real_folder};
use crate::model::{ExtraLinks, Target, is_covered, shared_paths, without_side_suffix};
use crate::paths::Paths;

/// One release of an app, with the app's shared folder.
pub struct Linker {
    workdir: PathBuf,
    shared: PathBuf,
    /// The paths that the release's own spec shares.
    own_paths: Vec<String>,
    baseline: Option<Baseline>,
}

/// Gives a release that has been built again the extra links that it had before.
pub fn link_again(paths: &Paths, target: &Target, note: &LinkNote) -> anyhow::Result<()> {
    if note.links.is_empty() {
        return Ok(());
    }
    let app = &target.spec.name;
    super::helper::with_work_folders(paths, app, None, |mut steps| {
        Linker::new(paths, target).link_all(&note.links, &mut steps)?;
        Journal { steps: steps.list, ..Journal::default() }.run_unrecorded(paths, app)
    })
}

impl Linker {
    pub fn new(paths: &Paths, target: &Target) -> Self {
        let release = paths.release(&target.spec.name, &target.release);
        Self {
            workdir: release.join(target.workdir()).components().collect(),
            shared: paths.shared(&target.spec.name),
            own_paths: shared_paths(&target.spec.shared),
            baseline: Baseline::of(&release, Some(target)),
        }
    }

    /// For the release that has served: its data at `path` goes into the shared folder, and a link takes its place.
    pub fn move_into_shared(&self, path: &str, steps: &mut Steps) -> anyhow::Result<()> {
        let own = place_in(&self.workdir, path)?;
        for folder in Path::new(path).ancestors().skip(1).map(|folder| self.shared.join(folder)) {
            ensure!(!exists(&folder) || is_shared_folder(&folder), "{} is not a folder", folder.display());
        }
        self.hand_in(Path::new(path), steps).with_context(|| format!("cannot share `{path}`"))?;
        steps.link(&own, &self.shared.join(path));
        Ok(())
    }

    /// For the release that is about to run: the shared folder has the data in use, so whatever is in the way gives way.
    pub fn link_all(&self, links: &ExtraLinks, steps: &mut Steps) -> anyhow::Result<()> {
        for path in &links.whole {
            self.link_whole(path, steps)?;
        }
        for path in &links.merged {
            if self.holds_own_path(path) {
                self.link_between(path, steps)?;
            } else if tree::has_files(&self.shared, path, &self.own_paths) && !self.is_behind_link(path) {
                // What git has there is a seed, and must not take the place of what the app has made of it.
                self.link_whole(path, steps)?;
            }
        }
        Ok(())
    }

    fn holds_own_path(&self, path: &str) -> bool {
        self.own_paths.iter().any(|inner| Path::new(inner).starts_with(path))
    }

    /// Returns whether the path, or a folder on the way to it, is a link in the release.
    fn is_behind_link(&self, path: &str) -> bool {
        self.workdir.join(path).ancestors().take_while(|above| *above != self.workdir).any(Path::is_symlink)
    }

    /// Adds the steps after which nothing is at this path of the release.
    fn hand_in(&self, path: &Path, steps: &mut Steps) -> anyhow::Result<()> {
        let own = self.workdir.join(path);
        let kept = self.shared.join(path);
        if !exists(&own) {
            return Ok(());
        }
        if is_link_to(&own, &kept) {
            steps.discard(&own);
        } else if fs::read_link(&own).is_ok_and(|target| target.is_relative()) {
            // A relative link would lead nowhere from the shared folder.
            if let Ok(real) = own.canonicalize()
                && let Ok(inner) = real.strip_prefix(&self.workdir)
                && self.has_written(&real)
            {
                bail!(
                    "`{}` is a link to `{}`, where the data is; share that path instead",
                    path.display(),
                    inner.display()
                );
            }
            steps.discard(&own);
        } else if self.holds_links(&own) {
            // A part of this folder was shared already, so the rest joins it.
            let names = tree::entries(&own)?;
            let is_side_file = |name: &PathBuf| {
                let main = own.join(without_side_suffix(&name.to_string_lossy()));
                main != own.join(name) && fs::symlink_metadata(main).is_ok_and(|found| found.is_file())
            };
            for name in names.iter().filter(|name| !is_side_file(name)) {
                self.hand_in(&path.join(name), steps)?;
            }
            steps.discard(&own);
        } else if !self.has_written(&own) && holds_data(&kept) {
            steps.discard(&own);
        } else if !collides(&own, &kept)? {
            steps.merge(&own, &kept)?;
        } else if last_change(&own) >= last_change(&kept) {
            steps.replace(&own, &kept, path)?;
        } else {
            steps.set_aside(&own, path);
        }
        Ok(())
    }

    fn link_whole(&self, path: &str, steps: &mut Steps) -> anyhow::Result<()> {
        let own = place_in(&self.workdir, path)?;
        let kept = self.shared.join(path);
        if is_link_to(&own, &kept) {
            return Ok(());
        }
        // Links into the shared folder would lead nowhere from among the rescued files.
        for link in self.links_below(&own) {
            steps.discard(&link);
        }
        if self.has_written(&own) {
            steps.set_aside(&own, Path::new(path));
        } else if exists(&own) {
            steps.discard(&own);
        }
        steps.link(&own, &kept);
        Ok(())
    }

    /// For a folder of which only a part is still shared: links the rest wherever git or the build has put nothing.
    fn link_between(&self, path: &str, steps: &mut Steps) -> anyhow::Result<()> {
        if !tree::has_files(&self.shared, path, &self.own_paths) || self.is_behind_link(path) {
            return Ok(());
        }
        let own = self.workdir.join(path);
        let kept = self.shared.join(path);
        if !self.holds_own_path(path) && !self.has_source(&own) {
            return self.link_whole(path, steps);
        }
        if !is_real_folder(&own) || !is_shared_folder(&kept) {
            return Ok(());
        }
        for name in tree::entries(&kept)? {
            let inner = Path::new(path).join(name).to_string_lossy().into_owned();
            let main = without_side_suffix(&inner);
            let is_side_file = main != inner && exists(&self.shared.join(main));
            if !is_side_file && !is_covered(&inner, &self.own_paths) {
                self.link_between(&inner, steps)?;
            }
        }
        Ok(())
    }

    fn is_untouched(&self, file: &Path, metadata: &fs::Metadata) -> bool {
        self.baseline.as_ref().is_some_and(|baseline| baseline.is_untouched(file, metadata))
    }

    /// Returns whether the app has written a file at or below `own`, or a side file of it.
    fn has_written(&self, own: &Path) -> bool {
        let mut is_written =
            |file: &Path, metadata: &fs::Metadata| metadata.is_file() && !self.is_untouched(file, metadata);
        with_side_files(own, own).iter().any(|(member, _)| tree::any_file(member, &mut is_written))
    }

    fn has_source(&self, own: &Path) -> bool {
        tree::any_file(own, &mut |file, metadata| !is_placeholder(file) && self.is_untouched(file, metadata))
    }

    fn holds_links(&self, own: &Path) -> bool {
        !self.links_below(own).is_empty()
    }

    /// Returns the links into the shared folder that are at or below a path of the release.
    fn links_below(&self, own: &Path) -> Vec<PathBuf> {
        links_into_shared(own, &self.workdir, &self.shared)
    }
}

/// Returns the links at or below `place`, a path in `workdir`, that lead to the same path in the shared folder.
pub fn links_into_shared(place: &Path, workdir: &Path, shared: &Path) -> Vec<PathBuf> {
    let mut links = Vec::new();
    tree::any_file(place, &mut |file, metadata| {
        if metadata.is_symlink() && file.strip_prefix(workdir).is_ok_and(|path| is_link_to(file, &shared.join(path))) {
            links.push(file.to_owned());
        }
        false
    });
    links
}

/// Returns whether a path of the shared folder is a file, or a folder with a file in it.
fn holds_data(kept: &Path) -> bool {
    if kept.is_dir() { tree::any_file(&kept.join("."), &mut |_, _| true) } else { exists(kept) }
}
