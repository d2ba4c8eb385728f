//! The links from a release into the app's shared folder, and the notes beside the release that list them.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::symlink;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, ensure};
use reconciler_spec::Shared;
use serde::{Deserialize, Serialize};

use super::tree;
use crate::files::{self, copy_whole};
use crate::model::{ExtraLinks, Links, Target, is_covered, outermost, shared_paths};
use crate::paths::Paths;

/// Lists the links of the release's own spec, from the release's root.
const OWN_NOTE: &str = "links";
const EXTRA_NOTE: &str = "extra-links";
const WRONG_KIND: &str = "folders go under `dirs`, and files under `files`";

/// The links that a release got from other deployments of its app.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LinkNote {
    /// From the release's root.
    pub workdir: PathBuf,
    pub links: ExtraLinks,
}

impl LinkNote {
    pub fn of(release: &Path) -> Self {
        let text = fs::read(release.with_added_extension(EXTRA_NOTE)).unwrap_or_default();
        serde_json::from_slice(&text).unwrap_or_default()
    }

    pub fn write(&self, release: &Path) -> io::Result<()> {
        let note = release.with_added_extension(EXTRA_NOTE);
        if self.links.is_empty() {
            return files::remove_tree(&note);
        }
        files::write_atomically(&note, &serde_json::to_vec(self)?, 0o640)?;
        files::sync_parent(&note)
    }

    /// Adds these links to those that the release's note has.
    pub fn add_to(&self, release: &Path) -> io::Result<()> {
        let earlier = Self::of(release).links;
        let whole = outermost([earlier.whole, self.links.whole.clone()].concat());
        let mut merged = outermost([earlier.merged, self.links.merged.clone()].concat());
        merged.retain(|path| !is_covered(path, &whole));
        Self { workdir: self.workdir.clone(), links: ExtraLinks { whole, merged } }.write(release)
    }

    pub fn paths(&self) -> Vec<String> {
        outermost([self.links.whole.clone(), self.links.merged.clone()].concat())
    }
}

/// Looks at how a target's release is connected to the shared folder.
pub fn links_of(paths: &Paths, target: &Target) -> Links {
    let release = paths.release(&target.spec.name, &target.release);
    let workdir = release.join(target.workdir());
    let ExtraLinks { whole, merged } = LinkNote::of(&release).links;
    let mut links = Links::default();
    links.linked.extend(merged.iter().filter(|path| workdir.join(path).is_symlink()).cloned());
    for path in outermost([shared_paths(&target.spec.shared), whole].concat()) {
        match fs::symlink_metadata(workdir.join(&path)) {
            _ if is_covered(&path, &links.linked) => {}
            Ok(found) if found.is_symlink() => links.linked.push(path),
            Ok(_) => links.replaced.push(path),
            Err(_) => links.merged.push(path),
        }
    }
    links.merged.extend(merged);
    links
}

/// Links the paths that a new release's spec shares. What git or the build has put there seeds a path that has no
/// data yet, neither in the shared folder nor in the release that serves, and is otherwise deleted.
pub fn link_shared(shared: &Shared, data: &Path, workdir: &Path, live_workdir: Option<&Path>) -> anyhow::Result<()> {
    for path in shared.dirs.iter().chain(&shared.files) {
        let link = || {
            let kept = data.join(path);
            let own = place_in(workdir, path)?;
            fs::create_dir_all(kept.parent().unwrap_or(data))?;
            let in_use = live_workdir.and_then(|live| fs::metadata(live.join(path)).ok());
            let has_data = tree::exists(&kept) || in_use.is_some();
            let is_folder = shared.dirs.contains(path);
            if is_folder {
                ensure!(in_use.is_none_or(|in_use| in_use.is_dir()), WRONG_KIND);
            }
            if let Ok(seed) = fs::symlink_metadata(&own)
                && !seed.is_symlink()
                && !has_data
            {
                ensure!(seed.is_dir() == is_folder, WRONG_KIND);
                // The shared folder may be on another disk.
                fs::rename(&own, &kept).or_else(|_| copy_whole(&own, &kept))?;
            }
            files::remove_tree(&own)?;
            anyhow::Ok(make_link(&own, &kept)?)
        };
        link().with_context(|| format!("shared: cannot link `{path}`"))?;
    }
    create_shared_dirs(shared, data).context("shared: cannot create a folder")
}

/// The link is relative, so that a state folder that is moved or copied keeps to its own data.
pub fn make_link(link: &Path, target: &Path) -> io::Result<()> {
    symlink(relative_to(link, target)?, link)
}

fn relative_to(link: &Path, target: &Path) -> io::Result<PathBuf> {
    let folder = link.parent().unwrap_or(link).canonicalize()?;
    let common = folder.ancestors().enumerate().find_map(|(up, above)| Some((up, target.strip_prefix(above).ok()?)));
    Ok(common.map_or(target.to_owned(), |(up, rest)| std::iter::repeat_n("..", up).collect::<PathBuf>().join(rest)))
}

/// Returns whether `link` is one that [`make_link`] has made to `target`.
pub fn is_link_to(link: &Path, target: &Path) -> bool {
    fs::read_link(link).is_ok_and(|found| relative_to(link, target).is_ok_and(|expected| found == expected))
}

/// Returns the absolute path that a link names, without following any other.
pub fn target_of(link: &Path) -> Option<PathBuf> {
    let mut target = link.parent()?.to_owned();
    for component in fs::read_link(link).ok()?.components() {
        match component {
            Component::ParentDir => _ = target.pop(),
            other => target.push(other),
        }
    }
    Some(target)
}

/// Notes beside a release where its links are, as its spec may be gone by the time that it is deleted.
pub fn note_links(shared: &Shared, release: &Path, workdir: &Path) -> io::Result<()> {
    let links: Vec<_> = shared.dirs.iter().chain(&shared.files).map(|path| workdir.join(path)).collect();
    if links.is_empty() {
        return Ok(());
    }
    fs::write(release.with_added_extension(OWN_NOTE), serde_json::to_vec(&links)?)
}

/// Returns the links of a release's own spec, from the release's root.
pub fn own_links(release: &Path) -> Vec<PathBuf> {
    let text = fs::read(release.with_added_extension(OWN_NOTE)).unwrap_or_default();
    serde_json::from_slice(&text).unwrap_or_default()
}

/// Returns whether every folder between `root` and `root/path` is a real one.
pub fn is_reached_without_links(root: &Path, path: &Path) -> bool {
    let mut folders = path.ancestors().skip(1).filter(|folder| !folder.as_os_str().is_empty());
    folders.all(|folder| tree::is_real_folder(&root.join(folder)))
}

pub fn create_shared_dirs(shared: &Shared, data: &Path) -> io::Result<()> {
    shared.dirs.iter().try_for_each(|dir| fs::create_dir_all(data.join(dir)))
}

/// Creates the folders above `path`. A link among them could lead out of the release.
pub fn place_in(workdir: &Path, path: &str) -> anyhow::Result<PathBuf> {
    let mut place = workdir.to_owned();
    for segment in Path::new(path).parent().into_iter().flatten() {
        place.push(segment);
        match fs::symlink_metadata(&place) {
            Err(error) if error.kind() == ErrorKind::NotFound => fs::create_dir(&place)?,
            found => ensure!(found?.is_dir(), "`{}` on the way to `{path}` is a link or a file", segment.display()),
        }
    }
    Ok(workdir.join(path))
}
