//! Carries a command's output to the log, without its secrets.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::secrets::Mask;

/// A copy has the beginning and the end of what is longer than both.
const HEAD: usize = 768 << 10;
const TAIL: usize = 256 << 10;

pub struct Relay<'a> {
    pipes: Vec<Pipe<'a>>,
}

struct Pipe<'a> {
    reader: PipeReader,
    mask: &'a Mask,
    pending: Vec<u8>,
    copy: Option<CappedFile>,
}

impl<'a> Relay<'a> {
    /// Also returns the command's standard output and error. Without copies they are one pipe, which keeps their order.
    pub fn new(mask: &'a Mask, copies: Option<&Path>) -> io::Result<(Self, [PipeWriter; 2])> {
        let mut pipes = Vec::new();
        let mut open = |name: &str| {
            let ((reader, writer), copy) =
                (io::pipe()?, copies.map(|folder| CappedFile::open(&folder.join(name))).transpose()?);
            pipes.push(Pipe { reader, mask, pending: Vec::new(), copy });
            io::Result::Ok(writer)
        };
        let stdout = open("stdout")?;
        let stderr = if copies.is_some() { open("stderr")? } else { stdout.try_clone()? };
        Ok((Self { pipes }, [stdout, stderr]))
    }

    pub fn is_closed(&self) -> bool {
        self.pipes.is_empty()
    }

    /// Says whether there was any.
    pub fn copy(&mut self, patience: Duration) -> bool {
        let mut polled: Vec<_> = self.pipes.iter().map(|pipe| PollFd::new(&pipe.reader, PollFlags::IN)).collect();
        let _ = poll(&mut polled, Timespec::try_from(patience).ok().as_ref());
        let mut ready = polled.iter().map(|pipe| !pipe.revents().is_empty()).collect::<Vec<_>>().into_iter();
        let (mut chunk, mut copied) = ([0; 16 << 10], false);
        self.pipes.retain_mut(|pipe| {
            if ready.next() == Some(true) {
                let Ok(length @ 1..) = pipe.reader.read(&mut chunk) else { return false };
                pipe.pending.extend(&chunk[..length]);
                pipe.write(false);
                copied = true;
            }
            true
        });
        copied
    }
}

impl Pipe<'_> {
    fn write(&mut self, end: bool) {
        let shown = self.mask.drain(&mut self.pending, end);
        let _ = io::stdout().write_all(&shown).and_then(|()| io::stdout().flush());
        self.copy.iter_mut().for_each(|copy| copy.write(&shown));
    }
}

impl Drop for Pipe<'_> {
    fn drop(&mut self) {
        self.write(true);
    }
}

struct CappedFile {
    file: File,
    room: usize,
    tail: VecDeque<u8>,
    left_out: usize,
}

impl CappedFile {
    fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            file: File::options().create(true).append(true).open(path)?,
            room: HEAD,
            tail: VecDeque::new(),
            left_out: 0,
        })
    }

    fn write(&mut self, bytes: &[u8]) {
        let (head, rest) = bytes.split_at(bytes.len().min(self.room));
        let _ = self.file.write_all(head);
        self.room -= head.len();
        self.tail.extend(rest);
        self.left_out += self.tail.drain(..self.tail.len().saturating_sub(TAIL)).len();
    }
}

impl Drop for CappedFile {
    fn drop(&mut self) {
        if self.left_out > 0 {
            let _ = writeln!(self.file, "\n[{} bytes are left out]", self.left_out);
        }
        let _ = self.file.write_all(self.tail.make_contiguous());
    }
}
