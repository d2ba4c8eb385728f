//! `reconciler hook`: git hooks that check a push, and show what becomes of it.

use std::path::PathBuf;
use std::process::ExitCode;
use std::{fs, io};

use anyhow::{Context, ensure};
use clap::{Args, Subcommand, ValueEnum};

use super::client::{Client, NoAgent};
use super::config::{Config, SpecFolder};
use super::progress::Progress;
use super::{Outcome, exit_code, output, status, validate};
use crate::admin::Reached;
use crate::git::Hooked;
use crate::paths::Paths;
use crate::report::{AppStatus, SyncOptions};
use crate::shell::shell_word;
use crate::{files, platform};

/// By this a hook is known to be ours, and may be replaced.
const MARK: &str = "# Written by `reconciler hook install`.";

#[derive(Subcommand)]
pub enum Command {
    /// In a bare repo on the node, reject invalid specs and show each rollout. In a working copy, validate before each push
    Install {
        #[arg(default_value = ".")]
        dir: PathBuf,
        /// The bare repo holds an app's source and no specs, so only show the rollout
        #[arg(long)]
        source: bool,
        #[command(flatten)]
        specs: Specs,
    },
    /// Installed hooks call this, so it must stay as it is
    #[command(hide = true)]
    Run {
        hook: Hook,
        #[command(flatten)]
        specs: Specs,
    },
}

#[derive(Args)]
pub struct Specs {
    /// The branch that nodes follow [default: the repo's default branch; in a working copy, all]
    #[arg(long, env = "RECONCILER_BRANCH")]
    branch: Option<String>,
    /// The folder that holds the specs [default: specs]
    #[arg(long, env = "RECONCILER_PATH", value_name = "DIR")]
    path: Option<SpecFolder>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Hook {
    PrePush,
    PreReceive,
    PostReceive,
}

pub async fn run(config: &Config, command: Command) -> Outcome {
    let (hook, specs) = match command {
        Command::Install { dir, source, specs } => return install(config, &Hooked::at(&dir)?, source, specs),
        Command::Run { hook, specs } => (hook, specs),
    };
    let repo = Hooked::of_running_hook()?;
    let followed = specs
        .branch
        .map(|branch| format!("refs/heads/{branch}"))
        .or_else(|| repo.default_branch().filter(|_| hook == Hook::PreReceive));
    let mut succeeded = true;
    for line in io::stdin().lines().collect::<Result<Vec<_>, _>>()? {
        // Both kinds of line have the new commit and then the ref that is to point to it.
        let [_, commit, name, ..] = line.split(' ').collect::<Vec<_>>()[..] else { continue };
        if commit.bytes().all(|digit| digit == b'0') || !name.starts_with("refs/heads/") {
            continue;
        }
        if hook == Hook::PostReceive {
            succeeded &= match show_rollout(&config.paths()?, commit).await {
                Err(error) if error.is::<NoAgent>() => {
                    output::say("No agent is running. The push is kept, and deployed when one is.").map(|()| true)?
                }
                shown => shown?,
            };
        } else if followed.as_ref().is_none_or(|followed| followed == name) {
            let files = repo.spec_files(commit, specs.path.as_ref().map_or("specs", |path| &path.0));
            succeeded &= validate::judge(files, false)?.is_some();
        }
    }
    Ok(exit_code(succeeded))
}

fn install(config: &Config, repo: &Hooked, source: bool, specs: Specs) -> Outcome {
    ensure!(repo.is_bare() || !source, "--source is for a bare repo on the node, and this is a working copy");
    let hooks = if repo.is_bare() { &["pre-receive", "post-receive"][usize::from(source)..] } else { &["pre-push"] };
    let mut flags = vec![format!("--path={}", specs.path.as_ref().map_or(config.spec_folder(), |path| &path.0))];
    let branch = specs.branch.or(config.branch.clone());
    flags.extend(branch.iter().map(|branch| format!("--branch={branch}")));
    let scope = branch
        .map_or((if repo.is_bare() { "the default branch" } else { "every branch" }).to_owned(), |branch| {
            format!("the branch {branch}")
        });
    let summary = format!(
        "It checks {}/ on {scope}. If the agent is given another --path or --branch, give the same here.",
        &flags[0]["--path=".len()..]
    );
    if repo.is_bare() {
        flags.push(format!("--state-dir={}", config.paths()?.root().display()));
    }
    let (folder, flags) =
        (repo.hooks_folder()?, flags.iter().map(|flag| shell_word(flag)).collect::<Vec<_>>().join(" "));
    let call = |hook: &str| format!("{} hook run {hook} {flags}", shell_word(&platform::own_path().to_string_lossy()));
    for hook in hooks {
        ensure!(
            !repo.shares_hooks()?,
            "core.hooksPath is set for all repos, and nothing was written; have the {hook} hook there run this for this one:\n{}",
            call(hook)
        );
        let is_free =
            fs::read(folder.join(hook)).ok().is_none_or(|script| String::from_utf8_lossy(&script).contains(MARK));
        ensure!(
            is_free,
            "{} is there already, and nothing was written; add this to it:\n{}",
            folder.join(hook).display(),
            call(hook)
        );
    }
    for hook in hooks {
        let (file, script) =
            (folder.join(hook), format!("#!{}\n{MARK}\nexec {}\n", platform::shell().display(), call(hook)));
        files::install(&file, script.as_bytes(), 0o755).with_context(|| format!("cannot write {}", file.display()))?;
        output::say(&format!("Wrote {}", file.display()))?;
    }
    if !source {
        output::say(&summary)?;
    }
    Ok(ExitCode::SUCCESS)
}

async fn show_rollout(paths: &Paths, commit: &str) -> anyhow::Result<bool> {
    let (mut client, mut progress) = (Client::new(paths), Progress::new(paths));
    progress.pushed = Some(commit.to_owned());
    client.post("/v1/sync", &SyncOptions::default()).await?;
    while client.next_status().await?.fetching {}
    if !client.get::<Reached>(&format!("/v1/commits/{commit}")).await?.reached {
        return output::say(&format!("This node does not follow the branch of {commit:.7}.")).map(|()| true);
    }
    // A push is not kept open for what may take hours.
    let is_at_rest =
        |app: &AppStatus| app.converged || app.has_failed() || app.reason.is_some_and(|reason| reason.is_long_wait());
    let mut client = Client::new(paths);
    let status = loop {
        let status = progress.next(&mut client, None).await?;
        let is_stuck = status.has_failed() || status.apps.iter().any(|app| !app.converged && is_at_rest(app));
        let is_blocked = |app: &AppStatus| is_stuck && app.reason == Some(crate::model::Reason::WaitingForDependency);
        if !status.fetching
            && status.gateway.current
            && status.apps.iter().all(|app| is_at_rest(app) || is_blocked(app))
        {
            break status;
        }
    };
    let (troubled, well): (Vec<_>, Vec<_>) = status.apps.iter().partition(|app| !app.converged);
    for app in well {
        output::say(format!("{} is {} {}", app.name, app.state, app.urls.join(" ")).trim_end())?;
    }
    troubled
        .iter()
        .try_for_each(|app| output::say(&format!("{} is {}: {}", app.name, app.state, status::explanation(app))))?;
    for app in &status.apps {
        app.warnings.iter().try_for_each(|warning| output::say(&format!("warning: {}: {warning}", app.name)))?;
    }
    status.warnings.iter().try_for_each(|warning| output::say(&format!("warning: {warning}")))?;
    status.errors.iter().try_for_each(|error| output::say(&format!("error: {}", error.rendered)))?;
    Ok(!status.has_failed())
}
