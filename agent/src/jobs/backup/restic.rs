//! What is asked of restic, from its version 0.14.

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use jiff::Timestamp;
use serde::Deserialize;

use super::Failure;
use super::session::{Session, word};
use crate::platform;

/// restic goes on retrying a server that does not answer for a quarter of an hour.
const OPEN_TIMEOUT: Duration = Duration::from_secs(120);
/// The exit status of a backup that has skipped files.
pub const INCOMPLETE: i32 = 3;

/// restic takes a lock for dead if it is from a host of the same name, whose process is not there. Every phone is
/// `localhost`, so there only age counts: a live lock is renewed every 5 minutes.
const UNLOCK: &str = r#"all_locks_are_old() {
    for lock in $(restic list locks --no-lock --quiet); do
        renewed=$(restic cat lock --no-lock "$lock" | sed -n 's/.*"time": *"\([^"]*\)".*/\1/p')
        [ -n "$renewed" ] && [ "$(date -d "$renewed" +%s)" -lt "$(($(date +%s) - 1800))" ] || return 1
    done
}
if [ "$(uname -n)" != localhost ] || all_locks_are_old; then restic unlock --quiet; fi"#;

#[derive(Clone, Debug, Deserialize)]
pub struct Snapshot {
    pub id: String,
    pub time: Timestamp,
    #[serde(rename = "hostname")]
    pub node: String,
    /// The targets that restic was given and found.
    #[serde(default)]
    pub paths: Vec<String>,
}

impl Snapshot {
    pub fn short_id(&self) -> &str {
        self.id.get(..8).unwrap_or(&self.id)
    }
}

pub struct Repository {
    /// restic gives each repository a random one, which stays when it is moved.
    pub id: String,
    /// The app's, of every node, oldest first.
    pub snapshots: Vec<Snapshot>,
}

impl Repository {
    pub fn snapshots_of<'a>(&'a self, node: &'a str) -> impl DoubleEndedIterator<Item = &'a Snapshot> {
        self.snapshots.iter().filter(move |snapshot| snapshot.node == node)
    }
}

pub enum Opened {
    Found(Repository),
    /// With what restic said. Its older versions do not tell a missing repository from one that is out of reach.
    Absent(String),
}

pub fn command(arguments: &[&str]) -> Vec<String> {
    ["restic"].iter().chain(arguments).map(|&argument| argument.to_owned()).collect()
}

pub fn open(session: &Session) -> Result<Opened, Failure> {
    #[derive(Deserialize)]
    struct Config {
        id: String,
    }
    let location = &session.order.shown_location;
    let answer = session.capture(command(&["cat", "config", "--no-lock"]), &session.shared()?, OPEN_TIMEOUT)?;
    match answer.code {
        Some(0) => {}
        None => return Err(Failure::failed(format!("the repository {location} does not answer. {}", answer.stderr))),
        Some(_) if answer.stderr.contains("wrong password") => {
            return Err(Failure::failed(format!("backup.password does not open the repository {location}")));
        }
        Some(_) => return Ok(Opened::Absent(answer.stderr)),
    }
    let config: Config = serde_json::from_slice(&answer.stdout).context("cannot read the repository's config")?;
    Ok(Opened::Found(Repository { id: config.id, snapshots: snapshots(session)? }))
}

pub fn create(session: &Session) -> Result<Repository, Failure> {
    // `init` refuses a repository that exists.
    session.run("restic init", command(&["init"]), &session.shared()?)?;
    match open(session)? {
        Opened::Found(repository) => Ok(repository),
        Opened::Absent(why) => Err(Failure::failed(format!("cannot open the new repository: {why}"))),
    }
}

/// Returns the app's snapshots, oldest first.
pub fn snapshots(session: &Session) -> Result<Vec<Snapshot>, Failure> {
    let listing = query(session, command(&["snapshots", "--json", "--no-lock", "--tag", &session.order.app]))?;
    let listed: Option<Vec<Snapshot>> = serde_json::from_slice(&listing).context("cannot read the snapshots")?;
    let mut snapshots = listed.unwrap_or_default();
    snapshots.sort_by_key(|snapshot| snapshot.time);
    Ok(snapshots)
}

/// Returns how many files a backup with these arguments would hold.
pub fn count_files(session: &Session, arguments: &[String]) -> Result<u64, Failure> {
    let mut words = command(&["backup", "--dry-run", "--json", "--quiet"]);
    words.extend_from_slice(arguments);
    let output = query(session, words)?;
    let last_line = output.trim_ascii_end().rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
    let summary: serde_json::Value = serde_json::from_slice(last_line).context("cannot read restic's summary")?;
    Ok(summary["total_files_processed"].as_u64().unwrap_or_default())
}

fn query(session: &Session, words: Vec<String>) -> Result<Vec<u8>, Failure> {
    let name = words[..2].join(" ");
    let answer = session.capture(words, &session.shared()?, Duration::MAX)?;
    match answer.code {
        Some(0 | INCOMPLETE) => Ok(answer.stdout),
        Some(_) => Err(Failure::failed(format!("{name} failed: {}", answer.stderr))),
        None => Err(Failure::failed(format!("{name} did not finish. {}", answer.stderr))),
    }
}

pub fn remove_dead_locks(session: &Session) -> Result<(), Failure> {
    session.run("restic unlock", vec![word(&platform::shell()), "-c".to_owned(), UNLOCK.to_owned()], &session.shared()?)
}

/// Downloads and verifies the part of a snapshot that the `--include` or `--exclude` options in `filters` select.
pub fn restore(session: &Session, snapshot: &str, target: &Path, filters: &[String]) -> Result<(), Failure> {
    let mut words = command(&["restore", snapshot, "--no-lock", "--verify", "--target", &word(target)]);
    words.extend_from_slice(filters);
    session.run("restic restore", words, &session.shared()?)
}

/// Returns the pattern that matches this path and no other.
pub fn literal_pattern(path: &Path) -> String {
    let mut pattern = String::new();
    for character in word(path).chars() {
        if "*?[\\".contains(character) {
            pattern.push('\\');
        }
        pattern.push(character);
    }
    pattern
}

/// Returns an option that selects a path of a snapshot, as in `--include=/data`.
pub fn filter(option: &str, path: &Path) -> String {
    format!("--{option}=/{}", literal_pattern(path))
}
