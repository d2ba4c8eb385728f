//! The agent is killed at random instants, under load.

mod data;

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::Value;

use crate::harness::*;

const PHASES: [&str; 6] = ["fetch", "build", "start", "swap", "drain", "rollback"];

/// A release named `bad…` starts well, and then its worker dies until the release is rolled back.
const SPEC: &str = r#"build: sleep 0.2
run: sleep 0.1; exec node server.js
workers:
  queue: case $(cat version) in bad*) sleep 1.3; exit 1;; esac; exec sleep 716
health: {http: /health, probation: 1h}
logs: {max_size: 16K, keep: 1000}"#;

#[test]
fn the_agent_can_be_killed_at_any_instant() {
    kill_repeatedly(30);
}

#[test]
#[ignore = "takes minutes"]
fn the_agent_can_be_killed_200_times() {
    kill_repeatedly(200);
}

fn kill_repeatedly(least: u32) {
    let seed = std::env::var("CHAOS_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(seed);
    let mut node = Node::with_app(SPEC);
    let (gateway, load) = (node.gateway_pid(), Load::on(&node));
    let (mut kills, mut phases, mut serving) = (0, BTreeMap::<&str, u32>::new(), "v1".to_owned());
    for round in 1.. {
        if kills >= least && PHASES.iter().all(|phase| phases.contains_key(phase)) {
            break;
        }
        assert!(round < 20 + least, "some phase is never hit: {phases:?}");
        let bad = round % 3 == 2;
        let version = format!("{}{round}", if bad { "bad" } else { "good" });
        node.repo.version("web", &version).push();
        serving = if bad { serving } else { version.clone() };
        let kills_before = kills;
        while !is_done(&node, &version, bad) {
            assert!(kills < kills_before + 150, "{version} makes no progress: {:#}", record(&node));
            // The instant is the test's input. Short and long waits are equally likely, and the longest grows
            // with each kill, as on a busy machine an agent may need seconds to take one step.
            let spread = 150.0 * 1.04f64.powf(f64::from(kills - kills_before).min(80.0));
            std::thread::sleep(Duration::from_secs_f64(0.004 * spread.powf(random.f64())));
            let fetching = !node.pids_of("reconciler internal fetch").is_empty();
            node.end_agent(Signal::KILL);
            kills += 1;
            *phases.entry(phase(&node, fetching)).or_default() += 1;
            assert!(node.pids_of("sleep 716").len() <= 1, "two workers");
            node.launch();
        }
        until_true("it has converged", || node.run(&["status"]).code == 0 && holds_only(&node, &serving));
    }
    let tally = load.assert_lossless(&node);
    assert_eq!(node.gateway_pid(), gateway);
    println!("seed {seed}: {kills} kills {phases:?}; {} requests, none failed, each logged once", tally.answered.len());
}

fn record(node: &Node) -> Value {
    let database =
        rusqlite::Connection::open_with_flags(node.state.join("state.db"), rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY);
    serde_json::from_str(
        &database.unwrap().query_row("SELECT record FROM apps", [], |row| row.get::<_, String>(0)).unwrap(),
    )
    .unwrap()
}

/// What the agent was in the middle of, by the intent that it had stored.
fn phase(node: &Node, fetching: bool) -> &'static str {
    let record = record(node);
    let webs = || record["instances"].as_array().unwrap().iter().filter(|instance| instance["tag"]["role"]["web"] == 1);
    match &record["attempt"] {
        _ if fetching => "fetch",
        attempt if !attempt["restores"].is_null() => "rollback",
        Value::Null if webs().any(|web| web["phase"]["draining"].is_object() || web["phase"] == "stopping") => "drain",
        Value::Null => "idle",
        attempt if attempt["starting_since"].is_null() => "build",
        _ if webs().filter(|web| web["phase"] == "ready").count() == 2 => "swap",
        _ => "start",
    }
}

/// Where no agent ran between the worker's first second and its death, the release never got as far as a probation.
fn is_workers_death(reason: &Value) -> bool {
    reason == "ProbationFailed" || reason == "ProcessExited"
}

fn is_done(node: &Node, version: &str, bad: bool) -> bool {
    let record = record(node);
    let resting = record["attempt"].is_null()
        && record["instances"].as_array().unwrap().iter().all(|instance| instance["phase"] == "ready");
    resting
        && if bad {
            is_workers_death(&record["failure"]["reason"]) && record["revert_to"].is_null()
        } else {
            node.text("web", "/") == version
        }
}

/// The node runs its two own processes and one of each of the app's, and they are the ones it reports.
fn holds_only(node: &Node, version: &str) -> bool {
    let status = node.status();
    let instances = status["apps"][0]["instances"].as_array().unwrap();
    let mut reported: Vec<_> = instances
        .iter()
        .chain([&status["agent"], &status["gateway"]])
        .filter_map(|process| process["pid"].as_u64())
        .collect();
    let mut running: Vec<_> = node.processes().into_iter().map(|(pid, _)| u64::from(pid)).collect();
    reported.sort_unstable();
    running.sort_unstable();
    let settled = status["converged"] == true || is_workers_death(&status["apps"][0]["reason"]);
    settled && reported.len() == 4 && reported == running && node.text("web", "/") == version
}
