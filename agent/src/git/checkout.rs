//! Writes a git tree into an empty folder, byte for byte.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::Path;

use anyhow::{Context, bail};
use git2::{FileMode, ObjectType, Oid, Repository};
use rustix::fs::FlockOperation;

use super::cache;

const LFS_POINTER: &[u8] = b"version https://git-lfs.github.com/spec/";

pub fn check_out(cache: &Path, tree: &str, folder: &Path) -> anyhow::Result<()> {
    // A cache that cannot be locked cannot be read either, which is reported below.
    let _lock = cache::lock_objects(cache, FlockOperation::LockShared);
    let write = || {
        let (repo, modules) = (Repository::open_bare(cache)?, cache::modules(cache));
        for name in crate::files::names_in(&modules)? {
            cache::borrow_objects(&repo, &modules.join(name))?;
        }
        write_tree(&repo, Oid::from_str(tree)?, folder, Path::new(""))
    };
    write().map_err(|error| match error.downcast::<git2::Error>() {
        Ok(error) => {
            cache::note_damage(cache, error.message());
            anyhow::anyhow!("cannot read the git cache: {}", error.message())
        }
        Err(error) => error,
    })
}

/// Everything is created anew and never opened, so no link in the tree can lead a write outside.
fn write_tree(repo: &Repository, tree: Oid, root: &Path, folder: &Path) -> anyhow::Result<()> {
    for entry in &repo.find_tree(tree)? {
        let name = entry.name_bytes();
        let shown = folder.join(OsStr::from_bytes(name));
        if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.eq_ignore_ascii_case(b".git") {
            bail!("the repo holds the path {}, which is not safe to write", shown.display());
        }
        let path = root.join(&shown);
        let cannot_write = || format!("cannot write {}", shown.display());
        match entry.kind() {
            Some(ObjectType::Tree) => {
                fs::create_dir(&path).with_context(cannot_write)?;
                write_tree(repo, entry.id(), root, &shown)?;
            }
            Some(ObjectType::Blob) => {
                let blob = repo.find_blob(entry.id())?;
                if blob.size() < 1024 && blob.content().starts_with(LFS_POINTER) {
                    bail!(
                        "{} is stored in Git LFS, which is not fetched; commit the file itself, or leave it out with source.path",
                        shown.display()
                    );
                }
                write_blob(&path, entry.filemode(), blob.content()).with_context(cannot_write)?;
            }
            _ => bail!("{} is a submodule that .gitmodules does not name", shown.display()),
        }
    }
    Ok(())
}

fn write_blob(path: &Path, mode: i32, content: &[u8]) -> std::io::Result<()> {
    if mode == i32::from(FileMode::Link) {
        return symlink(OsStr::from_bytes(content), path);
    }
    let permissions = if mode == i32::from(FileMode::BlobExecutable) { 0o755 } else { 0o644 };
    File::options().write(true).create_new(true).mode(permissions).open(path)?.write_all(content)
}
