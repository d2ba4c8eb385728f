//! One round of bringing a server to a config: render, check, swap, reload, confirm.
//!
//! It starts from the file and from what the server answers, so it also repairs.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use reconciler_spec::{Command, Server};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::checking::{Passed, fullest};
use super::keeper::Shared;
use super::render::{Config, Lines, MARKER_HOST, Renderer, SIGNATURE};
use super::server;
use crate::files;
use crate::http_client::HttpClient;
use crate::model::{EdgeWish, Event, Reason, Tally, loopback_for};
use crate::paths::Paths;
use crate::plan::EdgeState;
use crate::process::{Original, run_to_success};

const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);
/// For a server to start, or to act on a reload.
const PATIENCE: Duration = Duration::from_secs(10);

/// After a reload, nginx's old workers go on accepting beside the new ones for a tenth of a second.
const OVERLAP: Duration = Duration::from_millis(250);

/// What is remembered of the file that was last in force.
#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Installed {
    file: PathBuf,
    fingerprint: String,
    /// For a server that is already there.
    reload: Option<Command>,
    lines: Lines,
}

impl Shared {
    /// `last` is what an earlier round found for the same wish.
    pub(super) async fn converge(
        &self,
        wish: &EdgeWish,
        last: &mut Option<Passed>,
        state: &mut EdgeState,
    ) -> anyhow::Result<()> {
        let (edge, file, mut installed) = (&wish.edge, self.file_for(wish), self.installed());
        if let Some(original) = self.original_that_installed(&file) {
            bail!(
                "{} belongs to {}, of which this state folder is a copy, and is left alone; take that node down first",
                file.display(),
                original.root().display()
            );
        }
        let is_ours = installed.file == file
            || edge.joined.is_none()
            || read(&file).is_some_and(|text| text.starts_with(SIGNATURE));
        ensure!(
            is_ours || fs::symlink_metadata(&file).is_err(),
            "{} is someone else's file, and is left alone; move it away",
            file.display()
        );
        // After a reboot, the config from before a mistake is better than no server.
        let is_same_server = installed.fingerprint == wish.fingerprint() && installed.file == file;
        state.runnable = (edge.joined.is_none() && is_same_server && file.exists()).then(|| wish.fingerprint());

        if let Some(passed) = last {
            state.refused = passed.refused.clone();
            state.serving = self.apply(wish, &passed.lines, true).await?;
            state.runnable = edge.joined.is_none().then(|| wish.fingerprint());
            return Ok(());
        }
        files::create_closed(&self.paths.edge())?;
        let wanted = wish.sites.iter().map(|(host, site)| (host.clone(), site.apps.clone())).collect();
        let mut passed = fullest(&wanted, &installed.lines, async |lines| self.check(wish, lines).await).await?;
        if installed.file != file {
            self.uninstall().await?;
            installed = Installed::default();
        }
        // Some mistakes show only in the running server, such as a port that is taken.
        let apply = async |lines: &Lines| {
            self.check(wish, lines).await?;
            self.apply(wish, lines, false).await.map(|serving| state.serving = serving)
        };
        let applied = fullest(&passed.lines, &installed.lines, apply).await?;
        passed.refused.extend(applied.refused);
        let reload = edge.joined.as_ref().map(|joined| joined.reload.clone());
        let now_installed = Installed { file, fingerprint: wish.fingerprint(), reload, lines: applied.lines.clone() };
        if now_installed != installed {
            files::write_atomically(&record_file(&self.paths), &serde_json::to_vec(&now_installed)?, 0o600)?;
        }
        (state.refused, state.runnable) = (passed.refused.clone(), edge.joined.is_none().then(|| wish.fingerprint()));
        *last = Some(Passed { lines: applied.lines, refused: passed.refused });
        Ok(())
    }

    pub(super) fn in_force(&self) -> BTreeSet<(String, String)> {
        self.installed()
            .lines
            .into_iter()
            .flat_map(|(host, apps)| apps.into_keys().map(move |app| (host.clone(), app)))
            .collect()
    }

    fn file_for(&self, wish: &EdgeWish) -> PathBuf {
        let name = if wish.edge.server == Server::Nginx { "reconciler.conf" } else { "reconciler.caddy" };
        wish.edge.joined.as_ref().map_or_else(
            || server::own_config(&self.paths, wish.edge.server),
            |joined| Path::new(&joined.sites_dir).join(name),
        )
    }

    fn render(&self, wish: &EdgeWish, lines: &Lines) -> anyhow::Result<Config> {
        Renderer { wish, paths: &self.paths, proof: &self.proof }.render(lines)
    }

    /// What is in place, or was the last to be staged, has been checked before.
    async fn check(&self, wish: &EdgeWish, lines: &Lines) -> anyhow::Result<()> {
        let (config, staged) = (self.render(wish, lines)?, self.paths.edge().join("staged"));
        if read(&self.file_for(wish)).as_ref() == Some(&config.text) || *self.checked.borrow() == config.generation {
            return Ok(());
        }
        files::write_atomically(&staged, config.staged.as_bytes(), 0o600)?;
        let checked =
            run_to_success(server::check(&self.paths, wish.edge.server, &staged)?, &self.mask, COMMAND_TIMEOUT).await;
        checked.map_err(|error| anyhow!("the check of a staged config {error:#}"))?;
        self.checked.replace(config.generation);
        Ok(())
    }

    /// Returns whether the server serves them. A new config that it does not take goes again, or its next start would fail.
    async fn apply(&self, wish: &EdgeWish, lines: &Lines, is_repair: bool) -> anyhow::Result<bool> {
        let (config, file) = (self.render(wish, lines)?, self.file_for(wish));
        let earlier = read(&file);
        if earlier.as_ref() == Some(&config.text) {
            return self.confirm(wish, &config.generation, false, is_repair).await;
        }
        // nginx reads its config as root or as us. A Caddy that is already there has a user of its own.
        let mode = if wish.edge.server == Server::Caddy && wish.edge.joined.is_some() { 0o644 } else { 0o600 };
        let write = |text: &str| {
            files::write_atomically(&file, text.as_bytes(), mode)
                .with_context(|| format!("cannot write {}", file.display()))
        };
        write(&config.text)?;
        if is_repair {
            self.tell_of_repair(format!(
                "{} had been {}, and is written again",
                file.display(),
                if earlier.is_some() { "edited" } else { "deleted" }
            ));
        }
        let served = async {
            if let Some(check) = wish.edge.joined.as_ref().and_then(|joined| joined.check.as_ref()) {
                self.run_users("check", check).await?;
            }
            self.confirm(wish, &config.generation, true, is_repair).await
        }
        .await;
        match earlier {
            _ if served.is_ok() || is_repair => {}
            Some(earlier) => write(&earlier)?,
            None => files::remove_tree(&file)?,
        }
        served
    }

    /// Returns whether it serves this generation. False: the agent has yet to start it.
    async fn confirm(
        &self,
        wish: &EdgeWish,
        generation: &str,
        rewritten: bool,
        is_repair: bool,
    ) -> anyhow::Result<bool> {
        let (edge, process) = (&wish.edge, self.process.get());
        let is_gone = || edge.joined.is_none() && (process.is_none() || self.process.get() != process);
        // One that is still starting must not be told to reload.
        let served = self.served_once(wish, |answer| answer.is_ok() || edge.joined.is_some() || is_gone()).await;
        if is_gone() || !rewritten && served.as_deref().is_ok_and(|served| served == generation) {
            return Ok(!is_gone());
        }
        match (&edge.joined, process) {
            (Some(joined), _) => self.run_users("reload", &joined.reload).await?,
            (_, Some(process)) if edge.server == Server::Nginx => self.supervisor.hang_up_leader(process),
            _ => run_to_success(server::reload_caddy(&self.paths)?, &self.mask, COMMAND_TIMEOUT)
                .await
                .map_err(|error| anyhow!("caddy reload {error:#}"))?,
        }
        self.events.borrow_mut().push(
            Event::new(Reason::EdgeReloaded, format!("{} is told to read config {generation:.8}", edge.server))
                .counted(Tally::Reload),
        );
        let since = Cell::new(None);
        let is_steady = |answer: &anyhow::Result<String>| {
            since.set(
                answer
                    .as_deref()
                    .is_ok_and(|served| served == generation)
                    .then(|| since.get().unwrap_or_else(Instant::now)),
            );
            since.get().is_some_and(|since| since.elapsed() >= OVERLAP)
        };
        match self.served_once(wish, |answer| is_steady(answer) || is_gone()).await {
            Ok(served) if served == generation => {}
            _ if is_gone() => return Ok(false),
            Ok(_) => bail!(
                "{} was reloaded, and does not serve the new config; see its error log, and whether it includes the file",
                edge.server
            ),
            Err(error) => bail!("{} was reloaded, and does not answer on {}: {error:#}", edge.server, edge.http),
        }
        if is_repair && !rewritten {
            self.tell_of_repair(format!("{} was running without our sites, and has them again", edge.server));
        }
        Ok(true)
    }

    /// Asks the server for its generation until the answer will do, or time is up.
    async fn served_once(
        &self,
        wish: &EdgeWish,
        will_do: impl Fn(&anyhow::Result<String>) -> bool,
    ) -> anyhow::Result<String> {
        let (client, url, began) =
            (HttpClient::new(PATIENCE / 2, None), format!("http://{}/", loopback_for(wish.edge.http)), Instant::now());
        loop {
            let answer = client
                .get(&url, Some(MARKER_HOST))
                .await
                .map(|answer| String::from_utf8_lossy(answer.body()).into_owned());
            if will_do(&answer) || began.elapsed() >= PATIENCE {
                return answer;
            }
            sleep(Duration::from_millis(10).max(began.elapsed() / 10)).await;
        }
    }

    pub(super) async fn uninstall(&self) -> anyhow::Result<()> {
        let Installed { file, reload, .. } = self.installed();
        if file.as_os_str().is_empty() {
            return Ok(());
        }
        files::remove_tree(&file).with_context(|| format!("cannot remove {}", file.display()))?;
        // That server may be gone for good, which must not keep the next one out.
        if let Some(reload) = &reload
            && let Err(error) = self.run_users("reload", reload).await
        {
            self.events
                .borrow_mut()
                .push(Event::new(Reason::EdgeFailed, format!("{} is removed, and {error:#}", file.display())));
        }
        Ok(files::remove_tree(&record_file(&self.paths))?)
    }

    async fn run_users(&self, key: &str, command: &Command) -> anyhow::Result<()> {
        run_to_success(server::command(&self.paths.edge(), command)?, &self.mask, COMMAND_TIMEOUT)
            .await
            .map_err(|error| anyhow!("`{key}` {error:#}"))
    }

    fn tell_of_repair(&self, message: String) {
        self.events.borrow_mut().push(Event::new(Reason::EdgeRepaired, message).counted(Tally::Drift("edge")));
    }

    /// A state folder that was copied or moved has the record of a file that is not its own.
    fn installed(&self) -> Installed {
        let installed = read_record(&self.paths);
        let is_foreign = match installed.reload {
            None => !installed.file.starts_with(self.paths.edge()),
            Some(_) => self.original_that_installed(&installed.file).is_some(),
        };
        if is_foreign { Installed::default() } else { installed }
    }

    fn original_that_installed(&self, file: &Path) -> Option<Paths> {
        let original = Original::running(&self.paths)?.paths;
        let theirs = read_record(&original);
        (theirs.reload.is_some() && theirs.file == file).then_some(original)
    }
}

fn record_file(paths: &Paths) -> PathBuf {
    paths.edge().join("installed.json")
}

fn read_record(paths: &Paths) -> Installed {
    fs::read(record_file(paths)).ok().and_then(|text| serde_json::from_slice(&text).ok()).unwrap_or_default()
}

fn read(file: &Path) -> Option<String> {
    fs::read(file).ok().map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}
