//! The agent's side: keeps every gateway process on the latest table, and collects their reports.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::channel::Channel;
use super::listeners::{self, Sockets};
use super::protocol::{Order, Report, VERSION};
use crate::model::{Backend, Door, Files, ProcessId, Requests, Role, Site, Table, digest};
use crate::paths::Paths;
use crate::plan::{Link, Process, Traffic};
use crate::platform;
use crate::process::{Launch, Supervisor};
use crate::wake::{Task, Wake};

/// After this long without an answer a survey is due, in case it was only stopped by a signal.
const SUSPICIOUS: Duration = Duration::from_secs(2);
const UNRESPONSIVE: Duration = Duration::from_secs(15);

pub struct Gateways {
    shared: Rc<Shared>,
    fingerprint: String,
    /// By app, the files that were being served when this agent started.
    pub found_serving: BTreeMap<String, Files>,
    /// The doors that could not be opened, and why.
    pub closed: BTreeMap<Door, String>,
    peers: BTreeMap<ProcessId, (Rc<Peer>, Task)>,
}

struct Shared {
    paths: Paths,
    wake: Wake,
    sockets: RefCell<Sockets>,
    table: RefCell<Option<Rc<Table>>>,
    requests: RefCell<Vec<(String, Requests)>>,
    counted: watch::Sender<()>,
}

#[derive(Default)]
struct Peer {
    /// It is to be given the listeners.
    successor: bool,
    poked: Notify,
    retire: Cell<bool>,
    ping: Cell<bool>,
    /// The table last sent, and its generation.
    sent: RefCell<Option<(Rc<Table>, u64)>>,
    report: RefCell<Option<Report>>,
    /// Since when an answer has been owed.
    awaited: Cell<Option<Instant>>,
    unresponsive: Cell<bool>,
}

impl Gateways {
    /// With no address, running gateways are only drained and no new one can start.
    pub async fn start(paths: Paths, supervisor: &Supervisor, wake: Wake, settings: &[Door]) -> anyhow::Result<Self> {
        let (sockets, found_serving) = listeners::take_over(&paths, supervisor, settings).await?;
        let addresses: Vec<_> = settings.iter().map(|door| listeners::bound_address(&sockets[door])).collect();
        // A gateway finds files by the path that it was started with, so a moved folder needs a new one.
        let root = paths.root().to_string_lossy();
        let fingerprint = digest(&serde_json::json!([platform::own_fingerprint(), addresses, root]));
        let shared = Rc::new(Shared {
            paths,
            wake,
            sockets: RefCell::new(sockets),
            table: RefCell::default(),
            requests: RefCell::default(),
            counted: watch::Sender::default(),
        });
        Ok(Self { shared, fingerprint, found_serving, closed: BTreeMap::new(), peers: BTreeMap::new() })
    }

    /// Those of http and https.
    pub fn addresses(&self) -> [Option<SocketAddr>; 2] {
        let sockets = self.shared.sockets.borrow();
        let of = |is_it: fn(&Door) -> bool| {
            sockets.iter().find(|(door, _)| is_it(door)).and_then(|(_, socket)| listeners::bound_address(socket))
        };
        [of(|door| matches!(door, Door::Http(_))), of(|door| matches!(door, Door::Https(_)))]
    }

    /// Opens these besides http and https, and closes the others.
    pub fn open_doors(&mut self, doors: &BTreeSet<Door>) {
        let before = self.shared.doors();
        let closed = listeners::adjust(&self.shared.paths, &mut self.shared.sockets.borrow_mut(), doors);
        if self.shared.doors() != before || closed != self.closed {
            self.peers.values().for_each(|(peer, _)| peer.poked.notify_one());
            self.shared.wake.now();
        }
        self.closed = closed;
    }

    /// What a gateway of this binary, on this address and in this state folder, has in its tag.
    pub fn fingerprint(&self) -> &str {
        &self.fingerprint
    }

    /// The control socket is bound here and handed down, so it can be connected to at once.
    pub fn launch(&self, id: ProcessId) -> anyhow::Result<Launch> {
        let control = platform::bind_unix(&self.shared.paths.gateway_socket(id), 0o600)?;
        let mut command = platform::own_command("gateway");
        command.arg(self.shared.paths.root()).arg(id.to_string()).stdin(OwnedFd::from(control));
        command.current_dir("/").env_clear().envs(platform::base_environment());
        Ok(command.into())
    }

    /// Links to the gateways among these processes, and to no others.
    pub fn follow(&mut self, processes: &BTreeMap<ProcessId, Process>) {
        self.peers.retain(|id, _| processes.get(id).is_some_and(|process| process.exit().is_none()));
        for Process { tag, .. } in
            processes.values().filter(|process| process.tag.role == Role::Gateway && process.is_running())
        {
            self.peers.entry(tag.id).or_insert_with(|| {
                let peer = Rc::new(Peer { successor: tag.fingerprint == self.fingerprint, ..Peer::default() });
                (peer.clone(), Task::spawn(self.shared.clone().attend(tag.id, peer)))
            });
        }
    }

    pub fn publish(&self, table: Table) {
        if self.shared.table.borrow().as_deref() != Some(&table) {
            self.shared.table.replace(Some(Rc::new(table)));
            self.peers.values().for_each(|(peer, _)| peer.poked.notify_one());
            // With no gateway to confirm it, the table is in force at once.
            if self.peers.is_empty() {
                self.shared.wake.now();
            }
        }
    }

    pub fn has_table(&self) -> bool {
        self.shared.table.borrow().is_some()
    }

    /// Publishes the latest table with other instances for one app. A site that the last plan withheld stays so.
    pub fn reroute(&self, app: &str, backend: &Backend) {
        let Some(mut table) = self.shared.table.borrow().as_deref().cloned() else { return };
        let is_served = |site: &&mut Site| site.app == app && matches!(site.backend, Backend::Instances(_));
        table.sites.iter_mut().filter(is_served).for_each(|site| site.backend = backend.clone());
        self.publish(table);
    }

    /// Whether a gateway is about to be sent the latest table.
    pub fn has_table_to_send(&self) -> bool {
        let table = self.shared.table.borrow();
        let is_behind = |peer: &Peer| {
            peer.sent.borrow().as_ref().zip(table.as_ref()).is_some_and(|((sent, _), table)| !Rc::ptr_eq(sent, table))
        };
        self.peers.values().any(|(peer, _)| is_behind(peer))
    }

    pub fn retire(&self, id: ProcessId) {
        if let Some((peer, _)) = self.peers.get(&id) {
            peer.retire.set(true);
            peer.poked.notify_one();
        }
    }

    /// They stood still with us.
    pub fn forgive_silence(&self) {
        for (peer, _) in self.peers.values() {
            peer.awaited.set(peer.awaited.get().map(|_| Instant::now()));
            peer.unresponsive.set(false);
        }
    }

    /// By app, those that gateways have reported since the last call.
    pub fn take_requests(&self) -> Vec<(String, Requests)> {
        self.shared.requests.take()
    }

    /// What it returns changes when a gateway has answered, with its requests.
    pub fn ping(&self) -> watch::Receiver<()> {
        for (peer, _) in self.peers.values() {
            peer.ping.set(true);
            peer.poked.notify_one();
        }
        self.shared.counted.subscribe()
    }

    pub fn links(&self) -> BTreeMap<ProcessId, Link> {
        let link = |peer: &Peer| match &*peer.report.borrow() {
            _ if peer.unresponsive.get() => Link::Unresponsive,
            report if peer.retire.get() || report.as_ref().is_some_and(|report| report.retired) => Link::Retired,
            // One that an earlier agent never gave its listener is as ready to be retired as any.
            Some(report) if report.listening || !peer.successor => Link::Serving,
            _ => Link::Connecting,
        };
        self.peers.iter().map(|(id, (peer, _))| (*id, link(peer))).collect()
    }

    pub fn traffic(&self) -> Option<Traffic> {
        let table = self.shared.table.borrow().clone()?;
        let (mut traffic, mut idle) = (Traffic::default(), None::<BTreeSet<String>>);
        for (peer, _) in self.peers.values() {
            let (sent, report) = (peer.sent.borrow(), peer.report.borrow());
            let ((sent, generation), report) = sent.as_ref().zip(report.as_ref())?;
            if !Rc::ptr_eq(sent, &table) || report.generation != *generation {
                return None;
            }
            traffic.awaited.extend(report.awaited.iter().cloned());
            idle = Some(idle.map_or_else(|| report.idle.clone(), |idle| &idle & &report.idle));
            for (id, load) in &report.draining {
                let total = traffic.draining.entry(*id).or_default();
                total.requests += load.requests;
                total.streams += load.streams;
            }
        }
        traffic.idle = idle.unwrap_or_default();
        for site in &table.sites {
            traffic.served.extend(site.pages.iter().map(|pages| (site.app.clone(), pages.release.clone())));
            match &site.backend {
                Backend::Instances(upstreams) => {
                    traffic.routed.extend(upstreams.iter().map(|upstream| upstream.id));
                    traffic.ports.extend(upstreams.iter().map(|upstream| upstream.port));
                }
                Backend::Files(files) => _ = traffic.served.insert((site.app.clone(), files.release.clone())),
                Backend::Agent | Backend::Unavailable => {}
            }
        }
        Some(traffic)
    }
}

impl Shared {
    fn doors(&self) -> Vec<Door> {
        self.sockets.borrow().keys().copied().collect()
    }

    async fn attend(self: Rc<Self>, id: ProcessId, peer: Rc<Peer>) {
        loop {
            peer.expect_answer();
            if let Err(error) = self.converse(id, &peer).await {
                tracing::debug!(%error, "lost the link to a gateway");
            }
            peer.report.take();
            peer.sent.take();
            self.note_silence(&peer);
            sleep(Duration::from_millis(100)).await;
        }
    }

    async fn converse(&self, id: ProcessId, peer: &Peer) -> io::Result<()> {
        let (mut channel, greeting, _) = listeners::greet(&self.paths, id).await?;
        // All that a gateway of another protocol can be told is to make way.
        let understood = greeting.version == VERSION;
        let mut generation = greeting.report.generation;
        let mut doors = Some(greeting.listeners).filter(|_| peer.successor && !greeting.report.retired);
        let mut retire_sent = false;
        self.absorb(peer, greeting.report);
        loop {
            // A new gateway gets an empty table where none is known, or it would answer nothing.
            let latest = self.table.borrow().clone().or_else(|| (generation == 0).then(Rc::default));
            let unsent =
                |table: &Rc<Table>| peer.sent.borrow().as_ref().is_none_or(|(sent, _)| !Rc::ptr_eq(sent, table));
            if let Some(table) = latest.filter(|table| understood && unsent(table)) {
                generation += 1;
                peer.sent.replace(Some((table.clone(), generation)));
                peer.order(&channel, &Order::Apply { generation, table }, &[]).await?;
            }
            if let Some(doors) = doors.as_mut().filter(|doors| **doors != self.doors() && !peer.retire.get()) {
                let sockets: Vec<_> = self.sockets.borrow().values().cloned().collect();
                *doors = self.doors();
                peer.order(&channel, &Order::Listen(doors.clone()), &sockets).await?;
            }
            if peer.retire.get() && !std::mem::replace(&mut retire_sent, true) {
                peer.order(&channel, &Order::Retire, &[]).await?;
            }
            if peer.ping.take() && understood {
                peer.order(&channel, &Order::Ping, &[]).await?;
            }
            tokio::select! {
                biased;
                report = channel.receive() => self.absorb(peer, report?),
                () = peer.poked.notified() => {}
                () = sleep(SUSPICIOUS), if peer.awaited.get().is_some() => self.note_silence(peer),
            }
        }
    }

    fn absorb(&self, peer: &Peer, mut report: Report) {
        if let Some(requests) = report.requests.take() {
            self.requests.borrow_mut().extend(requests);
            self.counted.send_replace(());
        }
        peer.awaited.set(None);
        let earlier = peer.report.replace(Some(report.clone()));
        if earlier.as_ref().is_some_and(|earlier| earlier.doubts != report.doubts) {
            self.wake.with_survey();
        } else if peer.unresponsive.take() | (earlier != Some(report)) {
            self.wake.now();
        }
    }

    fn note_silence(&self, peer: &Peer) {
        let silence = peer.awaited.get().map(|since| since.elapsed()).unwrap_or_default();
        peer.unresponsive.set(silence >= UNRESPONSIVE);
        if silence >= SUSPICIOUS {
            self.wake.with_survey();
        }
    }
}

impl Peer {
    fn expect_answer(&self) {
        self.awaited.set(self.awaited.get().or_else(|| Some(Instant::now())));
    }

    async fn order(&self, channel: &Channel, order: &Order, sockets: &[Rc<OwnedFd>]) -> io::Result<()> {
        self.expect_answer();
        timeout(SUSPICIOUS, channel.send(order, &sockets.iter().map(AsFd::as_fd).collect::<Vec<_>>())).await?
    }
}
