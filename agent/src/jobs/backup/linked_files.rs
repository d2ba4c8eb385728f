//! Files that the shared folder only links to. restic cannot follow such a link, so a snapshot has a copy beside it.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::layout::{Kind, Layout};
use crate::files;
use crate::model::{human_size, side_files};

/// In the shared folder while a backup runs, and in the snapshot. Each copy is at its link's path within it.
pub const COPIES: &str = ".reconciler-linked";

/// Returns the path, and those of the files that SQLite would keep beside it. They belong together.
pub fn with_journals(file: &Path) -> [PathBuf; 4] {
    let [log, index, journal] = side_files(file);
    [file.to_owned(), log, index, journal]
}

pub fn copy_in(layout: &Layout) -> anyhow::Result<()> {
    let copies = layout.root.join(COPIES);
    files::remove_tree(&copies).with_context(|| format!("cannot clear {}", copies.display()))?;
    for link in layout.included(Kind::LinkedFile) {
        let copy = || {
            let size = fs::metadata(&link.real)?.len();
            // The app must be left with room to write.
            let fits = files::free_space(&layout.root).is_none_or(|free| size <= free / 2);
            ensure!(fits, "the shared folder has no room for a copy of {}", human_size(size));
            for (from, to) in with_journals(&link.real).iter().zip(with_journals(&copies.join(&link.path))) {
                if from.is_file() {
                    files::create_closed(to.parent().unwrap_or(&copies))?;
                    fs::copy(from, &to)?;
                }
            }
            Ok(())
        };
        copy().with_context(|| {
            format!(
                "cannot back up {}, which `{}` links to; link its folder instead, or add it to `backup.exclude`",
                link.real.display(),
                link.path.display()
            )
        })?;
    }
    Ok(())
}

/// Returns the paths of the copies in a downloaded snapshot, from the folder that holds them.
pub fn list(copies: &Path) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    let mut pending = Vec::from_iter(copies.is_dir().then(PathBuf::new));
    while let Some(folder) = pending.pop() {
        for entry in fs::read_dir(copies.join(&folder))? {
            let entry = entry?;
            let list = if entry.file_type()?.is_dir() { &mut pending } else { &mut found };
            list.push(folder.join(entry.file_name()));
        }
    }
    Ok(found)
}

/// Moves a downloaded file, to another disk if need be. It takes the place of a link that is there.
pub fn relocate(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to.parent().unwrap_or(to))?;
    files::remove_tree(to)?;
    if fs::rename(from, to).is_err() {
        fs::copy(from, to)?;
        fs::remove_file(from)?;
    }
    Ok(())
}
