//! The helper that checks out a release, builds it and marks it complete.
//!
//! It enforces the time-outs and records the outcome itself, so a build needs no agent to finish.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use rustix::fs::FlockOperation;
use serde::{Deserialize, Serialize};

use super::{carried, inventory, ownership};
use crate::model::{Reason, Target};
use crate::paths::Paths;
use crate::plan::Exit;
use crate::platform::{self, Account};
use crate::process::runner::{self, Mishap, Step, say};
use crate::{data, files, git};

/// Below this, a failed build is put down to the disk, whatever its tools made of it.
const NEARLY_FULL: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
pub struct PrepareOrder {
    pub paths: Paths,
    pub target: Arc<Target>,
    pub outcome: PathBuf,
    /// The git cache that has its files.
    pub cache: Option<PathBuf>,
    pub build: Option<Step>,
    pub account: Option<Account>,
    /// The working folder of the release that serves meanwhile.
    pub live_workdir: Option<PathBuf>,
}

type Failure = (Reason, String);

pub fn serve_prepare() -> anyhow::Result<ExitCode> {
    let order: PrepareOrder = runner::read_order()?;
    let Err((mut reason, mut message)) = order.prepare() else { return Ok(ExitCode::SUCCESS) };
    if reason == Reason::DiskFull || files::free_space(&order.folder()).is_some_and(|free| free < NEARLY_FULL) {
        (reason, message) = (Reason::DiskFull, format!("the disk is full: {message}"));
        // The release that served before is still in that folder if its data could not be moved aside.
        if data::Baseline::of(&order.folder(), None).is_none() {
            let _ = files::remove_tree(&order.folder());
        }
    }
    Ok(runner::record(&order.outcome, &Exit::Failed(reason, message)))
}

impl PrepareOrder {
    fn app(&self) -> &str {
        &self.target.spec.name
    }

    fn folder(&self) -> PathBuf {
        self.paths.release(self.app(), &self.target.release)
    }

    fn workdir(&self) -> PathBuf {
        self.folder().join(self.target.workdir())
    }

    pub fn prepare(&self) -> Result<(), Failure> {
        let extra_links = data::LinkNote::of(&self.folder());
        self.clear_folder(&extra_links).map_err(io_failure)?;
        self.check_out().map_err(io_failure)?;
        self.target.recipe.describe().iter().for_each(|line| say(format_args!("{line}")));
        self.hand_over().map_err(|error| {
            (
                if self.account.is_some() { Reason::UserUnavailable } else { Reason::CheckoutFailed },
                format!("{error:#}"),
            )
        })?;
        self.build.as_ref().map(|step| self.build(step)).transpose()?;
        // After the build, which may empty any folder and must not reach the live data when it does.
        self.link_data(&extra_links).map_err(io_failure)?;
        self.check_served_folder()?;
        let served =
            self.target.workdir().join(self.target.recipe.static_files.as_ref().map_or("", |files| &files.dir));
        inventory::mark_complete(&self.folder(), &served)
            .context("cannot mark the release complete")
            .map_err(io_failure)
    }

    /// A release that is built again may have served before, and so hold data and have links beyond its spec's.
    fn clear_folder(&self, extra_links: &data::LinkNote) -> anyhow::Result<()> {
        let folder = self.folder();
        let discard = &self.target.spec.shared.discard;
        let rescued =
            data::rescue_written(&self.paths, self.app(), &self.target.release, Some(&self.target), Some(discard));
        if let Some(id) = rescued.context("cannot move aside what the app has written into the release")? {
            say(format_args!("what the app had written into this release is kept as {id}"));
        }
        inventory::withdraw(&folder)?;
        files::remove_tree(&folder).context("cannot clear the release's folder")?;
        files::create_closed(&folder).context("cannot create the release's folder")?;
        extra_links.write(&folder).context("cannot note the links")
    }

    fn link_data(&self, extra_links: &data::LinkNote) -> anyhow::Result<()> {
        let shared = &self.target.spec.shared;
        platform::with_rights_of(self.account.as_ref(), || {
            data::link_shared(shared, &self.paths.shared(self.app()), &self.workdir(), self.live_workdir.as_deref())
        })?;
        data::note_links(shared, &self.folder(), self.target.workdir()).context("cannot note the links")?;
        data::record_baseline(&self.folder(), &self.target).context("cannot note the release's files")?;
        data::link_again(&self.paths, &self.target, extra_links)
    }

    fn check_out(&self) -> anyhow::Result<()> {
        let (Some(cache), Some(tree)) = (&self.cache, &self.target.origin.tree) else { return Ok(()) };
        say(format_args!("checking out commit {:.7}", self.target.origin.commit));
        git::check_out(cache, tree, &self.folder())
    }

    fn hand_over(&self) -> anyhow::Result<()> {
        let (paths, app) = (&self.paths, self.app());
        let lasting = [paths.shared(app), paths.build_cache(app), paths.home(app)];
        ownership::change_owner(&paths.app(app), &lasting, self.account.as_ref())
            .context("user: cannot hand over the app's folders")?;
        let Some(account) = &self.account else { return Ok(()) };
        ownership::hand_over(&self.folder(), account).context("user: cannot hand over the release")?;
        ownership::open_the_way(&self.folder(), paths.root(), account)
    }

    fn build(&self, step: &Step) -> Result<(), Failure> {
        platform::lower_priority();
        let (carried, cache, account) =
            (&self.target.recipe.cache, self.paths.build_cache(self.app()), self.account.as_ref());
        // A build that is being cancelled may still be writing to it.
        let lock = files::create_closed(&cache).and_then(|()| files::lock(&cache, FlockOperation::LockExclusive));
        let _lock = lock.context("cannot use the build's cache").map_err(io_failure)?;
        platform::with_rights_of(account, || carried::restore(carried, &cache, &self.workdir())).map_err(io_failure)?;
        step.run().map_err(|(mishap, what)| {
            let reason = match mishap {
                Mishap::Failed(_) => Reason::BuildFailed,
                Mishap::ToolMissing => Reason::ToolMissing,
                Mishap::OutOfMemory => Reason::BuildOutOfMemory,
                Mishap::TimedOut => Reason::BuildTimedOut,
            };
            (reason, format!("the build {what}"))
        })?;
        if let Err(error) = platform::with_rights_of(account, || carried::save(carried, &cache, &self.workdir())) {
            say(format_args!("build.cache is not kept: {error:#}"));
        }
        Ok(())
    }

    fn check_served_folder(&self) -> Result<(), Failure> {
        let Some(files) = &self.target.recipe.static_files else { return Ok(()) };
        let real = self.workdir().join(&files.dir).canonicalize().ok().filter(|folder| folder.is_dir());
        let problem = match real.zip(self.folder().canonicalize().ok()) {
            Some((served, release)) if served.starts_with(&release) => return Ok(()),
            Some(_) => "is a link that leaves the release",
            None if self.build.is_some() => "does not exist after the build",
            None => "is not in the source, and there is no build to make it",
        };
        Err((Reason::BuildFailed, format!("static: the folder `{}` {problem}", files.dir)))
    }
}

fn io_failure(error: anyhow::Error) -> Failure {
    let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
    let full = matches!(kind, Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded));
    (if full { Reason::DiskFull } else { Reason::CheckoutFailed }, format!("{error:#}"))
}
