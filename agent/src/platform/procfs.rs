//! Processes as `/proc` shows them, through the files that Android also allows.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use rustix::time::{ClockId, clock_gettime};

/// Names one process for a whole boot, as a pid alone does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Identity {
    pub pid: u32,
    pub start_ticks: u64,
}

impl Identity {
    /// `None` once it has exited, also when a stranger has its pid.
    pub fn stat(self) -> Option<Stat> {
        Stat::of(self.pid).filter(|stat| stat.identity == self && stat.is_alive())
    }

    pub fn signal(self, signal: Signal) {
        if let Some(pid) = self.stat().and(self.as_pid()) {
            // It may have exited since the check, which is what most signals are for.
            let _ = kill_process(pid, signal);
        }
    }

    pub fn as_pid(self) -> Option<Pid> {
        Pid::from_raw(i32::try_from(self.pid).ok()?)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub identity: Identity,
    pub parent: u32,
    pub session: u32,
    /// Its own, and those of the children that it has waited for.
    cpu_ticks: [u64; 2],
    resident_pages: u64,
    pub(super) page_faults: u64,
    state: u8,
    threads: u32,
}

impl Stat {
    pub fn of(pid: u32) -> Option<Self> {
        let mut buffer = [0; 1024];
        let length = File::open(format!("/proc/{pid}/stat")).ok()?.read(&mut buffer).ok()?;
        Self::parse(&buffer[..length])
    }

    /// Does not allocate, so that a child can call it between fork and exec.
    pub(super) fn parse(line: &[u8]) -> Option<Self> {
        // The name in brackets is the process's own choice, and may hold spaces and brackets.
        let after_name = line.iter().rposition(|byte| *byte == b')')?;
        let pid = str::from_utf8(line.split(|byte| *byte == b' ').next()?).ok()?.parse().ok()?;
        let mut fields = str::from_utf8(&line[after_name + 1..]).ok()?.split_ascii_whitespace();
        let state = *fields.next()?.as_bytes().first()?;
        let parent = fields.next()?.parse().ok()?;
        let session = fields.nth(1)?.parse().ok()?;
        let minor_faults: u64 = fields.nth(3)?.parse().ok()?;
        let major_faults: u64 = fields.nth(1)?.parse().ok()?;
        let cpu_ticks = [1, 0]
            .map(|skipped| fields.by_ref().skip(skipped).take(2).filter_map(|ticks| ticks.parse::<u64>().ok()).sum());
        let threads = fields.nth(2)?.parse().ok()?;
        let start_ticks = fields.nth(1)?.parse().ok()?;
        let resident_pages = fields.nth(1)?.parse().ok()?;
        Some(Self {
            identity: Identity { pid, start_ticks },
            parent,
            session,
            cpu_ticks,
            resident_pages,
            page_faults: minor_faults.wrapping_add(major_faults),
            state,
            threads,
        })
    }

    pub fn cpu_seconds(&self) -> f64 {
        seconds(self.cpu_ticks.iter().sum())
    }

    pub fn own_cpu_seconds(&self) -> f64 {
        seconds(self.cpu_ticks[0])
    }

    pub fn resident_bytes(&self) -> u64 {
        self.resident_pages * rustix::param::page_size() as u64
    }

    /// A zombie with threads left still holds its files and ports.
    pub fn is_alive(&self) -> bool {
        !matches!(self.state, b'Z' | b'X') || self.threads > 1
    }

    /// Stopped by a signal. A debugger's stop has another letter, and is left alone.
    pub fn is_frozen(&self) -> bool {
        self.state == b'T'
    }
}

fn seconds(ticks: u64) -> f64 {
    ticks as f64 / rustix::param::clock_ticks_per_second() as f64
}

pub fn pids() -> io::Result<Vec<u32>> {
    Ok(pids_with_inodes()?.into_iter().map(|(pid, _)| pid).collect())
}

pub fn pids_with_inodes() -> io::Result<Vec<(u32, u64)>> {
    Ok(fs::read_dir("/proc")?
        .flatten()
        .filter_map(|entry| Some((entry.file_name().to_str()?.parse().ok()?, entry.ino())))
        .collect())
}

/// Much cheaper than [`Stat::of`], for sifting all processes.
pub fn session_of(pid: u32) -> Option<u32> {
    // SAFETY: getsid takes and returns plain numbers. rustix's wrapper cannot return the 0 that
    // kernel threads have.
    u32::try_from(unsafe { libc::getsid(i32::try_from(pid).ok()?) }).ok()
}

/// The environment that a process started with.
pub struct Environ(Vec<u8>);

impl Environ {
    pub fn of(pid: u32) -> Option<Self> {
        fs::read(format!("/proc/{pid}/environ")).ok().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, name: &str) -> Option<String> {
        let value = self
            .0
            .split(|byte| *byte == 0)
            .find_map(|entry| entry.strip_prefix(name.as_bytes())?.strip_prefix(b"="))?;
        String::from_utf8(value.to_vec()).ok()
    }
}

/// Whether a process's working folder or output lies in this folder.
pub fn works_in(pid: u32, folder: &Path) -> bool {
    ["cwd", "fd/1"]
        .iter()
        .any(|link| fs::read_link(format!("/proc/{pid}/{link}")).is_ok_and(|to| to.starts_with(folder)))
}

pub fn boot_id() -> &'static str {
    static BOOT_ID: LazyLock<String> =
        LazyLock::new(|| fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default());
    BOOT_ID.trim()
}

/// Returns the time since the boot that [`boot_id`] names, suspends included. Setting the clock does not move it.
pub fn uptime() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default()
}

/// The processes of this user, which on Android is all of Termux.
pub fn own_process_count() -> usize {
    let is_own = |pid: &u32| {
        fs::metadata(format!("/proc/{pid}")).is_ok_and(|process| process.uid() == rustix::process::geteuid().as_raw())
    };
    pids().unwrap_or_default().into_iter().filter(is_own).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_shift_the_fields() {
        let stat = Stat::parse(b"42 (a) Z 1 (b) T 7 42 41 0 -1 4 1 0 0 0 0 0 0 0 20 0 3 0 987654 1 2").unwrap();
        assert_eq!(stat.identity, Identity { pid: 42, start_ticks: 987_654 });
        assert_eq!((stat.parent, stat.session, stat.threads, stat.is_frozen()), (7, 41, 3, true));
        assert_eq!(stat.page_faults, 1);
    }
}
