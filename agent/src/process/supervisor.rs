//! The one supervisor: instances, builds and the gateway, spawned here or adopted.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::io::{self, ErrorKind};
use std::process::{Command, Stdio};
use std::rc::Rc;
use std::time::Duration;

use rustix::process::{Signal, WaitId, WaitIdOptions, waitid};
use tokio::io::AsyncWriteExt;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tokio::task::spawn_local;

use super::census::Census;
use super::owner::{self, Leader, StopOrder};
use super::tree::Tree;
use super::{Launch, registry};
use crate::logs;
use crate::model::{Moment, ProcessId, Reason, Tag};
use crate::paths::Paths;
use crate::plan::{Exit, Life, Process};
use crate::platform::{self, Identity, MemoryGauge, Registration, Stat};
use crate::wake::Wake;

#[derive(Clone)]
pub struct Supervisor {
    paths: Paths,
    wake: Wake,
    census: Rc<RefCell<Census>>,
    newest: Rc<Cell<ProcessId>>,
    entries: Rc<RefCell<BTreeMap<ProcessId, Entry>>>,
}

struct Entry {
    process: Process,
    /// Until it has ended.
    tree: Option<Rc<Tree>>,
    stop: Option<oneshot::Sender<StopOrder>>,
    memory: MemoryGauge,
}

impl Supervisor {
    /// Adopts whatever an earlier agent left.
    pub async fn start(paths: Paths, wake: Wake) -> io::Result<Self> {
        fs::create_dir_all(paths.processes())?;
        let supervisor = Self { paths, wake, census: Rc::default(), newest: Rc::default(), entries: Rc::default() };
        let mut unregistered = registry::marked(&supervisor.paths)?;
        for (tag, identity) in registry::registered(&supervisor.paths)? {
            unregistered.remove(&tag.id);
            let alive = identity.filter(|identity| identity.stat().is_some());
            supervisor.newest.set(supervisor.newest.get().max(tag.id));
            let tree = supervisor.tree(tag.id, alive);
            if let Some(gone) = identity.filter(|_| alive.is_none()) {
                tree.include_orphans_of(gone, supervisor.paths.root())?;
            }
            supervisor.own(tag, tree, alive.map_or(Leader::Gone, Leader::Adopted));
        }
        // Without a tag there is no telling what they are, and they would soon be duplicated.
        for (id, pids) in unregistered {
            tracing::warn!(?pids, "ending processes of ours that have no entry in the state folder");
            let tree = supervisor.tree(id, None);
            tree.signal(Signal::TERM);
            if tokio::time::timeout(Duration::from_secs(5), tree.emptied()).await.is_err() {
                tree.kill().await;
            }
        }
        spawn_local(notice_stopped_children(signal(SignalKind::child())?, supervisor.wake.clone()));
        Ok(supervisor)
    }

    pub fn observe(&self) -> BTreeMap<ProcessId, Process> {
        self.entries.borrow().iter().map(|(id, entry)| (*id, entry.process.clone())).collect()
    }

    pub fn ids(&self) -> HashSet<ProcessId> {
        self.entries.borrow().keys().copied().collect()
    }

    /// The greatest id that was ever spawned or adopted.
    pub fn newest(&self) -> ProcessId {
        self.newest.get()
    }

    /// A failure to spawn is observed like any other end.
    pub fn spawn(&self, tag: Tag, launch: anyhow::Result<Launch>) {
        self.newest.set(self.newest.get().max(tag.id));
        if let Err(error) = launch.and_then(|launch| self.try_spawn(&tag, launch)) {
            let full = error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::StorageFull);
            let reason = if full { Reason::DiskFull } else { Reason::ProcessExited };
            let life = Life::Ended(Exit::Failed(reason, format!("could not be started: {error:#}")));
            let entry = Entry {
                process: Process::new(tag.clone(), None, life),
                tree: None,
                stop: None,
                memory: MemoryGauge::default(),
            };
            self.entries.borrow_mut().insert(tag.id, entry);
            self.wake.with_survey();
        }
    }

    pub fn note_spawned(&self, id: ProcessId, at: Moment) {
        if let Some(entry) = self.entries.borrow_mut().get_mut(&id) {
            entry.process.spawned = at;
        }
    }

    fn try_spawn(&self, tag: &Tag, mut launch: Launch) -> anyhow::Result<()> {
        let input = launch.input.take();
        let mut command = launch.detached(Some(Registration::at(&registry::link(&self.paths, tag))?));
        match logs::create(&self.paths, tag) {
            Ok(log) => command.stdout(log.try_clone()?).stderr(log),
            Err(error) => {
                tracing::warn!(app = tag.app, %error, "cannot create a log file; the output of {} is lost", tag.role);
                command.stdout(Stdio::null()).stderr(Stdio::null())
            }
        };
        if let Some(input) = input {
            // What fits is there before the child is, so that killing the agent cannot leave it with half.
            let (mut writer, reader) = tokio::net::unix::pipe::pipe()?;
            let written = rustix::io::write(&writer, &input)?;
            command.stdin(reader.into_blocking_fd()?);
            if written < input.len() {
                spawn_local(async move { writer.write_all(&input[written..]).await });
            }
        }
        self.mark(&mut command, tag.id);

        let program = command.get_program().display().to_string();
        let child = tokio::process::Command::from(command)
            .spawn()
            .map_err(|error| anyhow::Error::new(error).context(program))?;
        let identity = child.id().and_then(Stat::of).map(|stat| stat.identity);
        self.own(tag.clone(), self.tree(tag.id, identity), Leader::Child(child));
        Ok(())
    }

    /// Makes a command part of a supervised process's tree, so that it cannot outlive it.
    pub fn mark(&self, command: &mut Command, id: ProcessId) {
        command.env(registry::MARKER, registry::marker(&self.paths, id));
    }

    fn tree(&self, id: ProcessId, leader: Option<Identity>) -> Tree {
        Tree::new(leader, registry::marker(&self.paths, id), self.census.clone())
    }

    fn own(&self, tag: Tag, tree: Tree, leader: Leader) {
        let (id, role) = (tag.id, tag.role.clone());
        let tree = Rc::new(tree);
        let (stop, stop_order) = oneshot::channel();
        let life = if matches!(leader, Leader::Gone) { Life::Ending } else { Life::Running };
        let process = Process::new(tag, tree.leader().map(|leader| leader.pid), life);
        let entry = Entry { process, tree: Some(tree.clone()), stop: Some(stop), memory: MemoryGauge::default() };
        self.entries.borrow_mut().insert(id, entry);
        let this = self.clone();
        spawn_local(async move {
            let ending = owner::own(leader, &tree, stop_order, || this.set_life(id, Life::Ending)).await;
            this.set_life(id, Life::Ended(ending.interpret(&role, &this.paths.outcome(id))));
        });
    }

    fn set_life(&self, id: ProcessId, life: Life) {
        if let Some(entry) = self.entries.borrow_mut().get_mut(&id) {
            if matches!(life, Life::Ended(_)) {
                entry.tree = None;
            }
            entry.process.life = life;
        }
        self.wake.now();
    }

    pub fn stop(&self, id: ProcessId, signal: reconciler_spec::Signal, timeout: Duration) {
        let stop = self.entries.borrow_mut().get_mut(&id).and_then(|entry| entry.stop.take());
        if stop.is_some_and(|stop| stop.send(StopOrder { signal, timeout }).is_ok()) {
            self.set_life(id, Life::Ending);
        }
    }

    pub fn hang_up_leader(&self, id: ProcessId) {
        self.entries
            .borrow()
            .get(&id)
            .and_then(|entry| entry.tree.as_ref()?.leader())
            .inspect(|leader| leader.signal(Signal::HUP));
    }

    pub fn thaw(&self, id: ProcessId) {
        if let Some(entry) = self.entries.borrow_mut().get_mut(&id) {
            entry.process.frozen = false;
            entry.tree.iter().for_each(|tree| _ = tree.signal(Signal::CONT));
        }
    }

    pub fn forget(&self, tag: &Tag) {
        self.entries.borrow_mut().remove(&tag.id);
        for trace in [
            registry::link(&self.paths, tag),
            self.paths.outcome(tag.id),
            self.paths.gateway_socket(tag.id),
            self.paths.process_config(tag.id),
        ] {
            let _ = fs::remove_file(trace);
        }
    }

    /// The kernel accepts connections for a stopped process, so a probe alone cannot tell.
    pub fn check_frozen(&self, id: ProcessId) {
        let leader = self.entries.borrow().get(&id).and_then(|entry| entry.tree.as_ref()?.leader());
        if leader.and_then(Identity::stat).is_some_and(|stat| stat.is_frozen()) {
            self.wake.with_survey();
        }
    }

    /// Finds the frozen processes, and restores registrations that are missing.
    pub fn survey(&self) -> io::Result<()> {
        let ours = |pid: &u32| {
            platform::session_of(*pid).is_some_and(|session| self.census.borrow().sessions.contains(&session))
        };
        let stats = platform::pids()?.into_iter().filter(ours).filter_map(Stat::of);
        let frozen: HashSet<_> = stats.filter(Stat::is_frozen).map(|stat| stat.session).collect();
        for entry in self.entries.borrow_mut().values_mut() {
            entry.process.frozen = entry.process.pid.is_some_and(|pid| frozen.contains(&pid));
        }
        let registered: HashSet<_> = crate::files::names_in(&self.paths.processes())?.into_iter().collect();
        for entry in self.entries.borrow().values().filter(|entry| !registered.contains(&entry.process.tag.to_string()))
        {
            if let Some(leader) = entry.tree.as_ref().and_then(|tree| tree.leader()) {
                fs::create_dir_all(self.paths.processes())?;
                Registration::at(&registry::link(&self.paths, &entry.process.tag))?.write(leader)?;
            }
        }
        // So that the next death has only newcomers to look at.
        self.census.borrow_mut().candidates(None).map(drop)
    }

    /// Where a tree listens, if that can be known. Mostly its leader has the port, and the rest need not be looked for.
    pub fn listening(&self, id: ProcessId, port: u16) -> Option<Vec<std::net::SocketAddr>> {
        let tree = self.entries.borrow().get(&id)?.tree.clone()?;
        tree.leader()
            .and_then(|leader| Some(vec![platform::answers_on(leader.pid, port)?]))
            .or_else(|| platform::listening_addresses(tree.members().ok()?.iter().map(|member| member.identity.pid)))
    }

    /// Measures the memory of a whole tree, with the pages that its processes share counted once.
    pub fn weigh(&self, id: ProcessId) {
        let mut entries = self.entries.borrow_mut();
        let Some(entry) = entries.get_mut(&id) else { return };
        let Some(Ok(members)) = entry.tree.as_ref().map(|tree| tree.members()) else { return };
        entry.process.memory = Some(entry.memory.measure(&members));
    }
}

/// The kernel tells a parent when a child is stopped, which spares waiting for the next survey.
async fn notice_stopped_children(mut children: tokio::signal::unix::Signal, wake: Wake) {
    while children.recv().await.is_some() {
        while let Ok(Some(_)) = waitid(WaitId::All, WaitIdOptions::STOPPED | WaitIdOptions::NOHANG) {
            wake.with_survey();
        }
    }
}
