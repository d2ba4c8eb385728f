//! What a child does between fork and exec.

use std::ffi::{CStr, CString};
use std::fs;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{Mode, OFlags};
use rustix::process::{Resource, setrlimit, setsid};

use super::resources::INHERITED_FILE_LIMIT;
use super::{Identity, Stat, boot_id};

/// A symlink that says which process a tag stands for: `PID TICKS BOOT`.
///
/// The child makes it before it execs, so no instant exists at which an app runs unrecorded. A
/// symlink appears whole or not at all, and is short enough to need no block of a full disk.
#[derive(Clone)]
pub struct Registration {
    link: CString,
    boot: &'static str,
}

impl Registration {
    pub fn at(link: &Path) -> io::Result<Self> {
        let boot = boot_id();
        Ok(Self { link: CString::new(link.as_os_str().as_bytes())?, boot: &boot[..boot.len().min(13)] })
    }

    /// Does not allocate.
    pub fn write(&self, identity: Identity) -> io::Result<()> {
        let mut text = [0; 60];
        write!(&mut text[..59], "{} {} {}", identity.pid, identity.start_ticks, self.boot)?;
        let target = CStr::from_bytes_until_nul(&text).map_err(|_| io::ErrorKind::InvalidData)?;
        Ok(rustix::fs::symlink(target, self.link.as_c_str())?)
    }

    /// `None` also for a process of an earlier boot.
    pub fn read(&self) -> Option<Identity> {
        let target = rustix::fs::readlink(self.link.as_c_str(), Vec::new()).ok()?;
        let [pid, ticks, boot] = target.to_str().ok()?.split(' ').collect::<Vec<_>>()[..] else { return None };
        (boot == self.boot).then_some(Identity { pid: pid.parse().ok()?, start_ticks: ticks.parse().ok()? })
    }

    /// Returns the paths that a process works with: its working folder and its output, then those in its arguments.
    pub fn places_of(pid: u32) -> Vec<PathBuf> {
        let mut places = Vec::new();
        for link in ["cwd", "fd/1", "fd/2"] {
            places.extend(fs::read_link(format!("/proc/{pid}/{link}")));
        }
        places.extend(Self::command_line_of(pid).split('\0').map(PathBuf::from));
        places.retain(|place| place.is_absolute());
        places
    }

    /// The words end in NUL, unless the process has given itself a title.
    pub fn command_line_of(pid: u32) -> String {
        String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default()).into_owned()
    }

    fn write_own(&self) -> io::Result<()> {
        let mut line = [0; 1024];
        let file = rustix::fs::open(c"/proc/self/stat", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?;
        let length = rustix::io::read(file, &mut line)?;
        self.write(Stat::parse(&line[..length]).ok_or(io::ErrorKind::InvalidData)?.identity)
    }
}

/// Gives the child a session of its own, so that nothing aimed at the agent reaches it.
pub fn detach(command: &mut Command, registration: Option<Registration>) {
    let file_limit = INHERITED_FILE_LIMIT.get().copied();
    let prepare = move || {
        setsid()?;
        // A shell ignores these for what it starts in the background, and that is inherited.
        for signal in [libc::SIGINT, libc::SIGQUIT, libc::SIGHUP] {
            // SAFETY: restoring a default action installs no code.
            unsafe { libc::signal(signal, libc::SIG_DFL) };
        }
        if let Some(registration) = &registration {
            // An app that runs unregistered is better than none. The agent adds the link later.
            let _ = registration.write_own();
        }
        if let Some(limit) = file_limit {
            setrlimit(Resource::Nofile, limit)?;
        }
        Ok(())
    };
    // SAFETY: `prepare` makes only async-signal-safe calls, and neither allocates nor locks.
    unsafe { command.pre_exec(prepare) };
}

/// Keeps this process alive through a TERM, and returns whether one has come. Its children still die of it.
pub fn outlast_term() -> &'static AtomicBool {
    static CAME: AtomicBool = AtomicBool::new(false);
    extern "C" fn note(_: libc::c_int) {
        CAME.store(true, Ordering::Relaxed);
    }
    // SAFETY: the handler only stores to an atomic.
    unsafe { libc::signal(libc::SIGTERM, note as *const () as libc::sighandler_t) };
    &CAME
}
