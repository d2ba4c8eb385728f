//! The command line. The comments here are the `--help` text.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use super::{doctor, exec, front, history, import, init, logs, run, secret, service, status, steer, validate, wait};

/// GitOps for phones and small servers: push a spec, and the app is built, running and served
#[derive(Parser)]
#[command(name = "reconciler", version, after_help = "New here? Try `reconciler demo`.")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub place: Place,
}

#[derive(Args)]
#[command(next_help_heading = "Node")]
pub struct Place {
    /// The node's state folder [default: the config's, else ~/.local/state/reconciler]
    #[arg(long, global = true, env = "RECONCILER_STATE_DIR", value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// The node's settings [default: reconciler/config.yaml in ~/.config, else in /etc]
    #[arg(long, global = true, env = "RECONCILER_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Make an example spec repo and run it, until Ctrl-C
    Demo,
    /// Start a spec repo, or add an app to one
    Init(init::Options),
    /// Turn a PM2 ecosystem file, Procfile, shipnode.conf or .minishinobi.json into specs
    Import(import::Options),
    /// Run the agent: keep this node as a spec repo describes it
    Run(Box<run::Options>),
    /// Check the specs of a working tree
    Validate(validate::Options),
    /// Print the JSON Schema of specs, for editors
    Schema,
    /// Show what pushing a working tree would change on this node
    Plan(super::plan::PlanOptions),
    /// Show the state of the apps, and the reasons for it
    Status(status::Options),
    /// Fetch specs and sources now
    Sync(wait::SyncOptions),
    /// Fetch, then wait until the node has converged or failed
    Wait(wait::WaitOptions),
    /// Show an app's output
    Logs(logs::Options),
    /// List an app's deployments
    Releases(history::ReleasesOptions),
    /// Show what happened, and why
    Events(history::EventsOptions),
    /// Go back to an earlier deployment, and stay until the app's spec or source changes
    Rollback {
        #[command(flatten)]
        target: steer::Target,
        /// How many deployments to go back
        #[arg(value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
        steps: u32,
    },
    /// Keep an app down until `start`
    Stop(steer::Target),
    /// Undo `stop`
    Start(steer::Target),
    /// Keep an app running and repaired, but ignore new commits until `resume`
    Suspend(steer::Target),
    /// Undo `suspend` or `rollback`
    Resume(steer::Target),
    /// Replace an app's instances, by its strategy
    Restart(steer::Target),
    /// Try a failed deploy again now
    Retry(steer::Target),
    /// Abandon the deploy that is under way
    Cancel(steer::Target),
    /// Run a command in an app's live release, with its environment
    Exec(exec::Options),
    /// Encrypt values for specs
    #[command(subcommand)]
    Secret(secret::Command),
    /// Certificates
    #[command(subcommand)]
    Cert(front::CertCommand),
    /// Copy the templates of the edge's config into the spec repo, to change them
    Eject(front::EjectOptions),
    /// Delete the data, logs and events of an app whose spec was removed
    Purge { app: String },
    /// Stop the agent, the gateway and all apps, keeping their data
    Down,
    /// Run, list, draw, export and trigger jobs
    #[command(subcommand)]
    Job(super::job::Command),
    /// Make, list and restore an app's backups
    #[command(subcommand)]
    Backup(super::backup::Command),
    /// List, move and delete apps' data
    #[command(subcommand)]
    Data(super::data::Command),
    /// Show every node against the apps, from their reports
    Fleet(super::fleet::Options),
    /// Print a link that logs a browser in to the dashboard
    Dashboard {
        /// Instead, untie this GitHub name from its account, so that the name's new owner can log in
        #[arg(long, value_name = "USER")]
        forget: Option<String>,
    },
    /// Print the bearer token for scripts that use the API
    Token {
        /// Replace it, which also logs every browser out
        #[arg(long)]
        renew: bool,
    },
    /// Git hooks that check a push, and show what becomes of it
    #[command(subcommand)]
    Hook(super::hook::Command),
    /// Install or remove the service, for systemd or Termux
    #[command(subcommand)]
    Service(service::Command),
    /// Check this node, and say how to mend what is wrong
    Doctor(doctor::Options),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Manual,
}

/// The processes that the agent starts from its own binary, as `reconciler internal NAME`.
#[derive(Parser)]
pub enum Helper {
    Gateway { state_dir: PathBuf, id: String },
    Fetch,
    Exchange,
    Prepare,
    Hook,
    Job,
    MoveData,
    DemoApp,
}
