//! `reconciler down`.

use std::process::ExitCode;

use rustix::fs::FlockOperation;

use super::client::{Client, NoAgent};
use super::config::DEFAULT_INTERVAL;
use super::{Outcome, output};
use crate::paths::Paths;
use crate::reconcile::{Agent, Settings, Until};
use crate::{files, process};

pub async fn run(paths: Paths) -> Outcome {
    super::service::keep_down(&paths)?;
    // In a copy that was made of hard links, the socket leads to the agent of the original.
    let has_no_agent = files::lock(paths.root(), FlockOperation::NonBlockingLockShared).is_ok();
    if !has_no_agent {
        match Client::new(&paths).post("/v1/down", &()).await {
            // The lock comes free when the agent has exited.
            Ok(_) => drop(files::lock(paths.root(), FlockOperation::LockShared)?),
            Err(error) if error.is::<NoAgent>() => {}
            Err(error) => return Err(error),
        }
    }
    // Apps outlive their agent, so with none running this process stands in for it.
    if !process::registered(&paths)?.is_empty() {
        let settings = Settings {
            paths,
            upstream: None,
            node: None,
            http: None,
            https: None,
            poll: DEFAULT_INTERVAL,
            resync: DEFAULT_INTERVAL,
        };
        Agent::start(settings).await?.run(Until::Down).await?;
    }
    output::say("The agent, the gateway and all apps are stopped. Their data is kept.")?;
    Ok(ExitCode::SUCCESS)
}
