//! Deletes large folders without keeping the loop waiting.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::files;
use crate::model::is_digest;
use crate::paths::Paths;

pub struct Trash {
    folder: PathBuf,
}

impl Trash {
    /// Also finishes what an earlier agent left half deleted.
    pub fn open(paths: &Paths) -> Self {
        let trash = Self { folder: paths.trash() };
        trash.empty();
        trash
    }

    /// Tries again to delete whatever is still there.
    pub fn empty(&self) {
        for name in files::names_in(&self.folder).unwrap_or_default().into_iter().filter(|name| is_digest(name)) {
            delete_later(self.folder.join(name));
        }
    }

    /// The path is free again when this returns.
    pub fn discard(&self, path: &Path) -> io::Result<()> {
        let aside = self.folder.join(format!("{:016x}", fastrand::u64(..)));
        match fs::create_dir_all(&self.folder).and_then(|()| fs::rename(path, &aside)) {
            Ok(()) => delete_later(aside),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            // On a full disk even a rename can fail, and deleting is what makes room.
            Err(_) => files::remove_tree(path)?,
        }
        Ok(())
    }
}

fn delete_later(path: PathBuf) {
    tokio::task::spawn_blocking(move || {
        if let Err(error) = files::remove_tree(&path) {
            tracing::warn!(path = %path.display(), %error, "cannot delete");
        }
    });
}
