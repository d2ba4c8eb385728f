//! What a person can ask of one app.

use crate::harness::*;

#[test]
fn rollback_goes_back_in_code_and_settings_and_stays_until_a_change() {
    let mut node = Node::with_app("env: {MODE: old}");
    assert_has(node.run(&["rollback", "web"]).fails(1), &["no earlier deployment"]);
    node.repo.app("web", "v2", "env: {MODE: new}").push();
    node.wait();
    let newest = node.deploy("v3");
    let releases = node.json(&["releases", "web"]);
    assert_eq!(
        (&releases[0]["commit"], &releases[0]["current"], &releases[2]["deployment"]),
        (&newest.into(), &true.into(), &1.into())
    );
    assert_has(node.run(&["rollback", "web", "3"]).fails(1), &["at most 2"]);

    let load = Load::on(&node);
    node.run(&["rollback", "web", "2", "--wait"]).ok();
    assert_eq!((node.text("web", "/"), node.get("web", "/env").json()["MODE"].clone()), ("v1".into(), "old".into()));
    node.repo.write("unrelated", "").push();
    node.end_agent(Signal::KILL);
    node.start().wait();
    assert_eq!((node.text("web", "/"), node.app("web")["reason"].clone()), ("v1".into(), "RolledBackByHand".into()));
    assert_has(node.run(&["releases", "web"]).ok(), &["1  current"]);

    node.run(&["resume", "web", "--wait"]).ok();
    assert_eq!(node.text("web", "/"), "v3");
    node.run(&["rollback", "web", "--wait"]).ok();
    assert_eq!(node.text("web", "/"), "v2");
    node.deploy("v4");
    assert_eq!(node.text("web", "/"), "v4");
    load.assert_lossless(&node);
}

#[test]
fn stop_lasts_across_restarts_and_pushes_until_start() {
    let mut node = Node::with_app("");
    node.run(&["stop", "web", "--wait"]).ok();
    assert_eq!((node.pids_of("node"), node.get("web", "/").status), (vec![], 503));
    node.end_agent(Signal::KILL);
    node.start().deploy("v2");
    let app = node.app("web");
    assert_eq!(
        (&app["state"], &app["reason"], node.pids_of("node")),
        (&"stopped".into(), &"StoppedByHand".into(), vec![])
    );
    node.run(&["start", "web", "--wait"]).ok();
    assert_eq!(node.text("web", "/"), "v2");

    node.repo.app("web", "v2", "instances: 0").push();
    node.wait();
    assert_eq!((node.app("web")["reason"].clone(), node.pids_of("node")), ("ScaledToZero".into(), vec![]));
    assert_has(node.run(&["start", "web"]).fails(1), &["instances: 0"]);
}

#[test]
fn a_suspended_app_ignores_commits_and_is_still_repaired() {
    let mut node = Node::with_app("");
    node.run(&["suspend", "web"]).ok();
    node.end_agent(Signal::KILL);
    node.start().deploy("v2");
    let old = node.pid("web");
    signal(old, Signal::KILL);
    node.until_replaced("web", old);
    assert_eq!((node.text("web", "/"), node.app("web")["state"].clone()), ("v1".into(), "suspended".into()));
    node.run(&["resume", "web", "--wait"]).ok();
    assert_eq!(node.text("web", "/"), "v2");
}

#[test]
fn restart_replaces_the_instances_and_loses_no_request() {
    for strategy in ["swap", "restart"] {
        let node = Node::with_app(&format!("strategy: {strategy}\ninstances: 2"));
        let (old, load) = (node.pids_of("node"), Load::on(&node));
        node.run(&["restart", "web", "--wait"]).ok();
        assert_eq!((old.into_iter().any(is_alive), node.pids_of("node").len()), (false, 2));
        load.assert_lossless(&node);
    }
}

#[test]
fn cancel_abandons_a_deploy_and_retry_takes_it_up() {
    let node = Node::with_app("build: test ! -e \"$RECONCILER_SHARED/stuck\" || sleep 717");
    assert_has(node.run(&["cancel", "web"]).fails(1), &["no deploy"]);
    assert_has(node.run(&["retry", "web"]).fails(1), &["no deploy"]);
    node.touch("web", "stuck");
    node.repo.version("web", "v2").push();
    until_true("it builds", || !node.pids_of("sleep 717").is_empty());
    node.run(&["cancel", "web"]).ok();
    until_true("the build is gone", || node.pids_of("sleep 717").is_empty());
    assert_eq!((node.app("web")["reason"].clone(), node.text("web", "/")), ("Cancelled".into(), "v1".into()));

    std::fs::remove_file(node.shared("web", "stuck")).unwrap();
    node.run(&["retry", "web", "--wait"]).ok();
    assert_eq!(node.text("web", "/"), "v2");
}

#[test]
fn purge_deletes_the_data_of_a_removed_app_and_of_no_other() {
    let node = Node::with(|repo| repo.app("web", "v1", "").app("old", "v1", ""));
    ["web", "old"].iter().for_each(|app| node.touch(app, "upload"));
    assert_has(node.run(&["purge", "old"]).fails(1), &["still in git"]);
    node.repo.remove("specs/old.yaml").push();
    node.wait();
    for name in ["nobody", "..", "../apps/web", "web/shared"] {
        node.run(&["purge", name]).fails(1);
    }
    assert_has(node.logs("old"), &["starting v1"]);
    node.run(&["purge", "old"]).ok();
    assert!(!node.shared("old", "").exists() && node.shared("web", "upload").exists());
    for command in ["logs", "events", "releases", "status", "stop"] {
        assert_has(node.run(&[command, "old"]).fails(1), &["no app named `old`; this node has web"]);
    }
}

#[test]
fn a_request_is_synced_to_the_disk_before_it_is_answered() {
    let mut node = Node::with(|repo| repo.app("web", "v1", "").job("report", "run: 'true'"));
    node.deploy("v2");
    node.end_agent(Signal::TERM);
    let trace = node.folder().join("trace");
    // With -D the agent stays the test's own child.
    let binary = node.binary.display();
    let traced = format!("exec strace -Dy -e trace=fsync,fdatasync -o '{}' '{binary}' \"$@\"", trace.display());
    write_script(&node.folder().join("traced"), &traced);
    let traced = node.folder().join("traced");
    let plain = std::mem::replace(&mut node.binary, traced);
    node.launch().binary = plain;
    until_true("the agent answers", || node.run(&["status"]).code == 0);
    node.wait();
    let syncs = || std::fs::read_to_string(&trace).unwrap().matches("state.db-wal>").count();
    for request in ["rollback web", "suspend web", "stop web", "job run report"] {
        let before = syncs();
        node.run(&request.split(' ').collect::<Vec<_>>()).ok();
        assert!(syncs() > before, "{request}");
    }
}
