mod edge;
mod git_server;
mod http;
mod load;
mod node;
mod notes;
mod ntfy;
mod pebble;
mod private_git;
mod processes;
mod repo;
mod stand_in;
mod systemd;
mod terminal;

use std::io::{Seek, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

pub use edge::{Edge, JoinedServer, loopback};
pub use git_server::GitServer;
pub use http::{Connection, Response};
pub use load::Load;
pub use node::{BINARY, Node};
pub use ntfy::Ntfy;
pub use pebble::Pebble;
pub use private_git::{HttpsServer, SshServer, TOKEN, self_signed, ssh_key};
pub use processes::{Stranger, is_alive, signal};
pub use repo::Repo;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
pub use rustix::process::Signal;
pub use stand_in::StandIn;
pub use systemd::Systemd;
pub use terminal::Terminal;

pub const PATIENCE: Duration = Duration::from_secs(40);

#[track_caller]
pub fn until<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn until_true(what: &str, mut check: impl FnMut() -> bool) {
    until(what, || check().then_some(()));
}

#[track_caller]
pub fn assert_has(text: impl ToString, parts: &[&str]) {
    let text = text.to_string();
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in:\n{text}");
    }
}

/// Between the ports that agents give out and those that the kernel does, so it stays free.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let next = || 30000 + ((std::process::id() % 27) as u16 * 100 + NEXT.fetch_add(1, Ordering::Relaxed)) % 2700;
    std::iter::repeat_with(next).find(|port| can_bind(*port)).unwrap()
}

/// It does not listen: another thread's fork would keep the listener, and with it the port, until it execs.
fn can_bind(port: u16) -> bool {
    let socket = net::socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None).unwrap();
    net::sockopt::set_socket_reuseaddr(&socket, true).and_then(|()| net::bind(&socket, &loopback(port))).is_ok()
}

/// Runs a program that must succeed, and returns what it printed.
#[track_caller]
pub fn tool(folder: &Path, words: &[&str]) -> String {
    Output::of(Command::new(words[0]).args(&words[1..]).current_dir(folder).stdin(Stdio::null())).ok()
}

#[track_caller]
pub fn assert_lacks(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(!text.contains(part), "`{part}` is in:\n{text}");
}

/// By rename, as it may be running, and through a child, as a file that a thread's fork has open cannot be run.
pub fn write_script(file: &Path, script: &str) {
    std::fs::create_dir_all(file.parent().unwrap()).unwrap();
    let write = r#"cat >"$0.new" && chmod 755 "$0.new" && mv "$0.new" "$0""#;
    // Termux has its shell under its prefix only.
    let prefix = std::env::var("TERMUX_VERSION").and_then(|_| std::env::var("PREFIX")).unwrap_or_default();
    Output::with_input(Command::new("sh").args(["-c", write]).arg(file), format!("#!{prefix}/bin/sh\n{script}\n")).ok();
}

pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn with_input(command: &mut Command, input: impl AsRef<[u8]>) -> Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input.as_ref()).and_then(|()| file.rewind()).unwrap();
        Self::of(command.stdin(file))
    }

    /// Panics where the program is missing.
    #[track_caller]
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code().unwrap_or(-1), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Returns all that it printed.
    #[track_caller]
    pub fn fails(self, code: i32) -> String {
        assert_eq!(self.code, code, "{}{}", self.stdout, self.stderr);
        self.stdout + &self.stderr
    }
}
