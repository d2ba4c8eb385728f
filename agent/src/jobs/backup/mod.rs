//! Backups and restores with restic, as the job helper carries them out.

mod download;
mod dump;
mod layout;
mod ledger;
mod linked_files;
mod ownership;
mod restic;
mod restore;
mod save;
mod session;
mod set_aside;
mod swap;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use reconciler_spec::{Command, Shared};
use serde::{Deserialize, Serialize};

pub use self::ledger::{forget_snapshots, inherit_snapshots};
use self::session::Session;
pub use self::set_aside::{remove_set_aside, set_aside_copies};
use super::failure::Failure;
use crate::model::backup_key;
use crate::paths::Paths;
use crate::process::runner::Step;
use crate::{files, release};

/// Begins the names of the agent's own files among an app's data.
const OWN_PREFIX: &str = ".reconciler-";

/// What the helper needs to know beyond the environment, which comes with its step.
#[derive(Serialize, Deserialize)]
pub struct Order {
    pub task: Task,
    pub app: String,
    pub node: String,
    /// A digest of `backup.to`, which may hold a password.
    pub location: String,
    /// `backup.to`, as it may be shown.
    pub shown_location: String,
    pub run: Option<Command>,
    pub load: Option<Command>,
    pub exclude: Vec<String>,
    pub keep_for: Option<Duration>,
    pub shared: Shared,
    pub env_file: Option<String>,
    /// Without a release, `run` is skipped and `load` works in the shared folder.
    pub has_release: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Task {
    /// Finds out whether a backup would be refused, and leaves the repository as it is.
    Check,
    Save,
    Reset,
    FetchEnvFile {
        snapshot: String,
    },
    /// `restore` tells one restore from another, and is the same for all of its tries.
    Download {
        snapshot: String,
        restore: String,
    },
    Replace {
        snapshot: String,
        restore: String,
    },
}

/// Carries out the order. `step` has the folder, environment, user and time limit for all of its commands.
pub fn carry_out(order: &Order, paths: &Paths, step: &Step, output: &Path) -> Result<(), Failure> {
    let session = Session::new(order, paths, step, output);
    if let Some(account) = &step.account {
        admit_user(&paths.shared(&order.app), paths, account)?;
    }
    match &order.task {
        Task::Check => ownership::check(&session),
        Task::Save => save::save(&session),
        Task::Reset => ownership::reset(&session),
        Task::FetchEnvFile { snapshot } => download::fetch_env_file(&session, snapshot),
        Task::Download { snapshot, restore } => restore::download(&session, snapshot, restore),
        Task::Replace { snapshot, restore } => restore::replace(&session, snapshot, restore),
    }
}

/// Making a release does this too, but an empty node may not have made one.
fn admit_user(shared: &Path, paths: &Paths, account: &crate::platform::Account) -> anyhow::Result<()> {
    if !shared.exists() {
        return Ok(());
    }
    std::os::unix::fs::chown(shared, Some(account.uid), None)
        .or_else(|error| if shared.is_symlink() { Ok(()) } else { Err(error) })
        .context("user: cannot hand over the shared folder")?;
    release::open_the_way(shared, paths.root(), account)
}

fn warnings_file(paths: &Paths, app: &str) -> PathBuf {
    paths.app(&backup_key(app)).join("warnings")
}

/// Returns what the last backup or check of the repository found doubtful, although it succeeded.
pub fn warnings(paths: &Paths, app: &str) -> Vec<String> {
    let text = fs::read(warnings_file(paths, app)).unwrap_or_default();
    serde_json::from_slice(&text).unwrap_or_default()
}

fn keep_warnings(session: &Session, warnings: &[String]) {
    for warning in warnings {
        session.complain(&format!("warning: {warning}"));
    }
    let text = serde_json::to_vec(warnings).unwrap_or_default();
    if let Err(error) = files::write_atomically(&warnings_file(session.paths, &session.order.app), &text, 0o600) {
        session.complain(&format!("cannot keep the warnings for `status`: {error}"));
    }
}

/// Reads a JSON file of the agent's own. `None` if there is none.
fn read_json<T: serde::de::DeserializeOwned>(path: &Path) -> anyhow::Result<Option<T>> {
    match fs::read(path) {
        Ok(text) => serde_json::from_slice(&text).with_context(|| format!("{} is damaged", path.display())),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot read {}", path.display())),
    }
}

/// Replaces a JSON file, and returns once a power cut can no longer undo that.
fn write_json(path: &Path, value: &impl Serialize) -> anyhow::Result<()> {
    let folder = path.parent().unwrap_or(path);
    let write = || {
        files::create_closed(folder)?;
        files::write_atomically(path, &serde_json::to_vec(value)?, 0o600)?;
        files::sync_folder(folder)?;
        anyhow::Ok(())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
