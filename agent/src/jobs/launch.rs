//! From a run that is due to the helper that carries it out.

use reconciler_spec::{Command, Job};

use super::helper::{Checkout, Orders, Work};
use super::{launch_backup, script};
use crate::git::{self, Remote};
use crate::model::{Run, Tag, Target};
use crate::platform;
use crate::process::Launch;
use crate::process::runner::Step;
use crate::release::{self, Launcher, Setting};

pub fn launch(
    launcher: &Launcher,
    tag: &Tag,
    job: &Job,
    run: &Run,
    target: &Target,
    spec_repo: Option<&Remote>,
) -> anyhow::Result<Launch> {
    let (paths, key) = (&launcher.paths, &tag.app);
    let mut folder = paths.run_folder(key, run.number);
    let (work, step) = match &job.backup {
        Some(backup) => {
            if run.number == Run::CHECK {
                folder = paths.app(key).join("check");
            }
            launch_backup::work(launcher, job, backup, run, target)?
        }
        None => script_work(launcher, key, job, run, target, spec_repo)?,
    };
    let step = Step { copies: Some(folder.clone()), ..step };
    let orders = Orders { paths: paths.clone(), outcome: paths.outcome(tag.id), folder, work, step };
    let mut launch = release::helper("job", &orders)?;
    git::skip_certificates(&mut launch.command);
    Ok(launch)
}

fn script_work(
    launcher: &Launcher,
    key: &str,
    job: &Job,
    run: &Run,
    target: &Target,
    spec_repo: Option<&Remote>,
) -> anyhow::Result<(Work, Step)> {
    let paths = &launcher.paths;
    let mut setting = launcher.run_setting(target)?;
    add_variables(launcher, job, run, &mut setting)?;
    let mut checkout = None;
    if job.app.is_none() {
        setting.environment.retain(|name, _| name != "RECONCILER_APP" && name != "RECONCILER_RELEASE");
        setting.folder = paths.shared(key);
        if let Some((cache, tree)) = launcher.git_cache(target, spec_repo).zip(target.origin.tree.clone()) {
            setting.folder = paths.workspace(key).join(target.workdir());
            checkout = Some(Checkout { cache, tree, folder: paths.workspace(key) });
        }
    }
    let file = paths.app(key).join("script");
    let shell = Command::Direct([&platform::shell(), &file].map(|word| word.to_string_lossy().into_owned()).to_vec());
    let work = Work::Script { text: script::of_steps(&job.steps), file, checkout };
    Ok((work, setting.step(&shell, job.timeout, None)))
}

/// Adds the job's own variables to those of its app.
pub(super) fn add_variables(launcher: &Launcher, job: &Job, run: &Run, setting: &mut Setting) -> anyhow::Result<()> {
    setting.environment.extend(launcher.vault.join(&job.env, &job.secrets, &mut setting.mask)?);
    let own = [
        ("RECONCILER_JOB", job.name.clone()),
        ("RECONCILER_RUN", run.number.to_string()),
        ("MESSAGE", run.message.clone()),
    ];
    setting.environment.extend(own.map(|(name, value)| (name.into(), value.into())));
    Ok(())
}
