//! The last lines of logs, and what is added to them.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use rustix::fs::FlockOperation;

use super::stream::Stream;
use crate::files;
use crate::model::{ProcessId, Role, Tag};
use crate::paths::Paths;

const QUOTED_LINES: usize = 12;
const QUOTED_BYTES: usize = 2048;
const CHUNK: u64 = 64 << 10;
/// A longer line is passed on in pieces.
const LONGEST_LINE: u64 = 1 << 20;

/// The end of a process's output, short enough to quote in a status.
pub fn last_output(paths: &Paths, tag: &Tag, mask: impl FnOnce(&str) -> String) -> String {
    let read = || {
        let stream = Stream::each_in(&super::folder_of(paths, tag), |id| id == tag.id).ok()?.next()?.ok()?;
        let end = stream.end().ok()?;
        // More is read than is quoted, so that the cut cannot leave half a secret.
        stream.read(end.saturating_sub(CHUNK), end).ok()
    };
    let bytes = read().unwrap_or_default();
    let text = reconciler_spec::redact_urls(&mask(&String::from_utf8_lossy(&bytes)));
    let text = &text[text.ceil_char_boundary(text.len().saturating_sub(QUOTED_BYTES))..];
    let lines: Vec<_> = text.lines().filter(|line| !line.trim().is_empty()).collect();
    lines[lines.len().saturating_sub(QUOTED_LINES)..].join("\n")
}

/// Whole lines of one process.
pub struct Output {
    pub name: String,
    pub lines: Vec<u8>,
}

pub struct Follower {
    folder: PathBuf,
    /// How far each process's output has been passed on.
    cursors: BTreeMap<ProcessId, u64>,
}

impl Follower {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, cursors: BTreeMap::new() }
    }

    /// Skips all but the last lines under each name, as `web`, `web.2` or a worker's.
    ///
    /// Lines carry no time, so they are ordered by process: those that have ended, then the live.
    pub fn keep_last(&mut self, count: usize, live: &BTreeSet<ProcessId>) -> io::Result<()> {
        let _lock = lock(&self.folder)?;
        let mut missing: BTreeMap<String, usize> = BTreeMap::new();
        for stream in self.streams(live)?.into_iter().rev() {
            let missing = missing.entry(stream.name.clone()).or_insert(count);
            self.cursors.insert(stream.id, rewind(&stream, missing)?);
        }
        Ok(())
    }

    /// Leaves the newest build, and the hooks and moves of data that ran after it.
    pub fn skip_earlier_builds(&mut self) -> io::Result<()> {
        let _lock = lock(&self.folder)?;
        let is_hook = |stream: &&Stream| {
            [Role::Before, Role::After, Role::MoveData, Role::LinkData]
                .iter()
                .any(|role| role.to_string() == stream.name)
        };
        for stream in Stream::all_in(&self.folder)?.iter().rev().skip_while(is_hook).skip(1) {
            self.cursors.insert(stream.id, stream.end()?);
        }
        Ok(())
    }

    /// Skips all that is there, but for a newest build whose log begins as `is_news` expects.
    pub fn skip_all_but(&mut self, is_news: impl Fn(&str) -> bool) -> io::Result<()> {
        self.skip_earlier_builds()?;
        let streams = Stream::all_in(&self.folder)?;
        let Some(build) = streams.iter().find(|stream| !self.cursors.contains_key(&stream.id)) else { return Ok(()) };
        let head = build.read(0, 200)?;
        if head.is_empty() || is_news(&String::from_utf8_lossy(&head)) {
            Ok(())
        } else {
            self.keep_last(0, &BTreeSet::new())
        }
    }

    /// For [`Self::resume`]. Processes that ended long ago are left out, as they write no more.
    pub fn position(&self, live: &BTreeSet<ProcessId>) -> String {
        let recent = self.cursors.iter().rev().enumerate().filter(|(age, (id, _))| *age < 8 || live.contains(id));
        recent.map(|(_, (id, offset))| format!("{id}-{offset}")).collect::<Vec<_>>().join(",")
    }

    pub fn resume(&mut self, position: &str) -> io::Result<()> {
        let cursor =
            |text: &str| text.split_once('-').and_then(|(id, offset)| Some((id.parse().ok()?, offset.parse().ok()?)));
        self.cursors = position.split(',').filter_map(cursor).collect();
        let newest = self.cursors.keys().next_back().copied();
        for stream in Stream::all_in(&self.folder)?.iter().filter(|stream| Some(stream.id) < newest) {
            self.cursors.entry(stream.id).or_insert(stream.end()?);
        }
        Ok(())
    }

    pub fn names(&self) -> io::Result<BTreeSet<String>> {
        Ok(Stream::all_in(&self.folder)?.into_iter().map(|stream| stream.name).collect())
    }

    /// The next lines, if there are any. A live process's unfinished line waits unless `flush`.
    pub fn next(&mut self, live: &BTreeSet<ProcessId>, flush: bool) -> io::Result<Vec<Output>> {
        let _lock = lock(&self.folder)?;
        let mut outputs = Vec::new();
        for stream in self.streams(live)? {
            let end = stream.end()?;
            // An app that opens /dev/stdout for writing truncates its own log.
            let cursor = self.cursors.get(&stream.id).copied().filter(|cursor| *cursor <= end).unwrap_or(0);
            let from = cursor.max(stream.start());
            let to = end.min(from + LONGEST_LINE);
            let mut lines = stream.read(from, to)?;
            let whole = lines.iter().rposition(|byte| *byte == b'\n').map_or(0, |newline| newline + 1);
            let complete = if to < end { whole == 0 } else { flush || !live.contains(&stream.id) };
            let held_back = if complete { 0 } else { lines.len() - whole };
            lines.truncate(lines.len() - held_back);
            self.cursors.insert(stream.id, to - held_back as u64);
            if !lines.is_empty() || to < end {
                outputs.push(Output { name: stream.name, lines });
            }
            if to < end {
                break;
            }
        }
        Ok(outputs)
    }

    fn streams(&self, live: &BTreeSet<ProcessId>) -> io::Result<Vec<Stream>> {
        let mut streams = Stream::all_in(&self.folder)?;
        streams.sort_by_key(|stream| live.contains(&stream.id));
        Ok(streams)
    }
}

/// Keeps rotation from moving bytes between listing the files and reading them.
fn lock(folder: &Path) -> io::Result<Option<std::fs::File>> {
    match files::lock(folder, FlockOperation::LockShared) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        lock => lock.map(Some),
    }
}

/// Goes back from the end by up to `missing` lines, which it counts down.
fn rewind(stream: &Stream, missing: &mut usize) -> io::Result<u64> {
    let end = stream.end()?;
    if *missing == 0 || end == stream.start() {
        return Ok(end);
    }
    // The last byte ends the last line, whatever it is.
    let mut to = end - 1;
    while to > stream.start() {
        let chunk = stream.read(to.saturating_sub(CHUNK), to)?;
        for (back, _) in chunk.iter().rev().enumerate().filter(|(_, byte)| **byte == b'\n') {
            *missing -= 1;
            if *missing == 0 {
                return Ok(to - back as u64);
            }
        }
        to = to.saturating_sub(CHUNK);
    }
    *missing -= 1;
    Ok(stream.start())
}
