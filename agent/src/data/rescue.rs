//! Moves what an app has written out of a release that is about to be deleted.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};

use super::baseline::Baseline;
use super::journal::move_once;
use super::tree;
use crate::files;
use crate::model::{DataFolder, DataId, Target};
use crate::paths::Paths;
use crate::platform::{self, Account};

/// Where files from outside the working folder go, in a release that holds more of its repo.
const OUTSIDE: &str = "outside-the-working-folder";

/// Moves the files that the app has written into a new folder of rescued files, and returns its id.
///
/// `target` is a deployment of that release, and `discard` is from the app's present spec, where those are known.
pub fn rescue_written(
    paths: &Paths,
    app: &str,
    release: &str,
    target: Option<&Target>,
    discard: Option<&[String]>,
) -> io::Result<Option<DataId>> {
    let folder = paths.release(app, release);
    // A rescue that is interrupted goes on in the same folder, so that a database stays with its side files.
    let staged = paths.rescued(app).join(format!("from-{release}"));
    let owner = Account::owner_of(&folder);
    if let Some(baseline) = Baseline::of(&folder, target) {
        let written = baseline.find_written(discard)?;
        if !written.files.is_empty() {
            create_for(&staged, owner.as_ref())?;
        }
        platform::with_rights_of(owner.as_ref(), || {
            for file in written.files.keys() {
                let name = file.strip_prefix(baseline.workdir()).map_or(Path::new(OUTSIDE).join(file), Path::to_owned);
                let mut kept = staged.join(name);
                // The release may have run again since an interrupted rescue, and the app have written the file anew.
                while tree::exists(&kept) {
                    kept.add_extension("newer");
                }
                move_once(&folder.join(file), &kept)?;
            }
            io::Result::Ok(())
        })?;
    }
    if !tree::exists(&staged) {
        return Ok(None);
    }
    let number = next_number(paths, app)?;
    let numbered = rescued_folder(paths, app, number);
    fs::rename(&staged, &numbered)?;
    files::sync_parent(&numbered)?;
    Ok(Some(DataId::new(app, DataFolder::Rescued(number))))
}

pub fn rescued_folder(paths: &Paths, app: &str, number: u32) -> PathBuf {
    paths.rescued(app).join(number.to_string())
}

/// Returns the numbers of an app's folders of rescued files, in order.
pub fn numbers(paths: &Paths, app: &str) -> io::Result<Vec<u32>> {
    let mut numbers: Vec<u32> =
        files::names_in(&paths.rescued(app))?.iter().filter_map(|name| name.parse().ok()).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

pub fn next_number(paths: &Paths, app: &str) -> io::Result<u32> {
    Ok(numbers(paths, app)?.last().map_or(1, |last| last.saturating_add(1)))
}

/// Creates a folder that this user can reach and write to, and that other users cannot read.
pub fn create_for(folder: &Path, account: Option<&Account>) -> io::Result<()> {
    let parent = folder.parent().unwrap_or(folder);
    let is_parent_new = !parent.exists();
    files::create_closed(folder)?;
    if is_parent_new {
        fs::set_permissions(parent, Permissions::from_mode(0o751))?;
    }
    match account {
        Some(account) => chown(folder, Some(account.uid), Some(account.gid)),
        None => Ok(()),
    }
}
