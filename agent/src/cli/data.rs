//! `reconciler data`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::bail;
use clap::Subcommand;
use serde::Serialize;
use serde_json::json;

use super::client::Client;
use super::{Outcome, history, output};
use crate::data::{self, AppView, DataKind};
use crate::model::{DataId, Reason, human_size, job_key};
use crate::paths::Paths;
use crate::store::LoggedEvent;

#[derive(Subcommand)]
pub enum Command {
    /// Show the data on this node, with that of removed apps and rescued files
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Give data to an app, which is paused meanwhile. What it had in that place is kept
    Move {
        /// An id from `data list`, or ID:PATH for a part of it
        from: DataId,
        /// An app, or APP:PATH for another path in its shared folder
        to: DataId,
    },
    /// Delete data that no app uses
    Remove {
        /// Ids from `data list`
        #[arg(required = true, value_name = "ID")]
        ids: Vec<DataId>,
    },
}

/// An entry of `data list --json`.
#[derive(Serialize)]
struct Entry {
    id: DataId,
    app: String,
    kind: DataKind,
    in_use: bool,
    files: u64,
    bytes: u64,
    folder: PathBuf,
    /// The names of its first few files or folders.
    holds: String,
}

pub async fn run(paths: &Paths, command: Command) -> Outcome {
    match command {
        Command::List { json: true } => output::json(&entries(paths)?)?,
        Command::List { json: false } => print(&entries(paths)?)?,
        Command::Move { from, to } => move_data(paths, &from, &to).await?,
        Command::Remove { ids } => {
            let entries_before = entries(paths)?;
            for id in ids {
                let mut client = Client::new(paths);
                let reply = client.post("/v1/data/remove", &id).await?;
                // Data that the app may still have links to is taken away while the app is paused.
                let is_queued = entries_before.iter().any(|entry| entry.id == id && entry.kind == DataKind::LeftBehind);
                output::say(&if is_queued { await_change(&mut client, &id.app).await? } else { reply.message })?;
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn move_data(paths: &Paths, from: &DataId, to: &DataId) -> anyhow::Result<()> {
    let rescued = || -> anyhow::Result<BTreeSet<String>> {
        let holdings = data::holdings(paths, &AppView::new(&to.app, None, None))?;
        let rescued = holdings.into_iter().filter(|holding| holding.kind == DataKind::Rescued);
        Ok(rescued.map(|holding| format!("{} ({})", holding.id, holding.summary())).collect())
    };
    let before = rescued()?;
    let mut client = Client::new(paths);
    output::complain(&client.post("/v1/data/move", &json!({"from": from, "to": to})).await?.message);
    output::say(&await_change(&mut client, &to.app).await?)?;
    for kept in rescued()?.difference(&before).filter(|kept| !kept.starts_with(&format!("{from} "))) {
        output::say(&format!("What it had in that place is kept as {kept}."))?;
    }
    Ok(())
}

/// Waits until the agent has carried out the request that it has just taken, and returns what it says of that.
async fn await_change(client: &mut Client<'_>, app: &str) -> anyhow::Result<String> {
    loop {
        let status = client.next_status().await?;
        let Some(found) = status.apps.iter().find(|found| found.name == app) else { bail!("{app} has been removed") };
        if found.reason != Some(Reason::MovingData) {
            break;
        }
    }
    let events: Vec<LoggedEvent> = client.get(&format!("/v1/events?app={app}")).await?;
    let (moved, failed) = (Reason::DataMoved.to_string(), Reason::DataMoveFailed.to_string());
    match events.iter().rfind(|event| event.reason == moved || event.reason == failed) {
        Some(event) if event.reason == moved => Ok(format!("{app}: {}", event.message)),
        Some(event) => bail!("{app}: {}", event.message),
        None => bail!("{app}: the change has not been made yet; `reconciler status {app}` says why"),
    }
}

/// Reads the disk itself, so that it also works with no agent.
fn entries(paths: &Paths) -> anyhow::Result<Vec<Entry>> {
    let records = history::open(paths)?.load()?.records;
    let revision = history::applied(paths).ok();
    let mut entries = Vec::new();
    for name in data::apps_with_folders(paths)? {
        let wanted = revision.as_ref().and_then(|revision| revision.apps.get(&name)).cloned();
        let mut view = AppView::new(&name, wanted, records.get(&name));
        view.is_kept |= revision.as_ref().is_none_or(|revision| revision.jobs.keys().any(|job| job_key(job) == name));
        for holding in data::holdings(paths, &view)? {
            let (files, bytes) = holding.measure();
            entries.push(Entry {
                app: name.clone(),
                kind: holding.kind,
                in_use: holding.kind.is_in_use(),
                files,
                bytes,
                holds: holding.summary(),
                id: holding.id,
                folder: holding.folder,
            });
        }
    }
    Ok(entries)
}

fn print(entries: &[Entry]) -> anyhow::Result<()> {
    if entries.is_empty() {
        return output::say("No app has data on this node.");
    }
    let mut rows = vec![["ID", "SIZE", "WHAT"].map(str::to_owned).to_vec()];
    for entry in entries {
        rows.push(vec![entry.id.to_string(), human_size(entry.bytes), describe(entry.kind).to_owned()]);
    }
    let mut lines = output::columns(&rows).into_iter();
    output::say(&lines.next().unwrap_or_default())?;
    for (entry, line) in entries.iter().zip(lines) {
        output::say(&line)?;
        output::say(&output::wrap(&entry.holds, 2, output::width()).join("\n"))?;
    }
    Ok(())
}

fn describe(kind: DataKind) -> &'static str {
    match kind {
        DataKind::Shared => "shared, in use",
        DataKind::Removed => "of a removed app",
        DataKind::LeftBehind => "no longer shared",
        DataKind::InLiveRelease => "in the live release",
        DataKind::InOldRelease => "in an old release",
        DataKind::Rescued => "rescued",
        DataKind::Replaced => "from before a restore",
    }
}
