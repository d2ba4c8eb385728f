//! Keeps the answers to the agent's queries fresh, with one fetch per repo however many ask.

mod pruning;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use tokio::sync::Notify;
use tokio::time::Instant;

use super::helper::Helper;
use super::order::{Answer, Order, Query, Report};
use super::watcher::{self, Watcher};
use super::{Access, Remote, helper};
use crate::model::{doubling, is_digest};
use crate::paths::Paths;
use crate::wake::{Task, Wake};
use crate::{files, platform};

/// How often a repo that is out of reach looks whether the network has changed.
const NETWORK_POLL: Duration = Duration::from_secs(5);
const LONGEST_STANDBY: Duration = Duration::from_secs(2);
const FIRST_RETRY: Duration = Duration::from_secs(1);

pub enum Lookup {
    Pending,
    Unreachable(String),
    Answered(Rc<Answer>),
}

/// What the loop reports and counts.
pub enum FetchOutcome {
    Succeeded {
        began: Instant,
        found_news: bool,
    },
    /// `again` when the fetch before it failed in the same way.
    Failed {
        message: String,
        again: bool,
    },
    CacheRebuilt(String),
    NetworkChanged,
}

pub struct Tracker {
    shared: Rc<Shared>,
    _watching: [Task; 2],
}

struct Shared {
    paths: Paths,
    access: Access,
    poll: Duration,
    wake: Wake,
    watcher: RefCell<Watcher>,
    standby: RefCell<Option<Helper>>,
    repos: RefCell<BTreeMap<Remote, (Rc<Repo>, Task)>>,
    outcomes: RefCell<Vec<(Remote, FetchOutcome)>>,
    changed: Cell<bool>,
    lacked_room: Cell<bool>,
}

struct Repo {
    remote: Remote,
    cache: PathBuf,
    poked: Notify,
    prune_scheduled: Notify,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    answers: BTreeMap<Query, Option<Rc<Answer>>>,
    /// The queries that the last, failed fetch could not answer.
    unanswerable: BTreeSet<Query>,
    ahead: BTreeMap<Query, Answer>,
    error: Option<String>,
    failures: u32,
    /// A fetch that begins after this was set is owed.
    requested: bool,
    serving_request: bool,
    cached: bool,
    signature: u64,
    watched: Option<(u64, Option<SystemTime>)>,
    /// The last fetch found the disk full.
    lacked_room: bool,
    pruning: pruning::Pruning,
}

impl State {
    fn pending(&self) -> impl Iterator<Item = &Query> {
        let unanswered = self.answers.iter().filter(|(_, answer)| answer.is_none()).map(|(query, _)| query);
        unanswered.filter(|query| !self.unanswerable.contains(query))
    }
}

impl Tracker {
    pub fn start(paths: Paths, access: Access, poll: Duration, wake: Wake) -> Self {
        let shared = Rc::new(Shared {
            paths,
            access,
            poll,
            wake,
            watcher: RefCell::default(),
            standby: RefCell::default(),
            repos: RefCell::default(),
            outcomes: RefCell::default(),
            changed: Cell::new(false),
            lacked_room: Cell::new(false),
        });
        let (stirred, watching) = (shared.watcher.borrow().stirred.clone(), shared.clone());
        let task = Task::spawn(async move {
            loop {
                stirred.notified().await;
                watching.check_local_repos();
            }
        });
        Self { _watching: [task, Task::spawn(shared.clone().stand_by())], shared }
    }

    /// Follows exactly these queries from now on.
    pub fn follow(&self, mut wanted: BTreeMap<Remote, BTreeSet<Query>>) {
        let mut repos = self.shared.repos.borrow_mut();
        for (remote, _) in repos.extract_if(.., |remote, _| !wanted.contains_key(remote)) {
            remote.local_path().inspect(|path| self.shared.watcher.borrow_mut().unwatch(path));
        }
        while let Some((remote, queries)) = wanted.pop_first() {
            let (repo, _) = repos.entry(remote.clone()).or_insert_with(|| {
                let cache = remote.cache(&self.shared.paths);
                let repo = Rc::new(Repo {
                    remote,
                    cache,
                    poked: Notify::new(),
                    prune_scheduled: Notify::new(),
                    state: RefCell::default(),
                });
                (repo.clone(), Task::spawn(self.shared.clone().keep_fresh(repo)))
            });
            let mut state = repo.state.borrow_mut();
            let mut ahead = std::mem::take(&mut state.ahead);
            let mut known = |query: &Query| {
                state.answers.get(query).cloned().flatten().or_else(|| ahead.remove(query).map(Rc::new))
            };
            state.answers = queries.into_iter().map(|query| (query.clone(), known(&query))).collect();
            if state.pending().next().is_some() {
                repo.poked.notify_one();
            }
        }
    }

    pub fn lookup(&self, remote: &Remote, query: &Query) -> Lookup {
        let repos = self.shared.repos.borrow();
        let Some(state) = repos.get(remote).map(|(repo, _)| repo.state.borrow()) else { return Lookup::Pending };
        match (state.answers.get(query), &state.error) {
            (Some(Some(answer)), _) => Lookup::Answered(answer.clone()),
            (_, Some(error)) if state.unanswerable.contains(query) => Lookup::Unreachable(error.clone()),
            _ => Lookup::Pending,
        }
    }

    pub fn fetch_all(&self) {
        self.shared.repos.borrow().values().for_each(|(repo, _)| repo.request());
    }

    /// Whether something that was asked for is still outstanding. A routine poll is not.
    pub fn is_fetching(&self) -> bool {
        self.shared.repos.borrow().values().any(|(repo, _)| {
            let state = repo.state.borrow();
            state.requested || state.serving_request || state.pending().next().is_some()
        })
    }

    pub fn errors(&self) -> Vec<String> {
        self.shared.repos.borrow().values().filter_map(|(repo, _)| repo.state.borrow().error.clone()).collect()
    }

    pub fn take_changed(&self) -> bool {
        self.shared.changed.take()
    }

    /// Whether a fetch has found the disk full since the last call.
    pub fn take_lacked_room(&self) -> bool {
        self.shared.lacked_room.take()
    }

    pub fn take_outcomes(&self) -> Vec<(Remote, FetchOutcome)> {
        self.shared.outcomes.take()
    }

    pub fn survey(&self) {
        self.shared.check_local_repos();
        for (repo, _) in self.shared.repos.borrow().values() {
            if repo.state.borrow().cached && !repo.cache.join("objects/pack").exists() {
                let mut state = repo.state.borrow_mut();
                state.cached = false;
                state.ahead.clear();
                // Nothing may be checked out on the strength of the old answers.
                state.answers.values_mut().for_each(|answer| *answer = None);
                self.shared.changed.set(true);
                self.shared
                    .outcomes
                    .borrow_mut()
                    .push((repo.remote.clone(), FetchOutcome::CacheRebuilt("it was deleted".to_owned())));
                repo.poked.notify_one();
            }
        }
    }

    /// The caches of repos that are neither followed nor in `kept`.
    pub fn unused_caches(&self, kept: &BTreeSet<Remote>) -> Vec<PathBuf> {
        let (paths, repos) = (&self.shared.paths, self.shared.repos.borrow());
        let used: BTreeSet<_> = repos.keys().chain(kept).map(|remote| remote.cache(paths)).collect();
        let caches = files::names_in(&paths.git())
            .unwrap_or_default()
            .into_iter()
            .filter(|name| is_digest(name))
            .map(|name| paths.git().join(name));
        caches.filter(|cache| !used.contains(cache)).collect()
    }
}

impl Repo {
    fn request(&self) {
        self.state.borrow_mut().requested = true;
        self.poked.notify_one();
    }
}

impl Shared {
    fn check_local_repos(&self) {
        for (repo, _) in self.repos.borrow().values() {
            let Some(path) = repo.remote.local_path() else { continue };
            let state = repo.state.borrow();
            let remade = state.watched.is_some() && state.watched != watcher::incarnation(path);
            if remade || state.signature != watcher::ref_signature(path) {
                drop(state);
                repo.request();
            }
        }
    }

    /// Starting the helper takes longer than a local fetch, so it is done while the push still runs.
    async fn stand_by(self: Rc<Self>) {
        let receiving = self.watcher.borrow().receiving.clone();
        receiving.notified().await;
        loop {
            self.standby.replace(self.standby.take().or_else(|| Helper::for_fetch().ok()));
            if tokio::time::timeout(LONGEST_STANDBY, receiving.notified()).await.is_err() {
                self.standby.take();
                receiving.notified().await;
            }
        }
    }

    async fn keep_fresh(self: Rc<Self>, repo: Rc<Repo>) {
        let mut polling = true;
        loop {
            while let Some(order) = self.next_job(&repo, std::mem::take(&mut polling)) {
                let began = Instant::now();
                let report = helper::ask(&order, self.standby.take()).await;
                self.absorb(&repo, order, report, began);
            }
            polling = self.rest(&repo).await;
        }
    }

    /// Waits until a fetch is due, and prunes the cache meanwhile. Returns whether that fetch is a poll.
    async fn rest(&self, repo: &Repo) -> bool {
        let pause = self.pause(&repo.state.borrow());
        let mut poll = std::pin::pin!(tokio::time::sleep(pause.unwrap_or(Duration::MAX)));
        loop {
            let prune_at = repo.state.borrow().pruning.due;
            tokio::select! {
                () = repo.poked.notified() => return false,
                () = &mut poll => return true,
                () = self.network_change(repo) => return true,
                () = repo.prune_scheduled.notified() => {}
                () = tokio::time::sleep_until(prune_at.unwrap_or_else(Instant::now)), if prune_at.is_some() => {
                    repo.prune().await;
                }
            }
        }
    }

    async fn network_change(&self, repo: &Repo) {
        if repo.state.borrow().failures == 0 || repo.remote.local_path().is_some() {
            return std::future::pending().await;
        }
        let before = platform::route_signature();
        while platform::route_signature() == before {
            tokio::time::sleep(NETWORK_POLL).await;
        }
        repo.state.borrow_mut().failures = 1;
        self.outcomes.borrow_mut().push((repo.remote.clone(), FetchOutcome::NetworkChanged));
    }

    fn next_job(&self, repo: &Repo, polling: bool) -> Option<Order> {
        let mut state = repo.state.borrow_mut();
        state.serving_request = std::mem::take(&mut state.requested);
        let everything = polling || state.serving_request;
        // Both come before the fetch, so that a push during it is not lost.
        if let Some(path) = repo.remote.local_path().filter(|_| everything) {
            let incarnation = watcher::incarnation(path);
            if state.watched != incarnation {
                self.watcher.borrow_mut().unwatch(path);
                state.watched = incarnation.filter(|_| self.watcher.borrow_mut().watch(path));
            }
            state.signature = watcher::ref_signature(path);
        }
        let known = |answer: &Option<Rc<Answer>>| answer.as_ref()?.commit().cloned();
        let queries: Vec<_> = match everything {
            true => state.answers.iter().map(|(query, answer)| (query.clone(), known(answer))).collect(),
            false => state.pending().map(|query| (query.clone(), None)).collect(),
        };
        (!queries.is_empty()).then(|| Order {
            remote: repo.remote.clone(),
            cache: repo.cache.clone(),
            access: self.access.clone(),
            cached: state.cached,
            queries,
        })
    }

    fn absorb(&self, repo: &Repo, order: Order, report: Report, began: Instant) {
        let mut state = repo.state.borrow_mut();
        let mut outcomes = self.outcomes.borrow_mut();
        // A look into the cache alone says nothing of the remote.
        let contacted = report.error.is_some()
            || order.queries.iter().any(|(query, _)| query.moves())
            || !state.answers.keys().any(Query::moves);
        state.ahead = report.ahead.into_iter().collect();
        let found_news = report.answers.iter().flatten().any(|answer| answer.commit().is_some());
        state.pruning.tips.extend(report.tips);
        for answer in report.answers.iter().flatten() {
            state.pruning.note_answer(answer);
        }
        if found_news && contacted {
            state.pruning.note_news();
        }
        state.lacked_room = report.lacked_room;
        if report.lacked_room {
            self.lacked_room.set(true);
            state.pruning.schedule();
        }
        let mut answers = report.answers.into_iter();
        for (query, _) in order.queries {
            let answer = answers.next().flatten().map(Rc::new);
            state.unanswerable.remove(&query);
            match state.answers.get_mut(&query) {
                Some(known) if answer.is_some() && *known != answer => *known = answer,
                Some(None) => _ = state.unanswerable.insert(query),
                _ => continue,
            }
            self.changed.set(true);
        }
        // What the other queries were answered from went with the old cache.
        state.requested |= report.cache_damage.is_some() && report.error.is_none();
        outcomes.extend(report.cache_damage.map(|damage| (repo.remote.clone(), FetchOutcome::CacheRebuilt(damage))));
        if contacted {
            let error = report.error.map(|error| format!("cannot fetch {}: {error}", repo.remote));
            let outcome = match &error {
                Some(message) => FetchOutcome::Failed { message: message.clone(), again: state.error == error },
                None => FetchOutcome::Succeeded { began, found_news },
            };
            outcomes.push((repo.remote.clone(), outcome));
            state.failures = if error.is_some() { state.failures.saturating_add(1) } else { 0 };
            state.cached |= error.is_none();
            state.error = error;
        }
        state.serving_request = false;
        self.wake.now();
    }

    /// `None` where an event will announce any change.
    fn pause(&self, state: &State) -> Option<Duration> {
        // What is missing may be a submodule, whose repo is not watched.
        let missing =
            state.answers.values().any(|answer| answer.as_ref().is_none_or(|answer| answer.commit().is_none()));
        let pause = match state.failures {
            0 if !missing && (state.watched.is_some() || !state.answers.keys().any(Query::moves)) => return None,
            0 => self.poll,
            failures => doubling(FIRST_RETRY, failures - 1, self.poll),
        };
        // The jitter keeps a fleet that started together from asking together.
        Some(pause.mul_f64(0.9 + fastrand::f64() / 5.0))
    }
}
