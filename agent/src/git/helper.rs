//! Both ends of the pipe to the fetch helper.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, bail};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::order::{Order, PruneOrder, PruneReport, Report, Request};
use super::{Access, Answer, Exchange, Query, Remote, fetch, prune};
use crate::model::{NodeReport, human_duration};
use crate::process::describe_exit;
use crate::{files, platform};

/// How long a remote may send nothing.
const STALL_LIMIT: Duration = Duration::from_secs(30);
/// Generous, as a first fetch of a large repo over a phone's connection must fit.
const TOTAL_LIMIT: Duration = Duration::from_secs(60 * 60);

/// Starting libgit2 parses the system's CA bundle, which takes longer than a whole local fetch.
/// It is loaded when an https remote is met.
pub fn skip_certificates(command: &mut Command) {
    command.env("SSL_CERT_FILE", "/dev/null");
}

pub async fn ask(order: &Order, standby: Option<Helper>) -> Report {
    let fetch = async { standby.map_or_else(Helper::for_fetch, Ok)?.ask(&Request::Fetch(order)).await };
    let report = tokio::time::timeout(TOTAL_LIMIT, fetch).await;
    let report = report.unwrap_or_else(|_| bail!("the fetch did not end within {}", human_duration(TOTAL_LIMIT)));
    report.unwrap_or_else(|error| Report { error: Some(format!("{error:#}")), ..Report::default() })
}

pub async fn prune(order: PruneOrder) -> PruneReport {
    let request: Request = Request::Prune(order);
    let report = tokio::time::timeout(TOTAL_LIMIT, async { Helper::for_fetch()?.ask(&request).await }).await;
    let report = report.unwrap_or_else(|_| bail!("it did not end within {}", human_duration(TOTAL_LIMIT)));
    report.unwrap_or_else(|error| PruneReport { freed: 0, error: Some(format!("{error:#}")) })
}

/// Fetches into a scratch folder, for a command that must change nothing on the node.
pub async fn ask_once(
    remote: &Remote,
    access: &Access,
    queries: &[Query],
) -> anyhow::Result<Vec<Result<Answer, String>>> {
    let (cache, unknown) = (files::scratch_folder("reconciler-fetch")?, |query: &Query| (query.clone(), None));
    let order = Order {
        remote: remote.clone(),
        access: access.clone(),
        cache,
        cached: false,
        queries: queries.iter().map(unknown).collect(),
    };
    let report = ask(&order, None).await;
    files::remove_tree(&order.cache)?;
    let error = format!("cannot fetch {remote}: {}", report.error.unwrap_or_default());
    let answers = report.answers.into_iter().chain(std::iter::repeat(None)).take(queries.len());
    Ok(answers.map(|answer| answer.ok_or_else(|| error.clone())).collect())
}

pub async fn exchange(exchange: &Exchange) -> Result<BTreeMap<String, NodeReport>, String> {
    let done = tokio::time::timeout(4 * STALL_LIMIT, async { Helper::start("exchange")?.ask(exchange).await })
        .await
        .map_err(|_| "it did not end in time".to_owned())?;
    done.map_err(|error| format!("{error:#}"))?
}

/// A process that waits for its one order. It ends when this is dropped.
pub struct Helper(tokio::process::Child);

impl Helper {
    pub fn for_fetch() -> anyhow::Result<Self> {
        Self::start("fetch")
    }

    fn start(kind: &str) -> anyhow::Result<Self> {
        let mut command = platform::own_command(kind);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        skip_certificates(&mut command);
        // Its own session keeps a Ctrl-C meant for the agent from looking like a failed fetch.
        platform::detach(&mut command, None);
        Ok(Self(tokio::process::Command::from(command).kill_on_drop(true).spawn().context("cannot start the fetch")?))
    }

    async fn ask<T: DeserializeOwned>(mut self, order: &impl Serialize) -> anyhow::Result<T> {
        // The input is held open to the end: the helper takes its closing for the agent's death.
        let (mut input, output) = self.0.stdin.take().zip(self.0.stdout.take()).context("the fetch has no pipes")?;
        input.write_all(format!("{}\n", serde_json::to_string(order)?).as_bytes()).await?;
        let mut answer = Vec::new();
        BufReader::new(output).read_until(b'\n', &mut answer).await?;
        if answer.ends_with(b"\n") {
            return Ok(serde_json::from_slice(&answer)?);
        }
        let ended = self.0.wait_with_output().await?;
        bail!("the fetch {}: {}", describe_exit(ended.status), String::from_utf8_lossy(&ended.stderr).trim())
    }
}

pub fn serve_helper() -> anyhow::Result<()> {
    serve(|request: &Request| match request {
        Request::Fetch(order) => serde_json::to_string(&fetch::run(order)),
        Request::Prune(order) => serde_json::to_string(&prune::run(order)),
    })
}

pub fn serve_exchange() -> anyhow::Result<()> {
    serve(|exchange: &Exchange| serde_json::to_string(&exchange.carry_out()))
}

/// `work` returns its answer as one line of JSON.
fn serve<J: DeserializeOwned>(work: impl FnOnce(&J) -> serde_json::Result<String>) -> anyhow::Result<()> {
    platform::configure_libgit2(STALL_LIMIT)?;
    let mut line = String::new();
    io::stdin().lock().read_line(&mut line)?;
    let order = serde_json::from_str(&line)?;

    std::thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(1);
    });
    Ok(writeln!(io::stdout(), "{}", work(&order)?)?)
}
