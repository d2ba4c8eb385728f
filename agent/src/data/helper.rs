//! The helper that moves an app's data, and records how that ended. It needs no agent to finish.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::journal::{Journal, unfinished_moves};
use super::linking::Linker;
use super::links::LinkNote;
use super::merging::Steps;
use super::{request, rescue};
use crate::model::{ExtraLinks, Reason, Target};
use crate::paths::Paths;
use crate::plan::{DataTask, Exit};
use crate::platform::{self, Account};
use crate::process::runner;
use crate::{files, release};

#[derive(Serialize, Deserialize)]
pub struct DataOrder {
    pub paths: Paths,
    pub app: String,
    pub task: DataTask,
    pub outcome: PathBuf,
}

pub fn serve_helper() -> anyhow::Result<ExitCode> {
    let order: DataOrder = runner::read_order()?;
    let exit = match order.carry_out() {
        Ok(()) => Exit::Done,
        Err(error) => Exit::Failed(Reason::DataMoveFailed, format!("{error:#}")),
    };
    Ok(runner::record(&order.outcome, &exit))
}

impl DataOrder {
    fn carry_out(&self) -> anyhow::Result<()> {
        let (paths, app) = (&self.paths, self.app.as_str());
        let resumed = Journal::resume(paths, app);
        tidy_up(paths, app);
        resumed?;
        match &self.task {
            DataTask::Resume => Ok(()),
            DataTask::Relink { live, next, links } => {
                let live = live.as_ref().map(|(target, to_move)| (&**target, to_move.as_slice()));
                self.relink(live, next, links)
            }
            DataTask::Request { request, spec } => request::carry_out(paths, request, spec, account_of(spec)?.as_ref()),
        }
    }

    fn relink(&self, live: Option<(&Target, &[String])>, next: &Target, links: &ExtraLinks) -> anyhow::Result<()> {
        let (paths, app) = (&self.paths, self.app.as_str());
        let account = account_of(&next.spec)?;
        if let Some((live, to_move)) = live {
            // An app that gets a user of its own with this deploy has run as the agent's until now.
            let live_account = account_of(&live.spec)?;
            let linker = Linker::new(paths, live);
            with_work_folders(paths, app, live_account.as_ref(), |mut steps| {
                platform::with_rights_of(live_account.as_ref(), || {
                    to_move.iter().try_for_each(|path| linker.move_into_shared(path, &mut steps))
                })?;
                let links = ExtraLinks { whole: to_move.to_vec(), merged: Vec::new() };
                journal(steps, live_account.clone(), live, links).commit(paths, app)
            })?;
        }
        if let Some(account) = &account
            && live.is_some_and(|(live, _)| live.spec.user != next.spec.user)
        {
            release::hand_over(&paths.shared(app), account).context("user: cannot hand over the data")?;
        }
        // These steps depend on what the shared folder has after the move.
        let linker = Linker::new(paths, next);
        with_work_folders(paths, app, account.as_ref(), |mut steps| {
            platform::with_rights_of(account.as_ref(), || linker.link_all(links, &mut steps))?;
            journal(steps, account.clone(), next, links.clone()).run_unrecorded(paths, app)
        })
    }
}

fn journal(steps: Steps, account: Option<Account>, target: &Target, links: ExtraLinks) -> Journal {
    let note = LinkNote { workdir: target.workdir().to_owned(), links };
    Journal { account, steps: steps.list, notes: vec![(target.release.clone(), note)], undoes: None }
}

fn account_of(spec: &reconciler_spec::App) -> anyhow::Result<Option<Account>> {
    spec.user.as_deref().map_or(Ok(None), Account::other).map_err(anyhow::Error::msg)
}

/// Creates the folders that steps move things into, lets `work` plan and take the steps, and tidies up after it.
pub fn with_work_folders(
    paths: &Paths,
    app: &str,
    account: Option<&Account>,
    work: impl FnOnce(Steps) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let create = || {
        let rescued = rescue::rescued_folder(paths, app, rescue::next_number(paths, app)?);
        files::remove_tree(&paths.move_scratch(app))?;
        rescue::create_for(&paths.move_scratch(app), account)?;
        rescue::create_for(&rescued, account).map(|()| rescued)
    };
    let rescued = create().context("cannot create the folders for the move")?;
    let outcome = work(Steps::new(paths, app, rescued));
    tidy_up(paths, app);
    outcome
}

/// Deletes the scratch folder and the folders of rescued files that got none, unless a journal still needs them.
fn tidy_up(paths: &Paths, app: &str) {
    if unfinished_moves(paths).is_ok_and(|apps| !apps.contains(app)) {
        let _ = files::remove_tree(&paths.move_scratch(app));
        for number in rescue::numbers(paths, app).unwrap_or_default() {
            let folder = rescue::rescued_folder(paths, app, number);
            if !super::tree::any_file(&folder, &mut |_, _| true) {
                let _ = fs::remove_dir_all(folder);
            }
        }
    }
}
