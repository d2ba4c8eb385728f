//! The helper that carries out one try of a run, and records how it ended. It needs no agent for that.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::Ordering;

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::backup;
use super::failure::Failure;
use crate::paths::Paths;
use crate::plan::Exit;
use crate::process::runner::{self, Step};
use crate::{files, git, platform, release};

pub const RESULT: &str = "result";

#[derive(Serialize, Deserialize)]
pub struct Orders {
    pub paths: Paths,
    pub outcome: PathBuf,
    /// The run's own.
    pub folder: PathBuf,
    pub work: Work,
    pub step: Step,
}

#[derive(Serialize, Deserialize)]
pub enum Work {
    Script { text: String, file: PathBuf, checkout: Option<Checkout> },
    Backup(Box<backup::Order>),
}

#[derive(Serialize, Deserialize)]
pub struct Checkout {
    pub cache: PathBuf,
    pub tree: String,
    pub folder: PathBuf,
}

pub fn serve_helper() -> anyhow::Result<ExitCode> {
    let orders: Orders = runner::read_order()?;
    // After a power cut, this process's entry is what tells an interrupted run from one that never began.
    let _ = File::open(orders.paths.processes()).and_then(|folder| folder.sync_all());
    let interrupted = platform::outlast_term();
    platform::lower_priority();
    let (code, exit) = match orders.carry_out() {
        _ if interrupted.load(Ordering::Relaxed) => return Ok(runner::record(&orders.outcome, &Exit::Unseen)),
        Ok(()) => (0, Exit::Done),
        Err(Failure { reason, code, message }) => (code, Exit::Failed(reason, message)),
    };
    let _ = fs::write(orders.folder.join(RESULT), serde_json::to_vec(&(code, jiff::Timestamp::now()))?);
    Ok(runner::record(&orders.outcome, &exit))
}

impl Orders {
    fn carry_out(&self) -> Result<(), Failure> {
        create_empty(&self.folder)?;
        match &self.work {
            Work::Backup(order) => backup::carry_out(order, &self.paths, &self.step, &self.folder),
            Work::Script { text, file, checkout } => {
                self.write_script(text, file)?;
                if let Some(Checkout { cache, tree, folder }) = checkout {
                    create_empty(folder)?;
                    git::check_out(cache, tree, folder)?;
                }
                self.step.run().map_err(|(mishap, how)| Failure::of_step(&mishap, how))
            }
        }
    }

    fn write_script(&self, text: &str, file: &Path) -> anyhow::Result<()> {
        files::write_atomically(file, text.as_bytes(), 0o600).context("cannot write its script")?;
        let Some(account) = &self.step.account else { return Ok(()) };
        release::hand_over(file, account)?;
        release::open_the_way(file, self.paths.root(), account)
    }
}

fn create_empty(folder: &Path) -> anyhow::Result<()> {
    let created = files::remove_tree(folder).and_then(|()| files::create_closed(folder));
    created.with_context(|| format!("cannot create {}", folder.display()))
}
