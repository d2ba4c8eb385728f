//! Runs the commands of one try, as the app's user and within one time limit.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Context;
use reconciler_spec::{Command, redact_urls};
use rustix::process::{Pid, Signal, kill_process_group};

use super::{Failure, Order};
use crate::model::{Reason, human_duration};
use crate::paths::Paths;
use crate::platform;
use crate::process::runner::{Mishap, Step};
use crate::process::{Launch, inherit_marker, user_command};

const EXIT_POLL: Duration = Duration::from_millis(20);

pub struct Session<'a> {
    pub order: &'a Order,
    pub paths: &'a Paths,
    step: &'a Step,
    /// The run's folder, which has the copies of its output.
    output: &'a Path,
    began: Instant,
}

/// What a command printed, for the helper to read.
pub struct Captured {
    /// `None` if it was killed.
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    /// On one line, and without secrets.
    pub stderr: String,
}

impl<'a> Session<'a> {
    pub fn new(order: &'a Order, paths: &'a Paths, step: &'a Step, output: &'a Path) -> Self {
        Self { order, paths, step, output, began: Instant::now() }
    }

    /// The app's working folder, or its shared folder where it has no release.
    pub fn workdir(&self) -> &Path {
        &self.step.folder
    }

    /// Returns where the shared folder really is.
    pub fn shared(&self) -> anyhow::Result<PathBuf> {
        let shared = self.paths.shared(&self.order.app);
        shared.canonicalize().with_context(|| match fs::read_link(&shared) {
            Ok(target) => format!("{} is a link to {}; is its disk mounted?", shared.display(), target.display()),
            Err(_) => format!("cannot open {}", shared.display()),
        })
    }

    /// Does file work with the rights of the app's user, since its links could lead root anywhere.
    pub fn as_user<T>(&self, work: impl FnOnce() -> T) -> T {
        platform::with_rights_of(self.step.account.as_ref(), work)
    }

    /// Lets the app's user write to a folder that the agent has made.
    pub fn give_to_user(&self, folder: &Path) -> io::Result<()> {
        let Some(account) = &self.step.account else { return Ok(()) };
        std::os::unix::fs::lchown(folder, Some(account.uid), Some(account.gid))
    }

    pub fn is_interrupted(&self) -> bool {
        platform::outlast_term().load(Ordering::Relaxed)
    }

    /// Adds a line to the run's standard output.
    pub fn say(&self, line: &str) {
        self.print("stdout", line);
    }

    /// Adds a line to the run's standard error.
    pub fn complain(&self, line: &str) {
        self.print("stderr", line);
    }

    fn print(&self, stream: &str, line: &str) {
        let _ = writeln!(io::stdout(), "{line}");
        if let Ok(mut copy) = File::options().create(true).append(true).open(self.output.join(stream)) {
            let _ = writeln!(copy, "{line}");
        }
    }

    /// Runs a command whose output is the run's. `name` begins the message of a failure.
    pub fn run(&self, name: &str, words: Vec<String>, folder: &Path) -> Result<(), Failure> {
        let step = Step {
            command: Command::Direct(words),
            folder: folder.to_owned(),
            environment: self.step.environment.clone(),
            account: self.step.account.clone(),
            mask: self.step.mask.clone(),
            timeout: self.time_left(name)?,
            idle_timeout: None,
            copies: Some(self.output.to_owned()),
        };
        step.run().map_err(|(mishap, how)| match mishap {
            Mishap::TimedOut => self.timed_out(name),
            _ => Failure::of_step(&mishap, format!("{name} {how}")),
        })
    }

    /// Runs a command for what it prints. It is killed after `limit`.
    pub fn capture(&self, words: Vec<String>, folder: &Path, limit: Duration) -> Result<Captured, Failure> {
        let name = words.first().cloned().unwrap_or_default();
        let deadline = Instant::now() + limit.min(self.time_left(&name)?);
        let environment = self.step.environment.iter().cloned().collect();
        let mut command = user_command(&Command::Direct(words), folder, &environment);
        inherit_marker(&mut command);
        let mut command = Launch { account: self.step.account.clone(), ..command.into() }.attached();
        let mut run = || {
            let stdout = self.unnamed_file()?;
            let stderr = self.unnamed_file()?;
            let mut child = command.process_group(0).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?).spawn()?;
            while child.try_wait()?.is_none() {
                if Instant::now() >= deadline {
                    let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
                }
                std::thread::sleep(EXIT_POLL);
            }
            let stderr = self.one_line(&read_from_start(stderr)?);
            io::Result::Ok(Captured { code: child.wait()?.code(), stdout: read_from_start(stdout)?, stderr })
        };
        Ok(run().with_context(|| format!("cannot run {name}"))?)
    }

    fn unnamed_file(&self) -> io::Result<File> {
        let path = self.output.join("captured");
        let file = File::options().read(true).write(true).create_new(true).open(&path)?;
        fs::remove_file(path)?;
        Ok(file)
    }

    fn one_line(&self, output: &[u8]) -> String {
        const MAX_LINES: usize = 4;
        let text = redact_urls(&self.step.mask.text(&String::from_utf8_lossy(output)));
        let lines: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        lines[lines.len().saturating_sub(MAX_LINES)..].join(" ")
    }

    /// Fails where no further command may begin.
    fn time_left(&self, name: &str) -> Result<Duration, Failure> {
        if self.is_interrupted() {
            return Err(Failure::new(Reason::JobInterrupted, format!("{name} was interrupted")));
        }
        self.step.timeout.checked_sub(self.began.elapsed()).ok_or_else(|| self.timed_out(name))
    }

    fn timed_out(&self, name: &str) -> Failure {
        let message = format!("{name} ran past the backup's timeout of {}", human_duration(self.step.timeout));
        Failure::of_step(&Mishap::TimedOut, message)
    }
}

fn read_from_start(mut file: File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// A path as a word of a command.
pub fn word(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}
