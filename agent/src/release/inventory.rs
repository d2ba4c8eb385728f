//! Which releases are on disk, and which of those are complete.
//!
//! A release is built in the folder that it is served from, so a mark beside the folder says that
//! it is complete. Waiting for the disk would delay every deploy. The mark therefore holds for one
//! boot at first, and for good once the files have been flushed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::files;
use crate::model::{ReleaseId, is_digest};
use crate::paths::Paths;
use crate::platform::boot_id;

const DURABLE: &str = "complete";
const COARSEST_FILE_TIME: Duration = Duration::from_secs(2);

fn mark(folder: &Path, kind: &str) -> PathBuf {
    folder.with_added_extension(kind)
}

fn for_this_boot() -> String {
    format!("complete-in-{}", boot_id())
}

/// The mark is a link to `needed`, a folder of the release, so it stops counting when that is gone.
pub fn mark_complete(folder: &Path, needed: &Path) -> io::Result<()> {
    let release = Path::new(folder.file_name().unwrap_or_default());
    std::os::unix::fs::symlink(release.join(needed), mark(folder, &for_this_boot()))
}

/// Has a release count as incomplete, so that it is built again. The notes beside it stay.
pub fn unmark(folder: &Path) -> io::Result<()> {
    [&for_this_boot(), DURABLE].iter().try_for_each(|kind| files::remove_tree(&mark(folder, kind)))
}

/// Removes the marks and the notes of a release, which must come before anything in its folder is touched.
pub fn withdraw(folder: &Path) -> io::Result<()> {
    unmark(folder)?;
    let (Some(parent), Some(release)) = (folder.parent(), folder.file_name()) else { return Ok(()) };
    let is_mark = |name: &String| name.split_once('.').is_some_and(|(marked, _)| release == marked);
    files::names_in(parent)?.into_iter().filter(is_mark).try_for_each(|name| files::remove_tree(&parent.join(name)))
}

pub fn releases_of(paths: &Paths, app: &str) -> io::Result<BTreeMap<ReleaseId, bool>> {
    Ok(judge(paths, app, &listed(paths, app)?))
}

fn listed(paths: &Paths, app: &str) -> io::Result<Vec<ReleaseId>> {
    let names = files::names_in(&paths.releases(app))?;
    let releases: BTreeSet<_> =
        names.iter().filter_map(|name| name.split('.').next()).filter(|name| is_digest(name)).collect();
    Ok(releases.into_iter().map(str::to_owned).collect())
}

fn judge(paths: &Paths, app: &str, releases: &[ReleaseId]) -> BTreeMap<ReleaseId, bool> {
    // In the order in which one becomes the other, so that a rename cannot hide both.
    let kinds = [&for_this_boot(), DURABLE];
    let complete = |folder: PathBuf| kinds.iter().any(|kind| mark(&folder, kind).is_dir());
    releases.iter().map(|release| (release.clone(), complete(paths.release(app, release)))).collect()
}

/// Lists an app's releases again only when their folder has changed. Where memory is short the kernel soon forgets a
/// folder's contents, and each survey of an idle node would wait for the disk once for every app.
#[derive(Default)]
pub struct Inventory {
    listings: BTreeMap<String, (Stamp, Vec<ReleaseId>)>,
}

/// A folder's inode and the time of its last change.
type Stamp = (u64, SystemTime);

impl Inventory {
    pub fn survey(&mut self, paths: &Paths) -> io::Result<BTreeMap<String, BTreeMap<ReleaseId, bool>>> {
        let (mut earlier, mut all) = (std::mem::take(&mut self.listings), BTreeMap::new());
        for app in files::names_in(&paths.apps())? {
            let stamp = settled_stamp(&paths.releases(&app));
            let kept = earlier.remove(&app).filter(|(then, _)| Some(*then) == stamp);
            let releases = kept.map_or_else(|| listed(paths, &app), |(_, releases)| Ok(releases))?;
            all.extend((!releases.is_empty()).then(|| (app.clone(), judge(paths, &app, &releases))));
            self.listings.extend(stamp.map(|stamp| (app, (stamp, releases))));
        }
        Ok(all)
    }
}

/// `None` while another change could still get the same time.
fn settled_stamp(folder: &Path) -> Option<Stamp> {
    let metadata = fs::metadata(folder).ok()?;
    let changed = metadata.modified().ok()?;
    (changed.elapsed().ok()? > COARSEST_FILE_TIME).then_some((metadata.ino(), changed))
}

/// Flushes the releases that were completed in this boot, so that they count after the next.
pub fn make_durable(paths: &Paths) -> io::Result<()> {
    let suffix = format!(".{}", for_this_boot());
    let mut marks = Vec::new();
    for app in files::names_in(&paths.apps())? {
        let names = files::names_in(&paths.releases(&app))?;
        marks.extend(
            names.iter().filter_map(|name| name.strip_suffix(&suffix)).map(|release| paths.release(&app, release)),
        );
    }
    if marks.is_empty() {
        return Ok(());
    }
    crate::platform::flush_file_system(&File::open(paths.apps())?)?;
    for folder in marks.iter().filter(|folder| mark(folder, &for_this_boot()).exists()) {
        fs::rename(mark(folder, &for_this_boot()), mark(folder, DURABLE))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::digest;

    #[test]
    fn a_kept_listing_hides_neither_a_new_release_nor_a_damaged_one() {
        let state = tempfile::tempdir().unwrap();
        let (paths, mut inventory) = (Paths::new(state.path().to_owned()), Inventory::default());
        let [old, new] = [1, 2].map(|number| digest(&number.into()));
        let served = paths.release("a", &old).join("dist");
        fs::create_dir_all(&served).unwrap();
        mark_complete(&paths.release("a", &old), Path::new("dist")).unwrap();
        File::open(paths.releases("a")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        assert_eq!(inventory.survey(&paths).unwrap()["a"], [(old.clone(), true)].into());
        assert_eq!(inventory.listings.len(), 1);

        fs::remove_dir(served).unwrap();
        assert_eq!(inventory.survey(&paths).unwrap()["a"], [(old.clone(), false)].into());
        fs::create_dir(paths.release("a", &new)).unwrap();
        assert_eq!(inventory.survey(&paths).unwrap()["a"], [(old, false), (new, false)].into());
    }
}
