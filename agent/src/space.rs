//! How full a disk is, what fills it, and whether an error is due to that.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// With less than this free, even the smallest writes may fail.
const FULL_BYTES: u64 = 128 << 10;
const FULL_INODES: u64 = 8;
const MIN_LOW_BYTES: u64 = 2 << 20;
const MAX_LOW_BYTES: u64 = 100 << 20;
const LOW_INODES: u64 = 64;
const MAX_INTERNAL_RESERVE: u64 = 16 << 20;

/// The space on one file system, as far as this user may use it.
#[derive(Clone, Copy)]
pub struct Space {
    pub free: u64,
    pub capacity: u64,
    free_inodes: u64,
}

impl Space {
    /// Returns `None` where the file system does not say.
    pub fn at(path: &Path) -> Option<Self> {
        let stats = path.ancestors().find_map(|folder| rustix::fs::statvfs(folder).ok())?;
        if stats.f_blocks == 0 {
            return None;
        }
        let capacity = stats.f_blocks.saturating_mul(stats.f_frsize);
        let mut free = stats.f_bavail.saturating_mul(stats.f_frsize);
        if rustix::process::geteuid().is_root() {
            // Root may also use the reserved blocks, except for the 2% or so that ext4 keeps for itself.
            let internal = (capacity / 40).min(MAX_INTERNAL_RESERVE);
            free = free.max(stats.f_bfree.saturating_mul(stats.f_frsize).saturating_sub(internal));
        }
        Some(Self {
            free,
            capacity,
            // A file system that makes inodes as it needs them reports a total of none.
            free_inodes: if stats.f_files == 0 { u64::MAX } else { stats.f_ffree },
        })
    }

    pub fn is_full(self) -> bool {
        self.free < FULL_BYTES || self.free_inodes < FULL_INODES
    }

    /// Whether less than a twentieth is free, which counts as at least 2M and at most 100M.
    pub fn is_low(self) -> bool {
        self.free < (self.capacity / 20).clamp(MIN_LOW_BYTES, MAX_LOW_BYTES) || self.lacks_inodes()
    }

    pub fn lacks_inodes(self) -> bool {
        self.free_inodes < LOW_INODES
    }

    /// Returns what would be left after these were taken.
    pub fn without(self, bytes: u64, inodes: u64) -> Self {
        Self { free: self.free.saturating_sub(bytes), free_inodes: self.free_inodes.saturating_sub(inodes), ..self }
    }
}

pub fn is_full(path: &Path) -> bool {
    Space::at(path).is_some_and(Space::is_full)
}

pub fn is_low(path: &Path) -> bool {
    Space::at(path).is_some_and(Space::is_low)
}

/// Whether a message quotes the system's error for a full disk or quota. libgit2 and build tools pass on only that.
pub fn mentions_full_disk(message: &str) -> bool {
    let message = message.to_lowercase();
    ["no space left on device", "quota exceeded", "enospc"].iter().any(|words| message.contains(words))
}

pub fn is_full_disk_error(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
    matches!(kind, Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded)) || mentions_full_disk(&format!("{error:#}"))
}

/// Returns the bytes that a file or folder takes up. It follows no link, and skips what it cannot read.
pub fn used_by(path: &Path) -> u64 {
    let mut total = 0;
    let mut pending = vec![path.to_owned()];
    while let Some(path) = pending.pop() {
        let Ok(metadata) = fs::symlink_metadata(&path) else { continue };
        total += metadata.blocks() * 512;
        if metadata.is_dir()
            && let Ok(entries) = fs::read_dir(&path)
        {
            pending.extend(entries.flatten().map(|entry| entry.path()));
        }
    }
    total
}
