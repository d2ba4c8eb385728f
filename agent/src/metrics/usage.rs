//! What each app uses. It is measured when asked for, and in the periodic pass, which wakes the agent anyway.

use std::collections::{BTreeMap, HashMap, VecDeque};

use jiff::{SignedDuration, Timestamp};

use crate::model::{ProcessId, Requests};
use crate::plan::Process;
use crate::platform::{self, MemoryGauge, Stat};
use crate::report::Sample;

const KEPT_SAMPLES: usize = 60;
const SAMPLE_SPACING: SignedDuration = SignedDuration::from_secs(25);

#[derive(Default)]
pub struct Usage {
    /// The node's own processes are under the empty name.
    pub(super) apps: BTreeMap<String, Used>,
    /// As last seen, so that an app's total goes on rising when an instance is replaced.
    cpu_seconds: HashMap<ProcessId, f64>,
    gauges: HashMap<ProcessId, MemoryGauge>,
}

#[derive(Default)]
pub(super) struct Used {
    pub cpu_seconds: f64,
    pub memory: u64,
    pub requests: Requests,
    history: VecDeque<Sample>,
}

impl Used {
    fn sample(&self, time: Timestamp) -> Sample {
        Sample { time, cpu_seconds: self.cpu_seconds, memory_bytes: self.memory, requests: self.requests.total() }
    }
}

impl Usage {
    pub fn measure<'a>(
        &mut self,
        apps: impl Iterator<Item = &'a String>,
        processes: &BTreeMap<ProcessId, Process>,
        requests: Vec<(String, Requests)>,
    ) {
        let mut earlier = std::mem::take(&mut self.apps);
        let names = apps.cloned().chain([String::new()]);
        self.apps = names.map(|app| earlier.remove_entry(&app).unwrap_or((app, Used::default()))).collect();
        self.apps.values_mut().for_each(|used| used.memory = 0);
        for (app, requests) in requests {
            self.apps.entry(app).and_modify(|used| used.requests.add(&requests));
        }
        let before = std::mem::take(&mut self.cpu_seconds);
        self.gauges.retain(|id, _| processes.contains_key(id));
        for (id, members) in by_tree(processes) {
            let Some(used) = self.apps.get_mut(&processes[&id].tag.app) else { continue };
            let cpu_seconds: f64 = members.iter().map(Stat::cpu_seconds).sum();
            used.cpu_seconds += (cpu_seconds - before.get(&id).unwrap_or(&0.0)).max(0.0);
            used.memory += self.gauges.entry(id).or_default().measure(&members);
            self.cpu_seconds.insert(id, cpu_seconds);
        }
        let now = Timestamp::now();
        for used in self.apps.values_mut() {
            if used.history.back().is_none_or(|last| now.duration_since(last.time).abs() >= SAMPLE_SPACING) {
                used.history.drain(..(used.history.len() + 1).saturating_sub(KEPT_SAMPLES));
                used.history.push_back(used.sample(now));
            }
        }
    }

    /// Oldest first, up to the present.
    pub fn samples(&self, app: &str) -> Option<Vec<Sample>> {
        let used = self.apps.get(app)?;
        Some(used.history.iter().copied().chain([used.sample(Timestamp::now())]).collect())
    }
}

/// Finds the members of each tree, in one walk over all processes.
fn by_tree(processes: &BTreeMap<ProcessId, Process>) -> HashMap<ProcessId, Vec<Stat>> {
    let live = processes.values().filter(|process| process.exit().is_none());
    let leaders: HashMap<_, _> = live.filter_map(|process| Some((process.pid?, process.tag.id))).collect();
    let stats = platform::pids().unwrap_or_default().into_iter().filter_map(Stat::of);
    let stats: HashMap<_, _> = stats.map(|stat| (stat.identity.pid, stat)).collect();
    let mut trees: HashMap<_, Vec<Stat>> = HashMap::new();
    for stat in stats.values() {
        // Bounded, as a pid that was used again while they were read could close a circle.
        let mut lineage = std::iter::successors(Some(stat), |stat| stats.get(&stat.parent)).take(32);
        if let Some(id) = lineage.find_map(|stat| leaders.get(&stat.session)) {
            trees.entry(*id).or_default().push(*stat);
        }
    }
    trees
}
