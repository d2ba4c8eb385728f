//! The commands. They parse, ask and print; the work is done elsewhere.

mod args;
mod backup;
mod client;
mod config;
mod data;
mod demo;
mod doctor;
mod down;
mod examples;
mod exec;
mod fleet;
mod front;
mod history;
mod hook;
mod import;
mod init;
mod job;
mod login;
mod logs;
mod manual;
mod output;
mod plan;
mod progress;
mod prompt;
mod run;
mod secret;
mod service;
mod spec_repo;
mod spec_text;
mod status;
mod steer;
mod validate;
mod wait;

use std::process::ExitCode;
use std::time::Duration;

use args::{Cli, Command, Helper};
use clap::{FromArgMatches, Parser};

use config::{Config, UsageError};

use crate::paths::Paths;
use crate::plan::Request;
use crate::{gateway, git, platform, release};

type Outcome = anyhow::Result<ExitCode>;

pub fn main() -> ExitCode {
    // A helper is on the way of every deploy, and has no use for the tree of all commands.
    let outcome = match std::env::args_os().nth(1).is_some_and(|command| command == "internal") {
        true => serve(Helper::parse_from(std::env::args_os().skip(1))),
        false => {
            dispatch(Cli::from_arg_matches(&examples::command().get_matches()).unwrap_or_else(|error| error.exit()))
        }
    };
    outcome.unwrap_or_else(|error| {
        // As after `reconciler logs | head`.
        if error.is::<output::Closed>() {
            return ExitCode::SUCCESS;
        }
        output::complain(&format!("error: {error:#}"));
        ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
    })
}

fn dispatch(Cli { command, place }: Cli) -> Outcome {
    let config = || Config::load(&place);
    let paths = || config()?.paths();
    let owned_paths = || paths().and_then(|paths| Ok(platform::become_owner_of(paths.root()).map(|()| paths)?));
    let steer = |target, request| block_on(steer::request(&paths()?, target, request));
    match command {
        Command::Run(options) => block_on(run::run(config()?, *options)),
        Command::Demo => demo::run(place.state_dir.clone()),
        Command::Init(options) => block_on(init::run(&config()?, options)),
        Command::Import(options) => import::run(&config()?, &options),
        Command::Schema => output::say(&reconciler_spec::json_schema()).map(|()| ExitCode::SUCCESS),
        Command::Exec(options) => exec::run(owned_paths()?, options),
        Command::Cert(command) => front::cert(&owned_paths()?, command),
        Command::Eject(options) => front::eject(&config()?, &options),
        Command::Secret(command) => secret::run(&config()?, command),
        Command::Validate(options) => validate::run(&config()?, &options),
        Command::Plan(options) => block_on(plan::run(&config()?, &options)),
        Command::Status(options) => block_on(status::run(&paths()?, options)),
        Command::Sync(options) => block_on(wait::sync(&paths()?, options)),
        Command::Wait(options) => block_on(wait::wait(&paths()?, options)),
        Command::Logs(options) => logs::run(&paths()?, &options),
        Command::Releases(options) => history::releases(&paths()?, &options),
        Command::Events(options) => history::events(&paths()?, &options),
        Command::Rollback { target, steps } => steer(target, Request::Rollback(steps)),
        Command::Stop(target) => steer(target, Request::Stop),
        Command::Start(target) => steer(target, Request::Start),
        Command::Suspend(target) => steer(target, Request::Suspend),
        Command::Resume(target) => steer(target, Request::Resume),
        Command::Restart(target) => steer(target, Request::Restart),
        Command::Retry(target) => steer(target, Request::Retry),
        Command::Cancel(target) => steer(target, Request::Cancel),
        Command::Purge { app } => block_on(steer::purge(&paths()?, &app)),
        Command::Down => block_on(down::run(owned_paths()?)),
        Command::Service(command) => block_on(service::run(command, place.state_dir.clone())),
        Command::Doctor(options) => block_on(doctor::run(config()?, &options)),
        Command::Completions { shell } => manual::completions(shell),
        Command::Dashboard { forget } => block_on(login::dashboard(&paths()?, forget)),
        Command::Token { renew } => block_on(login::token(&paths()?, renew)),
        Command::Hook(command) => block_on(hook::run(&config()?, command)),
        Command::Job(command) => block_on(job::run(&config()?, command)),
        Command::Backup(command) => block_on(backup::run(&config()?, command)),
        Command::Data(command) => block_on(data::run(&paths()?, command)),
        Command::Fleet(options) => block_on(fleet::run(&config()?, options)),
        Command::Manual => manual::page(),
    }
}

fn serve(helper: Helper) -> Outcome {
    match helper {
        Helper::Fetch => git::serve_helper().map(|()| ExitCode::SUCCESS),
        Helper::Exchange => git::serve_exchange().map(|()| ExitCode::SUCCESS),
        Helper::Prepare => release::serve_prepare(),
        Helper::Job => crate::jobs::serve_helper(),
        Helper::MoveData => crate::data::serve_helper(),
        Helper::Hook => release::serve_hook(),
        Helper::Gateway { state_dir, id } => {
            let id = id.parse().map_err(|()| anyhow::anyhow!("the gateway is started by `reconciler run`"))?;
            run::init_logging(config::LogFormat::Text, tracing::Level::INFO);
            block_on(async { gateway::serve(Paths::new(state_dir), id).await.map(|()| ExitCode::SUCCESS) })
        }
        Helper::DemoApp => block_on(demo::serve_app()),
    }
}

/// One thread does all the work, so that tasks share state without locks and an idle process has
/// nothing to wake.
fn block_on(future: impl Future<Output = Outcome>) -> Outcome {
    platform::share_one_heap();
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().max_blocking_threads(4).thread_keep_alive(Duration::from_secs(2)).build()?;
    let outcome = tokio::task::LocalSet::new().block_on(&runtime, future);
    // Whatever is still being deleted is picked up by the next agent.
    runtime.shutdown_timeout(Duration::from_secs(1));
    outcome
}

fn exit_code(succeeded: bool) -> ExitCode {
    if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
