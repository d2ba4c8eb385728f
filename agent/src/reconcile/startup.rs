//! Takes over a state folder, with whatever is running in it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, bail};
use rustix::fs::FlockOperation;
use tokio::time::{Instant, sleep};

use super::handle::Mailbox;
use super::memory::Memory;
use super::revisions::Revisions;
use super::trust::Trust;
use super::{Agent, Handle, reclaim};
use crate::certs::Certificates;
use crate::edge::{self, EdgeKeeper, Tunnels};
use crate::fleet::Fleet;
use crate::gateway::Gateways;
use crate::git::{Access, Remote, Tracker};
use crate::logs::Keeper;
use crate::metrics::{Metrics, Timing};
use crate::model::{Door, Role};
use crate::notify::Notifier;
use crate::paths::Paths;
use crate::plan::{Front, FrontPlan, Observed};
use crate::process::{Original, Prober, Supervisor};
use crate::release::{Flusher, Launcher, Trash};
use crate::secrets::{Mask, Vault};
use crate::wake::Wake;
use crate::{files, platform};

/// The children of an agent that was just killed share its lock until they exec.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);
const SERVER_STOP_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Settings {
    pub paths: Paths,
    /// `None` for an agent that only takes the node down.
    pub upstream: Option<Upstream>,
    pub node: Option<String>,
    pub http: Option<SocketAddr>,
    pub https: Option<SocketAddr>,
    pub poll: Duration,
    pub resync: Duration,
}

/// Where the specs are.
#[derive(Clone)]
pub struct Upstream {
    pub remote: Remote,
    pub branch: Option<String>,
    pub path: String,
    pub access: Access,
    pub trust: Option<Trust>,
    pub status_repo: Option<Remote>,
}

impl Agent {
    pub async fn start(settings: Settings) -> anyhow::Result<Self> {
        let (paths, lock) = claim(&settings.paths).await?;
        Original::disown_processes(&paths)?;
        platform::raise_open_file_limit();
        let node = node_name(&paths, settings.node);
        if fs::read_to_string(paths.node_name()).ok().as_ref() != Some(&node)
            && let Err(error) = files::write_atomically(&paths.node_name(), node.as_bytes(), 0o644)
        {
            tracing::warn!(%error, "cannot remember the node's name");
        }
        let (wake, metrics) = (Wake::default(), Metrics::new()?);
        let mut memory = Memory::open(&paths, metrics.clone())?;
        let supervisor =
            Supervisor::start(paths.clone(), wake.clone()).await.context("cannot look for running apps")?;
        stop_servers_of_former_path(&paths, &supervisor);
        let keeper = Keeper::start(paths.clone(), supervisor.clone());
        keeper.set_caps("", reconciler_spec::Logs::default());
        let doors: Vec<_> = settings.http.map(Door::Http).into_iter().chain(settings.https.map(Door::Https)).collect();
        let mut gateways = Gateways::start(paths.clone(), &supervisor, wake.clone(), &doors).await?;
        let ([http, https], proof, mut own_mask) = (gateways.addresses(), edge::proof(&paths), Mask::default());
        own_mask.hide(proof.as_bytes(), 1);
        let found_serving = std::mem::take(&mut gateways.found_serving);
        memory.withhold_if_outdated(&supervisor.observe(), &found_serving);
        let (vault, access) =
            (Vault::of_agent(paths.clone()), settings.upstream.as_ref().map(|upstream| upstream.access.clone()));
        let status_repo = settings.upstream.as_ref().and_then(|upstream| upstream.status_repo.clone());
        Ok(Self {
            fleet: Fleet::start(
                status_repo,
                access.clone().unwrap_or_default(),
                paths.clone(),
                settings.poll,
                wake.clone(),
            ),
            pusher: None,
            resync: settings.resync,
            admin: None,
            halting: settings.upstream.is_none(),
            revisions: Revisions::new(settings.upstream, node.clone(), vault.clone(), memory.revision.as_ref()),
            tracker: Tracker::start(paths.clone(), access.unwrap_or_default(), settings.poll, wake.clone()),
            prober: Prober::new(supervisor.clone(), wake.clone()),
            gateways,
            certificates: Certificates::new(paths.clone(), vault.clone(), supervisor.clone(), wake.clone()),
            edge: EdgeKeeper::start(paths.clone(), proof.clone(), supervisor.clone(), wake.clone()),
            tunnels: Tunnels::new(paths.clone(), wake.clone()),
            own_mask,
            front: FrontPlan::default(),
            notifier: Notifier::new(node.clone(), vault.clone(), metrics.clone()),
            timing: Timing::new(&metrics)?,
            usage: RefCell::default(),
            launcher: Launcher { paths: paths.clone(), node, vault },
            trash: Trash::open(&paths),
            disk: Default::default(),
            meter: super::meter::Meter::new(paths.clone(), wake.clone()),
            flusher: Flusher::start(paths.clone()),
            mailbox: Mailbox::new(),
            observed: Observed {
                found_serving,
                front: Front { http, https, proof, ..Front::default() },
                ..Observed::default()
            },
            conditions: BTreeMap::new(),
            job_waits: BTreeMap::new(),
            subscriptions: Default::default(),
            fetching: true,
            last_id: supervisor.newest(),
            next_survey: Instant::now(),
            next_weighing: None,
            inventory: Default::default(),
            data: Default::default(),
            _lock: lock,
            paths,
            wake,
            memory,
            supervisor,
            keeper,
            metrics,
        })
    }

    pub fn handle(&self) -> Handle {
        self.mailbox.handle.clone()
    }

    pub fn paths(&self) -> &Paths {
        &self.paths
    }

    pub fn set_admin_address(&mut self, address: SocketAddr) {
        self.admin = Some(address);
    }
}

async fn claim(paths: &Paths) -> anyhow::Result<(Paths, File)> {
    let shown = paths.root().display();
    let cannot = || format!("cannot use the state folder {shown}");
    paths.create().with_context(cannot)?;
    // Processes are recognised by this path, so it must not depend on how it was spelt.
    let real = Paths::new(paths.root().canonicalize().with_context(cannot)?);
    let deadline = Instant::now() + LOCK_PATIENCE;
    let lock = loop {
        match files::lock(real.root(), FlockOperation::NonBlockingLockExclusive) {
            Err(error) if error.kind() == ErrorKind::WouldBlock && Instant::now() < deadline => {
                sleep(Duration::from_millis(10)).await
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                bail!("another agent is already running on the state folder {shown}")
            }
            lock => break lock.with_context(cannot)?,
        }
    };
    reclaim::make_room_to_start(&real);
    // An app with its own user may pass through the state folder, and must find these closed.
    for folder in [real.run(), real.git(), real.all_logs(), real.trash(), real.apps()] {
        files::create_closed(&folder).with_context(cannot)?;
    }
    Ok((real, lock))
}

/// An edge or a tunnel knows its config by the path that it was started with. After a move it is started anew.
fn stop_servers_of_former_path(paths: &Paths, supervisor: &Supervisor) {
    for process in supervisor.observe().values() {
        let config_folder = match process.tag.role {
            Role::Edge => paths.edge(),
            Role::Tunnel => paths.run(),
            _ => continue,
        };
        let Some(pid) = process.pid else { continue };
        let command_line = platform::Registration::command_line_of(pid);
        let names_a_config = command_line.contains("/edge/") || command_line.contains("/run/");
        if names_a_config && !command_line.contains(&*config_folder.to_string_lossy()) {
            supervisor.stop(process.tag.id, reconciler_spec::Signal::Term, SERVER_STOP_TIMEOUT);
        }
    }
}

/// The name that was given, else the remembered one, else the host's. Phones are all `localhost`.
pub fn node_name(paths: &Paths, given: Option<String>) -> String {
    let remembered = || fs::read_to_string(paths.node_name()).ok().map(|name| name.trim().to_owned());
    let host = || rustix::system::uname().nodename().to_string_lossy().to_ascii_lowercase();
    let usable = |name: &String| !matches!(name.split('.').next(), None | Some("" | "localhost" | "(none)"));
    let known = given.or_else(|| remembered().filter(|name| !name.is_empty())).or_else(|| Some(host()).filter(usable));
    known.unwrap_or_else(|| format!("node-{:06x}", fastrand::u32(..1 << 24)))
}
