//! The output of supervised processes.
//!
//! Each process appends straight to a file of its own, so no pipe ties it to the agent. A file is
//! named `ID.NAME.OFFSET.log`, where the offset is that of its first byte in all that the process
//! has written. Rotation moves the head of the newest file into an older one.

mod keeper;
mod reading;
mod rotation;
mod shrinking;
mod stream;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

pub use keeper::Keeper;
pub use reading::{Follower, last_output};
pub use shrinking::{Retention, shrink_all};

use crate::model::{ProcessId, Tag};
use crate::paths::Paths;
use crate::space::Space;

fn folder_of(paths: &Paths, tag: &Tag) -> PathBuf {
    if tag.role.is_finite() && tag.role != crate::model::Role::Job {
        paths.build_logs(&tag.app)
    } else {
        paths.logs(&tag.app)
    }
}

/// Fails for an instance on a disk with no block left, since many apps exit when they cannot write their first line.
pub fn create(paths: &Paths, tag: &Tag) -> io::Result<File> {
    if tag.role.is_instance() && Space::at(&paths.all_logs()).is_some_and(|space| space.free == 0) {
        return Err(io::ErrorKind::StorageFull.into());
    }
    create_in(&folder_of(paths, tag), tag.id, &tag.role.to_string())
}

pub fn has_log(paths: &Paths, tag: &Tag) -> bool {
    stream::Stream::each_in(&folder_of(paths, tag), |id| id == tag.id).is_ok_and(|mut streams| streams.next().is_some())
}

/// For what the process `writer` logs under this name.
pub fn create_in(folder: &Path, writer: ProcessId, name: &str) -> io::Result<File> {
    fs::create_dir_all(folder)?;
    File::options().create(true).append(true).mode(0o640).open(folder.join(stream::file_name(
        writer,
        name,
        0,
        stream::LOG,
    )))
}
