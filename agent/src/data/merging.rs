//! Works out the steps that put some data at a path of the shared folder, whatever is there already.
//!
//! Two folders are merged only if no file is in both. Otherwise one of them is set aside whole, because a mix of two
//! databases' files would be neither.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::journal::{Step, relative};
use super::tree::{self, exists, is_placeholder, is_real_folder};
use crate::model::side_files;
use crate::paths::Paths;

/// A list of steps in the making. Its methods take absolute paths, and change nothing on the disk.
pub struct Steps<'a> {
    paths: &'a Paths,
    scratch: PathBuf,
    /// The folder that gets what must not be lost.
    rescued: PathBuf,
    pub list: Vec<Step>,
}

impl<'a> Steps<'a> {
    pub fn new(paths: &'a Paths, app: &str, rescued: PathBuf) -> Self {
        Self { paths, scratch: paths.move_scratch(app), rescued, list: Vec::new() }
    }

    pub fn rename(&mut self, from: &Path, to: &Path) {
        self.list.push(Step::Move { from: relative(self.paths, from), to: relative(self.paths, to) });
    }

    pub fn link(&mut self, link: &Path, target: &Path) {
        self.list.push(Step::Link { link: relative(self.paths, link), target: relative(self.paths, target) });
    }

    /// Takes something out of the way that is not data. It is deleted once all steps are done.
    pub fn discard(&mut self, path: &Path) {
        self.rename(path, &self.scratch.join(self.list.len().to_string()));
    }

    /// Moves a file with its side files, or a folder, to the path `name` of the rescued files.
    pub fn set_aside(&mut self, path: &Path, name: &Path) {
        for (from, to) in with_side_files(path, &self.rescued.join(name)) {
            self.rename(&from, &to);
        }
    }

    /// Sets aside what is at `kept`, the path `name` of the shared folder. A folder itself stays where it is, as it may
    /// be a link to another disk.
    pub fn set_aside_shared(&mut self, kept: &Path, name: &Path) -> io::Result<()> {
        if !is_shared_folder(kept) {
            self.set_aside(kept, name);
            return Ok(());
        }
        for entry in tree::entries(kept)? {
            self.rename(&kept.join(&entry), &self.rescued.join(name).join(&entry));
        }
        Ok(())
    }

    /// Puts `source` in the place of what is at `kept`, which is set aside under `name`.
    pub fn replace(&mut self, source: &Path, kept: &Path, name: &Path) -> io::Result<()> {
        if is_real_folder(source) && is_shared_folder(kept) {
            self.set_aside_shared(kept, name)?;
            for entry in tree::entries(source)? {
                self.rename(&source.join(&entry), &kept.join(&entry));
            }
            self.discard(source);
        } else {
            self.set_aside(kept, name);
            for (from, to) in with_side_files(source, kept) {
                self.rename(&from, &to);
            }
        }
        Ok(())
    }

    /// Moves `source` to `kept`, or into it. No file may be in both: see [`collides`].
    pub fn merge(&mut self, source: &Path, kept: &Path) -> io::Result<()> {
        if !exists(kept) {
            for (from, to) in with_side_files(source, kept) {
                self.rename(&from, &to);
            }
        } else if is_real_folder(source) && is_plain_empty_folder(kept) {
            let (from, to) = (relative(self.paths, source), relative(self.paths, kept));
            self.list.push(Step::MoveOntoEmpty { from, to });
        } else {
            for entry in tree::entries(source)? {
                if exists(&kept.join(&entry)) {
                    self.merge(&source.join(&entry), &kept.join(&entry))?;
                } else {
                    self.rename(&source.join(&entry), &kept.join(&entry));
                }
            }
            self.discard(source);
        }
        Ok(())
    }
}

/// Returns whether moving `source` to `kept` would put a file in the place of another, or beside another's side files.
pub fn collides(source: &Path, kept: &Path) -> io::Result<bool> {
    if !is_real_folder(source) {
        return Ok(!is_placeholder(source) && !with_side_files(kept, kept).is_empty());
    }
    if !is_shared_folder(kept) {
        return Ok(exists(kept));
    }
    for entry in tree::entries(source)? {
        if collides(&source.join(&entry), &kept.join(&entry))? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Returns when a file at or below `path`, or a side file of it, was last changed.
pub fn last_change(path: &Path) -> Option<SystemTime> {
    let mut latest = None;
    for (member, _) in with_side_files(path, path) {
        let member = if is_shared_folder(&member) { member.join(".") } else { member };
        tree::any_file(&member, &mut |_, metadata| {
            latest = latest.max(metadata.modified().ok());
            false
        });
    }
    latest
}

/// Pairs `from` and those of its side files that exist with the names that they get beside `to`.
pub fn with_side_files(from: &Path, to: &Path) -> Vec<(PathBuf, PathBuf)> {
    let is_folder = from.is_dir();
    let sides = side_files(from).into_iter().zip(side_files(to)).filter(|_| !is_folder);
    // A side file that is a link is shared in its own right.
    let mut pairs: Vec<_> = sides.filter(|(side, _)| exists(side) && !side.is_symlink()).collect();
    if exists(from) {
        pairs.push((from.to_owned(), to.to_owned()));
    }
    pairs
}

/// Returns whether a path in the shared folder is a folder, or a link to one that may be followed.
///
/// An app with a user of its own could make a link to lead root astray, so its links must lead to its own folders.
pub fn is_shared_folder(path: &Path) -> bool {
    let (Ok(entry), Ok(folder)) = (fs::symlink_metadata(path), fs::metadata(path)) else { return false };
    let is_trusted = [folder.uid(), rustix::process::geteuid().as_raw(), 0].contains(&entry.uid());
    folder.is_dir() && is_trusted
}

/// Returns whether a folder is empty, and neither a link nor the place where a disk is mounted.
fn is_plain_empty_folder(path: &Path) -> bool {
    let device = |path: &Path| fs::metadata(path).ok().map(|found| found.dev());
    is_real_folder(path)
        && device(path) == path.parent().and_then(device)
        && fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_none())
}
