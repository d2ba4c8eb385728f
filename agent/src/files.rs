//! Small file operations that several modules share.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::Path;

use rustix::fs::{FlockOperation, flock};

/// Replaces a file so that readers, and a crash, see all of the old content or all of the new.
pub fn write_atomically(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    // Hidden, so that nothing that includes the whole folder reads it.
    let staged = path.with_file_name(format!(".{}.new", path.file_name().unwrap_or_default().display()));
    remove_tree(&staged)?;
    let mut file = File::options().write(true).create_new(true).mode(mode).open(&staged)?;
    file.write_all(content)?;
    file.sync_data()?;
    fs::rename(staged, path)
}

/// For a file that another user needs: it has this mode, and new folders are open, whatever the umask is.
pub fn install(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    let missing: Vec<_> = path.ancestors().skip(1).take_while(|folder| !folder.exists()).collect();
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    missing.iter().try_for_each(|folder| fs::set_permissions(folder, Permissions::from_mode(0o755)))?;
    write_atomically(path, content, mode).and_then(|()| fs::set_permissions(path, Permissions::from_mode(mode)))
}

/// Creates a folder, and those above it, closed to other users.
pub fn create_closed(folder: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o750).create(folder)
}

/// The names in a folder. One that does not exist has none.
pub fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    match fs::read_dir(folder) {
        Ok(entries) => {
            entries.filter_map(|entry| entry.map(|entry| entry.file_name().into_string().ok()).transpose()).collect()
        }
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}

/// Removes a file or folder if it exists, even where a build left folders read-only, as Go does.
pub fn remove_tree(path: &Path) -> io::Result<()> {
    let removed = match fs::symlink_metadata(path) {
        Ok(metadata) if metadata.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(error) => Err(error),
    };
    match removed {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            make_writable(path)?;
            fs::remove_dir_all(path)
        }
        other => other,
    }
}

fn make_writable(folder: &Path) -> io::Result<()> {
    fs::set_permissions(folder, Permissions::from_mode(0o700))?;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            make_writable(&entry.path())?;
        }
    }
    Ok(())
}

/// Locks a folder until the returned handle is closed, which the kernel does at any exit.
pub fn lock(folder: &Path, operation: FlockOperation) -> io::Result<File> {
    let handle = File::open(folder)?;
    rustix::io::retry_on_intr(|| flock(&handle, operation))?;
    Ok(handle)
}

pub fn free_space(path: &Path) -> Option<u64> {
    rustix::fs::statvfs(path).ok().map(|stats| stats.f_bavail.saturating_mul(stats.f_frsize))
}

/// A new folder in the temporary one, that only this user can enter.
pub fn scratch_folder(prefix: &str) -> io::Result<std::path::PathBuf> {
    let name: String = std::iter::repeat_with(fastrand::lowercase).take(6).collect();
    let folder = std::env::temp_dir().join(format!("{prefix}-{name}"));
    fs::DirBuilder::new().mode(0o700).create(&folder).map(|()| folder)
}

/// The copy appears whole or not at all.
pub fn copy_whole(from: &Path, to: &Path) -> io::Result<()> {
    let staged = to.with_added_extension("reconciler-copy");
    remove_tree(&staged)?;
    copy_tree(from, &staged).and_then(|()| fs::rename(&staged, to)).inspect_err(|_| _ = remove_tree(&staged))
}

/// Like [`copy_whole`], and the copy is on the disk before it appears, so that the original may be deleted.
pub fn copy_durably(from: &Path, to: &Path) -> io::Result<()> {
    let staged = to.with_added_extension("reconciler-copy");
    remove_tree(&staged)?;
    let copied = copy_tree(from, &staged).and_then(|()| sync_tree(&staged)).and_then(|()| fs::rename(&staged, to));
    copied.inspect_err(|_| _ = remove_tree(&staged))?;
    sync_parent(to)
}

/// Puts the creation, renaming or deletion of `path` on the disk.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    sync_folder(path.parent().unwrap_or(path))
}

/// Puts a folder's list of names on the disk. Some file systems of phones cannot do that, which is no failure.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    match File::open(folder)?.sync_all() {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
        result => result,
    }
}

fn sync_tree(path: &Path) -> io::Result<()> {
    let metadata = fs::symlink_metadata(path)?;
    if metadata.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| sync_tree(&entry?.path()))?;
        return sync_folder(path);
    }
    if metadata.is_symlink() { Ok(()) } else { File::open(path)?.sync_all() }
}

/// Keeps the modes, and the times by which build tools judge their caches. Android allows no hard links.
fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    let metadata = fs::symlink_metadata(from)?;
    if metadata.is_dir() {
        fs::create_dir(to)?;
        for entry in fs::read_dir(from)? {
            let name = entry?.file_name();
            copy_tree(&from.join(&name), &to.join(name))?;
        }
        // Renaming a folder takes the right to write to it.
        fs::set_permissions(to, Permissions::from_mode(metadata.permissions().mode() | 0o700))?;
    } else if metadata.is_symlink() {
        symlink(fs::read_link(from)?, to)?;
    } else if metadata.is_file() {
        fs::copy(from, to)?;
        File::open(to)?.set_modified(metadata.modified()?)?;
    }
    Ok(())
}
