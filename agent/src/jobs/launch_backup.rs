//! The orders for a run of a backup, or of its restore.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use reconciler_spec::{App, Backup, Command, Job, redact_urls};
use serde_json::json;

use super::backup::{Order, Task};
use super::helper;
use super::launch::add_variables;
use crate::model::{EnvFileStep, Origin, Recipe, Run, Target, Work, digest};
use crate::process::runner::Step;
use crate::process::{Environment, missing_tool};
use crate::release::{Launcher, Setting};
use crate::secrets::{Mask, Vault};

/// Other apps' backups wait for a check.
const CHECK_TIMEOUT: Duration = Duration::from_secs(60);

pub fn work(
    launcher: &Launcher,
    job: &Job,
    backup: &Backup,
    run: &Run,
    target: &Target,
) -> anyhow::Result<(helper::Work, Step)> {
    let has_release = launcher.paths.release(&job.name, &target.release).is_dir();
    let mut setting = if has_release { launcher.run_setting(target)? } else { bare_setting(launcher, &target.spec)? };
    add_variables(launcher, job, run, &mut setting)?;
    setting.environment.extend(restic_environment(&launcher.vault, backup, &mut setting.mask)?);
    let restic = Command::Shell("restic".to_owned());
    if let Some(missing) = missing_tool(&restic, 1, &setting.environment) {
        bail!(missing);
    }
    let order = Order {
        task: task(run),
        app: job.name.clone(),
        node: launcher.node.clone(),
        location: location_digest(backup),
        shown_location: redact_urls(&backup.to),
        run: backup.run.clone(),
        load: backup.load.clone(),
        exclude: backup.exclude.clone(),
        keep_for: backup.keep_for,
        shared: target.spec.shared.clone(),
        env_file: target.spec.env_file.clone(),
        has_release,
    };
    let timeout = if run.number == Run::CHECK { CHECK_TIMEOUT } else { job.timeout };
    Ok((helper::Work::Backup(Box::new(order)), setting.step(&restic, timeout, None)))
}

fn task(run: &Run) -> Task {
    let snapshot = run.snapshot.clone();
    let restore = format!("{} {}", run.number, run.began.unwrap_or_default());
    match run.work {
        Work::Usual if run.number == Run::CHECK => Task::Check,
        Work::Usual if run.resets => Task::Reset,
        Work::Usual => Task::Save,
        Work::Download if run.env_file == EnvFileStep::Due => Task::FetchEnvFile { snapshot },
        Work::Download => Task::Download { snapshot, restore },
        Work::Replace => Task::Replace { snapshot, restore },
    }
}

/// For an app with no release: the shared folder, and as many of the app's variables as this node can read.
fn bare_setting(launcher: &Launcher, spec: &Arc<App>) -> anyhow::Result<Setting> {
    let mut readable = App::clone(spec);
    readable.build.secrets.clear();
    if launcher.vault.join(&spec.env, &spec.secrets, &mut Mask::default()).is_err() {
        readable.secrets.clear();
    }
    let env_file = launcher.vault.admit(&readable).unwrap_or_default();
    let target = Target::new(Arc::new(readable), Origin::default(), Recipe::default(), env_file);
    Ok(Setting { folder: launcher.paths.shared(&spec.name), ..launcher.run_setting(&target)? })
}

/// Stands for `backup.to` in the ledger.
pub fn location_digest(backup: &Backup) -> String {
    digest(&json!(backup.to.trim_end_matches('/')))
}

pub fn restic_environment(vault: &Vault, backup: &Backup, mask: &mut Mask) -> anyhow::Result<Environment> {
    let password = vault.reveal(&backup.password).context(
        "cannot read backup.password; on a new node, put in what `reconciler secret encrypt` makes of the password",
    )?;
    mask.hide(password.as_bytes(), 4);
    Ok([("RESTIC_REPOSITORY".into(), (&backup.to).into()), ("RESTIC_PASSWORD".into(), password.into())].into())
}
