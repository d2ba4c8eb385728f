//! When a followed repo's cache is pruned, and what it must keep.
//!
//! A repo's task prunes between its fetches. It waits for a quiet moment, and gives way to a push.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use reconciler_spec::Reference;
use tokio::time::Instant;

use super::{Repo, State, Tracker};
use crate::git::order::{Answer, PruneOrder};
use crate::git::{Remote, helper};
use crate::model::doubling;
use crate::space;

const QUIET_PERIOD: Duration = Duration::from_secs(1);
/// Lets the deploy that a fetch has set off begin first.
const SHORT_DELAY: Duration = Duration::from_millis(50);
const FIRST_RETRY: Duration = Duration::from_secs(60);
const MAX_RETRY: Duration = Duration::from_secs(6 * 60 * 60);
/// After this many fetches with no quiet moment between them, pruning no longer gives way.
const MAX_UNPRUNED_FETCHES: u32 = 3;
/// A smaller cache is not worth starting a helper for.
const MIN_CACHE_SIZE: u64 = 2 << 20;

#[derive(Default)]
pub struct Pruning {
    /// The trees that deployments and jobs need. `None` until the agent has said.
    trees: Option<BTreeSet<String>>,
    /// The commit that each followed branch or tag was last seen at.
    pub tips: BTreeMap<Option<Reference>, String>,
    pub due: Option<Instant>,
    unpruned_fetches: u32,
    failures: u32,
    /// The disk is short of room.
    urgent: bool,
}

impl Pruning {
    fn is_overdue(&self) -> bool {
        self.urgent || self.unpruned_fetches >= MAX_UNPRUNED_FETCHES
    }

    pub fn schedule(&mut self) {
        let delay = if self.is_overdue() { SHORT_DELAY } else { QUIET_PERIOD };
        self.due = Some(Instant::now() + delay);
    }

    pub fn note_news(&mut self) {
        self.unpruned_fetches += 1;
        self.schedule();
    }

    /// Keeps an answer's files until the agent next says what it needs, as it may store the answer meanwhile.
    pub fn note_answer(&mut self, answer: &Answer) {
        if let (Some(trees), Answer::Source(sources)) = (&mut self.trees, answer) {
            trees.extend(sources.origin.tree.clone());
        }
    }
}

impl Tracker {
    /// Says which trees must stay in each repo's cache, besides those of the current answers.
    pub fn retain_trees(&self, mut trees: BTreeMap<Remote, BTreeSet<String>>, urgent: bool) {
        for (remote, (repo, _)) in self.shared.repos.borrow().iter() {
            let needed = trees.remove(remote).unwrap_or_default();
            let pruning = &mut repo.state.borrow_mut().pruning;
            let has_shrunk = pruning.trees.as_ref().is_none_or(|earlier| !earlier.is_subset(&needed));
            let has_become_urgent = urgent && !pruning.urgent;
            pruning.trees = Some(needed);
            pruning.urgent = urgent;
            if has_shrunk || has_become_urgent {
                pruning.schedule();
                repo.prune_scheduled.notify_one();
            }
        }
    }
}

impl Repo {
    pub(super) async fn prune(&self) {
        self.state.borrow_mut().pruning.due = None;
        let Some(order) = self.prune_order(&self.state.borrow()) else { return };
        if !order.urgent && space::used_by(&self.cache) < MIN_CACHE_SIZE {
            self.state.borrow_mut().pruning.unpruned_fetches = 0;
            return;
        }
        let gives_way = !self.state.borrow().pruning.is_overdue();
        let report = tokio::select! {
            report = helper::prune(order) => report,
            () = self.poked.notified(), if gives_way => {
                self.state.borrow_mut().pruning.note_news();
                self.poked.notify_one();
                return;
            }
        };
        let mut state = self.state.borrow_mut();
        state.pruning.unpruned_fetches = 0;
        if let Some(error) = report.error {
            tracing::warn!("cannot prune the cache of {}: {error}", self.remote);
            let retry_at = Instant::now() + doubling(FIRST_RETRY, state.pruning.failures, MAX_RETRY);
            state.pruning.due.get_or_insert(retry_at);
            state.pruning.failures = state.pruning.failures.saturating_add(1);
        } else {
            state.pruning.failures = 0;
        }
        // The room may be what the last fetch lacked.
        if report.freed > 0 && state.lacked_room {
            state.requested = true;
            self.poked.notify_one();
        }
    }

    fn prune_order(&self, state: &State) -> Option<PruneOrder> {
        let mut order = PruneOrder {
            cache: self.cache.clone(),
            commits: BTreeSet::new(),
            trees: state.pruning.trees.clone()?,
            keep_all_tips: false,
            urgent: state.pruning.urgent,
        };
        for query in state.answers.keys() {
            match (&query.reference, state.pruning.tips.get(&query.reference)) {
                (Some(Reference::Commit(commit)), _) | (_, Some(commit)) => _ = order.commits.insert(commit.clone()),
                (_, None) => order.keep_all_tips = true,
            }
        }
        let answers = state.answers.values().flatten().map(AsRef::as_ref);
        for answer in answers.chain(state.ahead.values()) {
            order.commits.extend(answer.commit().cloned());
            if let Answer::Source(sources) = answer {
                order.trees.extend(sources.origin.tree.clone());
            }
        }
        Some(order)
    }
}
