//! `reconciler dashboard` and `reconciler token`. Being able to reach the control socket is what entitles to either.

use std::process::ExitCode;

use serde_json::json;

use super::client::Client;
use super::{Outcome, output};
use crate::paths::Paths;

pub async fn dashboard(paths: &Paths, forget: Option<String>) -> Outcome {
    if let Some(user) = forget {
        output::say(&Client::new(paths).post("/v1/github/forget", &json!({"user": user})).await?.message)?;
        return Ok(ExitCode::SUCCESS);
    }
    output::say(&Client::new(paths).post("/v1/links", &()).await?.message)?;
    output::complain("This logs one browser in, within 10 minutes.");
    Ok(ExitCode::SUCCESS)
}

pub async fn token(paths: &Paths, renew: bool) -> Outcome {
    output::say(&Client::new(paths).post("/v1/token", &json!({"renew": renew})).await?.message)
        .map(|()| ExitCode::SUCCESS)
}
