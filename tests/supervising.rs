//! Keeping instances alive and well, and stopping them whole.

use std::fs;
use std::process::Command;

use crate::harness::*;

const QUICK_PROBES: &str = "interval: 100ms, timeout: 3s, failures: 2";

#[test]
fn a_killed_app_comes_back_and_is_counted() {
    let node = Node::with_app("");
    let old = node.pid("web");
    signal(old, Signal::KILL);
    node.until_replaced("web", old);
    assert_eq!((node.text("web", "/"), node.app("web")["instances"][0]["restarts"].clone()), ("v1".into(), 1.into()));
    assert_eq!((node.metric("app_restarts_total{app=\"web\"}"), node.drift("process")), (1.0, 1.0));
    assert_has(node.events(), &["web was killed by SIGKILL"]);
}

#[test]
fn descendants_do_not_outlive_an_instance_however_it_ends() {
    let family = "run: setsid sleep 707 & env -i sleep 708 & (setsid sleep 709 &); node server.js & wait";
    let node = Node::with(|repo| repo.app("web", "v1", &format!("{family}\nport: {}", free_port())));
    let descendants = || {
        until("all have started", || {
            Some([node.pids_of("sleep 70"), node.pids_of("node")].concat()).filter(|pids| pids.len() == 4)
        })
    };
    let (leader, first) = (node.pid("web"), descendants());
    signal(leader, Signal::KILL);
    node.until_replaced("web", leader);
    assert!(!first.into_iter().any(is_alive));

    let second = descendants();
    node.run(&["stop", "web", "--wait"]).ok();
    assert!(!second.into_iter().any(is_alive));
}

#[test]
fn the_stop_signal_is_sent_and_kill_follows_after_the_time_out() {
    let stubborn = "trap 'echo got INT' INT; trap 'echo got TERM' TERM; echo ready; while :; do sleep 0.05; done";
    let node = Node::with(|repo| repo.spec("app", &format!("run: {stubborn}\nstop: {{signal: INT, timeout: 5s}}")));
    until_true("its traps are set", || node.logs("app") == "ready\n");
    node.run(&["stop", "app", "--wait"]).ok();
    assert_eq!((node.logs("app"), node.processes().len()), ("ready\ngot INT\n".into(), 2));
}

#[test]
fn an_instance_that_fails_its_probes_is_replaced() {
    let node = Node::with_app(&format!("health: {{http: /health, {QUICK_PROBES}}}"));
    let sick = node.pid("web");
    node.touch("web", &format!("sick-{sick}"));
    let hung = node.until_replaced("web", sick);
    node.get("web", "/hang");
    node.until_replaced("web", hung);
    node.wait();
    assert_eq!((is_alive(sick), is_alive(hung), node.drift("health")), (false, false, 2.0));
    assert_has(node.events(), &["probes in a row: GET /health answered 500", "no answer within 3s"]);
}

#[test]
fn probes_ask_as_the_routes_clients_do_or_as_the_spec_says() {
    let node = Node::with(|repo| {
        repo.app("web", "v1", "env: {ONLY_HOST: web.localhost}\nhealth: {http: /health}");
        repo.app("host", "v1", "env: {ONLY_HOST: inner.test}\nhealth: {http: /health, host: inner.test}");
        repo.app("status", "sick", "health: {http: /health, status: [418, 500]}").app(
            "tcp",
            "sick",
            "health: {tcp: true}",
        )
    });
    assert_eq!(node.status()["converged"], true);

    node.repo.app("web", "v1", "health: {run: 'echo not today; false', start_timeout: 1s}").push();
    assert_has(&node.wait_for_failure()["apps"], &["the check exited with status 1 (retried after 5s)\\nnot today"]);
}

#[test]
fn health_false_probes_at_the_start_only() {
    let node = Node::with(|repo| {
        repo.app("quiet", "v1", "health: false").app("probed", "v1", &format!("health: {{{QUICK_PROBES}}}"))
    });
    let (quiet, probed) = (node.pid("quiet"), node.pid("probed"));
    ["quiet", "probed"].iter().for_each(|app| _ = node.text(app, "/stop-listening"));
    node.until_replaced("probed", probed);
    assert_eq!((node.pid("quiet"), node.app("quiet")["state"].clone()), (quiet, "running".into()));
}

#[test]
fn a_crash_loop_backs_off_shows_as_one_and_is_never_given_up() {
    let node = Node::with_app(
        "run: test ! -e \"$RECONCILER_SHARED/outage\" || { echo no disk; exit 7; }; exec node server.js",
    );
    let old = node.pid("web");
    node.touch("web", "outage");
    signal(old, Signal::KILL);
    let app = node.until_app("web", "reason", "CrashLoop");
    assert_eq!(app["state"], "degraded");
    assert_has(&app["message"], &["exited with status 7", "no disk"]);
    assert_eq!(node.wait_for_failure()["converged"], false);
    until_true("it has been tried six times", || node.drift("process") >= 6.0);
    assert!(node.drift("process") < 10.0);

    fs::remove_file(node.shared("web", "outage")).unwrap();
    assert_eq!(node.text("web", "/"), "v1");
}

#[test]
fn an_instance_above_its_memory_limit_is_replaced_without_losing_a_request() {
    // The memory is a child's, to show that the whole tree counts.
    let node = Node::with_app("run: node server.js & wait\nlimits: {memory: 180M}\nhealth: {interval: 100ms}");
    let (old, load) = (node.pid("web"), Load::on(&node));
    node.text("web", "/grow");
    node.until_replaced("web", old);
    node.wait();
    load.assert_lossless(&node);
    assert_has(node.events(), &["MemoryLimitExceeded", "above its limit of 180M"]);
    assert_eq!(node.drift("memory"), 1.0);
}

#[test]
fn pages_that_forks_share_count_once_until_they_are_written_to() {
    let node = Node::with(|repo| {
        let spec = "source: {path: forks}\nrun: python3 forks.py\nlimits: {memory: 150M}\nhealth: {interval: 100ms}";
        repo.write("forks/forks.py", include_str!("apps/forks.py")).spec("forks", spec)
    });
    until_true("it has forked", || node.shared("forks", "forked").exists());
    let used = node.metric("app_memory_bytes{app=\"forks\"}");
    assert!((40e6..100e6).contains(&used), "{used}");
    // Their resident sizes add up to twice the limit, and a few measurements go by during a deploy.
    node.repo.app("web", "v1", "build: sleep 0.5").push();
    node.wait();
    assert_lacks(node.events(), "MemoryLimitExceeded");

    node.touch("forks", "write");
    until_true("it is replaced", || node.events().contains("above its limit of 150M"));
}

#[test]
fn an_app_starts_only_once_what_it_needs_is_healthy() {
    let mut node = Node::new();
    node.touch("db", "wait");
    node.repo.app("db", "v1", "").app("web", "v1", "needs: [db]").push();
    assert_has(&node.start().until_app("web", "reason", "WaitingForDependency")["message"], &["db"]);
    assert_eq!(node.logs("web"), "");
    fs::remove_file(node.shared("db", "wait")).unwrap();
    node.wait();

    node.repo.app("db", "v1", "needs: [web]").push();
    assert_has(&node.wait_for_failure()["errors"], &["a cycle, db -> web -> db"]);
}

#[test]
fn setting_the_clock_back_or_forward_stalls_and_restarts_nothing() {
    let mut node = Node::new();
    let (library, shift) = (node.folder().join("shift.so"), node.folder().join("shift"));
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/apps/shift_clock.c");
    Output::of(Command::new("cc").args(["-shared", "-fPIC", source, "-o"]).arg(&library)).ok();
    node.repo.app("web", "v1", "workers: {idle: sleep 710}").push();
    node.set("LD_PRELOAD", library.display()).set("CLOCK_SHIFT", shift.display()).start().wait();

    for (seconds, version) in [(-400 * 86400, "past"), (400 * 86400, "future")] {
        let _ = fs::remove_file(&shift);
        std::os::unix::fs::symlink(seconds.to_string(), &shift).unwrap();
        node.deploy(version);
        let dated: jiff::Timestamp = node.json(&["releases", "web"])[0]["time"].as_str().unwrap().parse().unwrap();
        assert!(
            (dated.as_second() - jiff::Timestamp::now().as_second() - seconds).abs() < 3600,
            "the clock was not shifted"
        );
    }
    assert_eq!(node.metric("app_restarts_total{app=\"web\"}"), 0.0);
}
