//! The commands, folders and environments that a release's processes start with.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use reconciler_spec::Command;
use rustix::fs::Access;
use serde::Serialize;

use super::hook::HookOrder;
use super::prepare::PrepareOrder;
use crate::git::{self, Remote};
use crate::model::{Tag, Target};
use crate::paths::Paths;
use crate::platform::{self, Account};
use crate::process::runner::Step;
use crate::process::{Environment, Launch, missing_tool, user_command};
use crate::secrets::{Mask, Vault};
use crate::{data, files};

#[derive(Clone)]
pub struct Launcher {
    pub paths: Paths,
    pub node: String,
    pub vault: Vault,
}

/// What a command of a release starts with.
pub struct Setting {
    pub folder: PathBuf,
    pub environment: Environment,
    pub account: Option<Account>,
    pub mask: Mask,
}

impl Launcher {
    /// `spec_repo` holds the source of an app that names no other. `None`: the release took no work, and is made.
    pub fn prepare(
        &self,
        tag: &Tag,
        target: &Arc<Target>,
        live: Option<&Target>,
        spec_repo: Option<&Remote>,
    ) -> anyhow::Result<Option<Launch>> {
        let spec = &target.spec;
        files::create_closed(&self.paths.shared(&spec.name))?;
        let build = |command: &Command| {
            let mut defaults = platform::build_environment(spec.user.is_some());
            defaults.extend(as_environment(&target.recipe.build_env));
            let mut setting = self.setting(target, defaults, self.vault.build_variables(target)?)?;
            setting.environment.insert("RECONCILER_CACHE".into(), self.paths.build_cache(&spec.name).into());
            anyhow::Ok(setting.step(command, spec.build.timeout, Some(spec.build.idle_timeout)))
        };

        let job = PrepareOrder {
            paths: self.paths.clone(),
            target: target.clone(),
            outcome: self.paths.outcome(tag.id),
            cache: self.git_cache(target, spec_repo),
            build: target.recipe.build.as_ref().map(build).transpose()?,
            account: account(target)?,
            live_workdir: live
                .filter(|live| live.release != target.release)
                .map(|live| self.paths.release(&spec.name, &live.release).join(live.workdir())),
        };
        // If it fails, the helper does too, and reports that in the usual way.
        if target.is_empty_release() && job.prepare().is_ok() {
            return Ok(None);
        }
        let mut launch = helper("prepare", &job)?;
        git::skip_certificates(&mut launch.command);
        Ok(Some(launch))
    }

    pub fn git_cache(&self, target: &Target, spec_repo: Option<&Remote>) -> Option<PathBuf> {
        let named = target.spec.source.as_ref().and_then(|source| source.repo.as_deref()).map(Remote::new);
        named.as_ref().or(spec_repo).map(|remote| remote.cache(&self.paths))
    }

    pub fn hook(&self, tag: &Tag, target: &Target) -> anyhow::Result<Launch> {
        let command = target.command(&tag.role).context("it has no such hook")?;
        let step = self.run_setting(target)?.step(command, target.spec.hooks.timeout, None);
        helper(
            "hook",
            &HookOrder {
                role: tag.role.clone(),
                step,
                release: self.paths.release(&target.spec.name, &target.release),
                outcome: self.paths.outcome(tag.id),
                registry: self.paths.processes(),
            },
        )
    }

    /// A command that runs in the release, as its instances do.
    pub fn command(&self, command: &Command, target: &Target, port: Option<u16>) -> anyhow::Result<(Launch, Mask)> {
        let Setting { folder, mut environment, account, mask } = self.run_setting(target)?;
        environment.extend(port.map(|port| ("PORT".into(), port.to_string().into())));
        if let Some(missing) = missing_tool(command, 1, &environment) {
            bail!(missing);
        }
        Ok((Launch { account, ..user_command(command, &folder, &environment).into() }, mask))
    }

    pub fn run_setting(&self, target: &Target) -> anyhow::Result<Setting> {
        let defaults = [("HOST".into(), "127.0.0.1".into())].into_iter().chain(as_environment(&target.recipe.env));
        let setting = self.setting(target, defaults.collect(), self.vault.variables(target)?)?;
        // Someone may have deleted them. If they cannot be made, the app may still do without.
        let shared = self.paths.shared(&target.spec.name);
        if !shared.exists() && files::create_closed(&shared).is_ok() {
            setting.account.iter().for_each(|account| _ = super::ownership::hand_over(&shared, account));
        }
        let _ = platform::with_rights_of(setting.account.as_ref(), || {
            data::create_shared_dirs(&target.spec.shared, &shared)
        });
        Ok(setting)
    }

    fn setting(
        &self,
        target: &Target,
        defaults: Environment,
        (own, mask): (Environment, Mask),
    ) -> anyhow::Result<Setting> {
        let (app, account) = (&target.spec.name, account(target)?);
        let folder = self.paths.release(app, &target.release).join(target.workdir()).components().collect::<PathBuf>();
        let mut environment = platform::base_environment();
        if let Some(account) = &account {
            environment.extend(["USER", "LOGNAME"].map(|name| (name.into(), (&account.name).into())));
        }
        environment.insert("HOME".into(), self.home(app, account.as_ref()).into());
        environment.extend(defaults.into_iter().chain(own));
        if !target.recipe.path.is_empty() {
            let inherited = environment.get(OsStr::new("PATH")).map(std::env::split_paths).into_iter().flatten();
            let path = std::env::join_paths(target.recipe.path.iter().map(|bin| folder.join(bin)).chain(inherited));
            environment.insert("PATH".into(), path.context("the state folder's path cannot be part of PATH")?);
        }
        environment.extend([
            ("RECONCILER_APP".into(), app.into()),
            ("RECONCILER_NODE".into(), (&self.node).into()),
            ("RECONCILER_RELEASE".into(), (&target.release).into()),
            ("RECONCILER_COMMIT".into(), (&target.origin.commit).into()),
            ("RECONCILER_SHARED".into(), self.paths.shared(app).into()),
        ]);
        Ok(Setting { folder, environment, account, mask })
    }

    /// Package managers keep their downloads there, and a service's user often has none.
    fn home(&self, app: &str, account: Option<&Account>) -> PathBuf {
        let usual = match account {
            Some(account) => {
                Some(account.home.clone()).filter(|home| home.metadata().is_ok_and(|home| home.uid() == account.uid))
            }
            None => std::env::var_os("HOME")
                .map(PathBuf::from)
                .filter(|home| rustix::fs::access(home, Access::WRITE_OK).is_ok()),
        };
        usual.unwrap_or_else(|| {
            let _ = files::create_closed(&self.paths.home(app));
            self.paths.home(app)
        })
    }
}

impl Setting {
    pub fn step(self, command: &Command, timeout: Duration, idle_timeout: Option<Duration>) -> Step {
        let Self { folder, environment, account, mask } = self;
        Step {
            command: command.clone(),
            folder,
            environment: environment.into_iter().collect(),
            account,
            mask,
            timeout,
            idle_timeout,
            copies: None,
        }
    }
}

fn account(target: &Target) -> anyhow::Result<Option<Account>> {
    target.spec.user.as_deref().map_or(Ok(None), Account::other).map_err(anyhow::Error::msg)
}

fn as_environment(variables: &BTreeMap<String, String>) -> Environment {
    variables.iter().map(|(name, value)| (name.into(), value.into())).collect()
}

pub fn helper(name: &str, job: &impl Serialize) -> anyhow::Result<Launch> {
    Ok(Launch { input: Some(serde_json::to_vec(job)?), ..platform::own_command(name).into() })
}
