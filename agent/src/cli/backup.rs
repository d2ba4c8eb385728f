//! `reconciler backup`.

use std::process::{ExitCode, Stdio};

use anyhow::{Context, ensure};
use clap::Subcommand;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::client::{app_path, job_path};
use super::config::Config;
use super::job::{listing, waiting};
use super::{Outcome, history, output};
use crate::model::backup_key;
use crate::paths::Paths;
use crate::secrets::{Mask, Vault};
use crate::{jobs, platform};

#[derive(Subcommand)]
pub enum Command {
    /// Back an app up now, and wait for it
    Run { app: String },
    /// Show an app's snapshots, of every node
    List {
        app: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Get a snapshot, stop the app, put the snapshot in the place of its data, and start it. The old data is kept
    Restore {
        app: String,
        /// An id from `backup list` [default: this node's newest, or with none, that of the only other node]
        #[arg(value_parser = snapshot)]
        snapshot: Option<String>,
    },
    /// Start backing up afresh, although the repository is gone or has snapshots that this node has not restored
    Reset { app: String },
}

#[derive(Serialize, Deserialize)]
struct Snapshot {
    #[serde(rename(deserialize = "short_id"))]
    id: String,
    time: jiff::Timestamp,
    #[serde(rename(deserialize = "hostname"))]
    node: String,
}

fn snapshot(text: &str) -> Result<String, &'static str> {
    let is_valid = text == "latest" || !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_valid.then(|| text.to_owned()).ok_or("expected an id as `backup list` shows it")
}

pub async fn run(config: &Config, command: Command) -> Outcome {
    let paths = config.paths()?;
    let (key, path, body) = match command {
        Command::List { app, json } => return list(&paths, &app, json),
        Command::Run { app } => (backup_key(&app), job_path(&backup_key(&app), "/runs"), json!({})),
        Command::Reset { app } => (backup_key(&app), app_path(&app, "reset-backup"), json!({})),
        Command::Restore { app, snapshot } => {
            (backup_key(&app), app_path(&app, "restore"), snapshot.as_deref().unwrap_or("latest").into())
        }
    };
    let status = waiting::queue_and_wait(&paths, &key, (&path, body), true, None).await?;
    Ok(super::exit_code(status == ExitCode::SUCCESS))
}

fn list(paths: &Paths, app: &str, as_json: bool) -> Outcome {
    platform::become_owner_of(paths.root())?;
    let mut revision = history::applied(paths)?;
    let job = revision.backups.remove(app);
    let (job, backup) = job
        .as_ref()
        .and_then(|job| Some((job, job.backup.as_ref()?)))
        .with_context(|| format!("this node has no app named `{app}` with a `backup`"))?;
    let (vault, mut mask) = (Vault::read_only(paths.clone()), Mask::default());
    let mut restic = std::process::Command::new("restic");
    restic.args(["snapshots", "--json", "--no-lock", "--no-cache", "--tag", app]).stdin(Stdio::null());
    if let Some(target) = history::open(paths)?.load()?.records.get(app).and_then(|record| record.active_target()) {
        let variables;
        (variables, mask) = vault.variables(target)?;
        restic.envs(variables);
    } else if let Some(spec) = revision.apps.get(app) {
        // On an empty node, the app's secrets may have yet to be set again.
        restic.envs(&spec.env);
        restic.envs(vault.join(&spec.env, &spec.secrets, &mut mask).unwrap_or_default());
    }
    restic
        .envs(vault.join(&job.env, &job.secrets, &mut mask)?)
        .envs(jobs::restic_environment(&vault, backup, &mut mask)?);
    let ended = restic.output().with_context(|| {
        format!("cannot run restic; install it with `{}`", platform::install_line("restic").unwrap_or_default())
    })?;
    ensure!(
        ended.status.success(),
        "restic: {}",
        reconciler_spec::redact_urls(&mask.text(String::from_utf8_lossy(&ended.stderr).trim()))
    );
    let mut snapshots = serde_json::from_slice::<Option<Vec<Snapshot>>>(&ended.stdout)?.unwrap_or_default();
    snapshots.sort_by_key(|snapshot| std::cmp::Reverse(snapshot.time));
    if as_json {
        return output::json(&snapshots).map(|()| ExitCode::SUCCESS);
    }
    let rows = snapshots
        .into_iter()
        .map(|Snapshot { id, time, node }| vec![id, format!("{time:.0}"), listing::from_now(Some(time)), node]);
    let header = ["ID", "TIME", "AGE", "NODE"].map(str::to_owned).to_vec();
    output::say(&output::columns(&[header].into_iter().chain(rows).collect::<Vec<_>>()).join("\n"))
        .map(|()| ExitCode::SUCCESS)
}
