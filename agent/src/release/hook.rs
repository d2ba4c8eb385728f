//! The helper that runs a hook, and records how it ended.

use std::fs::File;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use crate::data::Baseline;
use crate::model::{Reason, Role};
use crate::plan::Exit;
use crate::process::runner::{self, Mishap, Step};

#[derive(Serialize, Deserialize)]
pub struct HookOrder {
    pub role: Role,
    pub step: Step,
    /// The folder of the release that it runs for.
    pub release: PathBuf,
    pub outcome: PathBuf,
    /// The folder in which this process is registered.
    pub registry: PathBuf,
}

pub fn serve_hook() -> anyhow::Result<ExitCode> {
    let order: HookOrder = runner::read_order()?;
    // After a power cut, that entry is what tells an interrupted hook from one that never began.
    let _ = File::open(&order.registry).and_then(|folder| folder.sync_all());
    // A hook that cleans up when it is told to stop still needs someone to take its output.
    let interrupted = crate::platform::outlast_term();
    let exit = match order.run() {
        _ if interrupted.load(Ordering::Relaxed) => Exit::Unseen,
        Ok(()) => Exit::Done,
        Err((_, what)) => Exit::Failed(Reason::HookFailed, format!("the {} {what}", order.role)),
    };
    Ok(runner::record(&order.outcome, &exit))
}

impl HookOrder {
    /// What a `before` hook writes, such as collected assets, is part of the release like the build's output.
    fn run(&self) -> Result<(), (Mishap, String)> {
        let baseline = Baseline::of(&self.release, None).filter(|_| self.role == Role::Before);
        let Some(baseline) = baseline.filter(Baseline::is_noted) else { return self.step.run() };
        let by_the_app = baseline.find_written(Some(&[]));
        let outcome = self.step.run();
        if let Ok(by_the_app) = by_the_app {
            let _ = baseline.renew(&by_the_app);
        }
        outcome
    }
}
