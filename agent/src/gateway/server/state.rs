use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::accept::Connections;
use super::access_log::AccessLogs;
use super::activity::Activity;
use super::files::Folder;
use super::headers::Overrides;
use super::hold::WaitingRoom;
use super::limiter::Limiter;
use super::logins::Logins;
use super::pool::{Address, Instance};
use super::router::{Backend, Rotation, Router, Site};
use super::tls::Tls;
use crate::gateway::protocol::Report;
use crate::model::{self, Files, ProcessId, Requests, Table, Upstream};
use crate::paths::Paths;

pub struct Gateway {
    pub connections: Connections,
    pub waiting_room: WaitingRoom,
    pub report_due: Rc<Notify>,
    pub tls: Tls,
    pub logins: Logins,
    pub activity: Activity,
    /// How many answers are being compressed.
    pub encoders: Rc<Cell<usize>>,
    pub paths: Paths,
    id: ProcessId,
    access_logs: AccessLogs,
    router: RefCell<Router>,
    generation: Cell<u64>,
    /// Those in the table, and those that have left it with requests in flight.
    instances: RefCell<BTreeMap<ProcessId, Rc<Instance>>>,
    doubts: Cell<(u64, Option<Instant>)>,
    requests: RefCell<BTreeMap<String, Rc<RefCell<Requests>>>>,
}

impl Gateway {
    pub fn new(paths: Paths, id: ProcessId) -> Self {
        let report_due = Rc::<Notify>::default();
        Self {
            connections: Connections::default(),
            waiting_room: WaitingRoom::default(),
            activity: Activity::new(report_due.clone()),
            report_due,
            tls: Tls::new(),
            logins: Logins::default(),
            encoders: Rc::default(),
            paths,
            id,
            access_logs: AccessLogs::default(),
            router: RefCell::default(),
            generation: Cell::new(0),
            instances: RefCell::default(),
            doubts: Cell::default(),
            requests: RefCell::default(),
        }
    }

    pub fn router(&self) -> std::cell::Ref<'_, Router> {
        self.router.borrow()
    }

    pub fn apply(&self, generation: u64, table: Table) {
        let mut instances = self.instances.borrow_mut();
        let mut unrouted = instances.clone();
        let mut instance_for = |upstream: &Upstream| {
            unrouted.remove(&upstream.id);
            let new = || Rc::new(Instance::new(Address::Port(upstream.port), self.report_due.clone()));
            let instance = instances.entry(upstream.id).or_insert_with(new);
            instance.set_routed(true);
            instance.clone()
        };
        self.tls.follow(&table.certificates, &self.paths);
        self.activity.follow(&table.sites);
        let router = self.router().replacing(table, |site, earlier| self.prepare(site, earlier, &mut instance_for));
        self.router.replace(router);
        unrouted.values().for_each(|instance| instance.set_routed(false));
        self.generation.set(generation);
        self.waiting_room.reconsider();
    }

    fn prepare(
        &self,
        site: model::Site,
        earlier: Option<&Site>,
        instance_for: impl FnMut(&Upstream) -> Rc<Instance>,
    ) -> Site {
        let model::Site { app, path, split_from, secure, hold_timeout, rules, pages, backend, .. } = site;
        let folder = |files: Files| Folder::new(self.paths.release(&app, &files.release), files);
        // A deploy must not give each client a new burst.
        let kept = earlier
            .and_then(|earlier| earlier.limiter.clone())
            .filter(|limiter| Some(&limiter.limit) == rules.rate_limit.as_ref());
        Site {
            backend: match backend {
                model::Backend::Instances(upstreams) => {
                    Backend::Instances(Rotation::new(upstreams.iter().map(instance_for).collect()))
                }
                model::Backend::Files(files) => Backend::Files(folder(files)),
                model::Backend::Agent => {
                    let agent = Instance::new(Address::Socket(self.paths.published_socket()), self.report_due.clone());
                    Backend::Instances(Rotation::new(vec![Rc::new(agent)]))
                }
                model::Backend::Unavailable => Backend::Unavailable,
            },
            pages: pages.map(folder),
            prefix: split_from.unwrap_or_else(|| path.clone()),
            limiter: kept.or_else(|| rules.rate_limit.clone().map(|limit| Rc::new(Limiter::new(limit)))),
            access_log: rules.access_log.then(|| self.access_logs.of(&app, &self.paths, self.id)).flatten(),
            activity: self.activity.of(&app),
            requests: self.requests.borrow_mut().entry(app.clone()).or_default().clone(),
            headers: Overrides::new(&rules.headers),
            request_headers: Overrides::new(&rules.request_headers),
            app,
            path,
            secure,
            hold_timeout,
            rules,
        }
    }

    /// Has the agent look at the node now, at most once a second.
    pub fn raise_doubt(&self) {
        let (count, last) = self.doubts.get();
        if last.is_none_or(|last| last.elapsed() >= Duration::from_secs(1)) {
            self.doubts.set((count + 1, Some(Instant::now())));
            self.report_due.notify_one();
        }
    }

    pub fn take_requests(&self) -> BTreeMap<String, Requests> {
        let mut all = self.requests.borrow_mut();
        let taken = all
            .iter()
            .map(|(app, requests)| (app.clone(), requests.take()))
            .filter(|(_, requests)| requests.total() > 0)
            .collect();
        all.retain(|_, requests| Rc::strong_count(requests) > 1);
        taken
    }

    pub fn report(&self) -> Report {
        let mut instances = self.instances.borrow_mut();
        instances.retain(|_, instance| instance.is_routed() || instance.load() != Default::default());
        let draining = instances.iter().filter(|(_, instance)| !instance.is_routed());
        let [idle, awaited] = self.activity.report();
        Report {
            idle,
            awaited,
            generation: self.generation.get(),
            listening: !self.connections.listeners().is_empty(),
            retired: self.connections.is_retired(),
            draining: draining.map(|(id, instance)| (*id, instance.load())).collect(),
            doubts: self.doubts.get().0,
            requests: None,
        }
    }
}
