//! Random pushes, failures and crashes. The node checks the promises at every step.

use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::node::Node;
use crate::model::{Role, State, Tag};
use crate::plan::{Load, Request, Resolution};

/// What follows `name:` in each spec. `PORT` becomes a number that the two apps share in turns.
const SHAPES: [&str; 15] = [
    "run: x, route: NAME",
    "run: x, route: NAME, build: make, instances: 2, keep: 1",
    "run: x, route: NAME, workers: {w: y}, env: {A: b}",
    "run: x, route: NAME, workers: {other: 'false'}",
    "run: x, route: NAME, strategy: restart, instances: 2, workers: {w: y}",
    "run: x, route: NAME, port: PORT, build: make",
    "run: x, route: NAME, instances: 0",
    "source: {}, static: ., route: NAME, keep: 1",
    "workers: {w: y}",
    "run: x, route: NAME, hooks: {before: migrate, after: announce}",
    "run: x, route: NAME, hooks: {before: hangs}",
    "run: x, route: NAME, hooks: {before: 'false', after: 'false'}",
    "run: x, route: NAME, shared: {dirs: data}",
    "run: x, route: NAME, shared: {files: data/db}, workers: {w: y}, hooks: {before: migrate}",
    "run: x, route: {host: NAME, allow: 10.0.0.0/8}",
];
const SOURCES: [&str; 6] = ["v1", "v2", "v3", "broken", "sick", "exits"];
const REQUESTS: [Request; 8] = [
    Request::Stop,
    Request::Start,
    Request::Suspend,
    Request::Resume,
    Request::Restart,
    Request::Retry,
    Request::Cancel,
    Request::Rollback(1),
];

type App = (&'static str, &'static str);

#[derive(Clone, Debug)]
enum Step {
    Push {
        a: App,
        b: Option<App>,
        ports_exchanged: bool,
    },
    Pass,
    /// The agent is killed after this many steps of a plan.
    KilledDuringPass(usize),
    Settle,
    /// A new agent must find nothing to do that the old one did not.
    SettleAndReplaceAgent,
    Wait(u64),
    ConfirmTable,
    Advance(Index),
    Kill(Index),
    Ask(Request),
    BeginRequests(u32),
    FinishRequests,
    DeleteReleases,
    SourcesUnknown,
    Stranger(bool),
    LoseRecords,
    Reboot,
}

fn step() -> impl Strategy<Value = Step> {
    let app = || (select(&SHAPES[..]), select(&SOURCES[..]));
    prop_oneof![
        6 => (app(), proptest::option::of(app()), any::<bool>()).prop_map(|(a, b, ports_exchanged)| Step::Push { a, b, ports_exchanged }),
        16 => Just(Step::Pass),
        6 => (0..5usize).prop_map(Step::KilledDuringPass),
        4 => Just(Step::Settle),
        4 => Just(Step::SettleAndReplaceAgent),
        6 => select(&[1, 500, 1000, 6000, 31_000, 61_000][..]).prop_map(Step::Wait),
        8 => Just(Step::ConfirmTable),
        16 => any::<Index>().prop_map(Step::Advance),
        4 => any::<Index>().prop_map(Step::Kill),
        4 => select(&REQUESTS[..]).prop_map(Step::Ask),
        4 => (0..2u32).prop_map(Step::BeginRequests),
        2 => Just(Step::FinishRequests),
        1 => Just(Step::DeleteReleases),
        1 => Just(Step::SourcesUnknown),
        1 => any::<bool>().prop_map(Step::Stranger),
        1 => Just(Step::LoseRecords),
        1 => Just(Step::Reboot),
    ]
}

fn push(node: &mut Node, a: App, b: Option<App>, ports_exchanged: bool) {
    let ports = if ports_exchanged { ["4000", "3000"] } else { ["3000", "4000"] };
    let yaml = |name, (shape, _): App, port| {
        format!("{{name: {name}, {}}}", shape.replace("NAME", name).replace("PORT", port))
    };
    let mut apps = vec![(yaml("a", a, ports[0]), a.1)];
    apps.extend(b.map(|b| (yaml("b", b, ports[1]), b.1)));
    node.push(&apps.iter().map(|(yaml, source)| (yaml.as_str(), *source)).collect::<Vec<_>>());
}

fn take(node: &mut Node, step: Step) {
    let alive: Vec<Tag> =
        node.alive().map(|process| process.tag.clone()).filter(|tag| tag.role != Role::Gateway).collect();
    match step {
        Step::Push { a, b, ports_exchanged } => push(node, a, b, ports_exchanged),
        Step::Pass => _ = node.pass(usize::MAX),
        Step::KilledDuringPass(steps) => {
            node.pass(steps);
            node.restart_agent();
        }
        Step::Settle => _ = node.run_for(Duration::from_secs(2)),
        Step::SettleAndReplaceAgent => {
            node.settle();
            node.restart_agent();
            let story = node.pass(usize::MAX);
            assert!(!story.iter().any(|line| line.contains(": start ") || line.contains(": stop ")), "{story:?}");
        }
        Step::Wait(millis) => node.now = node.now + Duration::from_millis(millis),
        Step::ConfirmTable => node.confirm_table(),
        Step::Advance(_) | Step::Kill(_) if alive.is_empty() => {}
        Step::Advance(index) => node.advance(index.get(&alive).id),
        Step::Kill(index) => node.kill(index.get(&alive)),
        Step::Ask(request) => _ = node.ask("a", request),
        Step::BeginRequests(streams) => node.begin_requests(Load { requests: 1, streams }),
        Step::FinishRequests => node.finish_requests(),
        Step::DeleteReleases => node.observed.releases.clear(),
        Step::SourcesUnknown => {
            let apps = node.desired.iter_mut().flat_map(|desired| desired.apps.values_mut());
            apps.for_each(|wanted| wanted.resolution = Resolution::Pending);
        }
        Step::Stranger(present) => node.strangers = present.then_some(3000).into_iter().collect(),
        Step::LoseRecords => {
            node.restart_agent();
            node.records.clear();
        }
        Step::Reboot => node.reboot(),
    }
}

proptest! {
    // PROPTEST_CASES raises the number of cases.
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn whatever_happens_the_promises_hold_and_a_good_push_settles(
        steps in proptest::collection::vec(step(), 0..150),
        last in select(&[SHAPES[1], SHAPES[2], SHAPES[4], SHAPES[5], SHAPES[7], SHAPES[9]][..]),
    ) {
        let mut node = Node::default();
        push(&mut node, (SHAPES[0], "v1"), None, false);
        node.settle();
        steps.into_iter().for_each(|step| take(&mut node, step));

        node.strangers.clear();
        // A rollback that was asked for while git's wish was unknown ends only by hand.
        _ = (node.ask("a", Request::Start), node.ask("a", Request::Resume));
        push(&mut node, (last, "final"), None, false);
        node.run_for(Duration::from_secs(3600));

        prop_assert_eq!(node.records.keys().collect::<Vec<_>>(), ["a"]);
        let condition = &node.conditions["a"];
        prop_assert!(condition.settled && condition.state == State::Running, "{condition:?}");
        prop_assert_eq!(node.wake_at, None, "an idle node sets no timer");
        let active = node.records["a"].active_target().unwrap();
        prop_assert_eq!(node.observed.processes.len(), active.slots().count() + 1, "the instances, and the gateway");
        for tag in node.instances("a") {
            prop_assert_eq!(node.source_of(&tag), "final");
            prop_assert_eq!(node.is_routed(&tag), tag.role.is_web());
        }
        prop_assert!(node.observed.releases["a"].len() <= active.spec.keep as usize);
        prop_assert_eq!(node.observed.releases.len(), 1);
    }
}
