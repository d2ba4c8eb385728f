//! An agent that ends, and the one that follows it.

mod copies;

use std::fs;
use std::process::Command;

use crate::harness::*;

#[test]
fn apps_serve_and_log_without_an_agent_and_a_new_one_restarts_nothing() {
    let mut node = Node::with_app("workers: {idle: sleep 712}");
    let others = |node: &Node| (node.pids_of("node"), node.pids_of("sleep"), node.gateway_pid());
    let (before, load) = (others(&node), Load::on(&node));
    for (ending, status) in [(Signal::TERM, Some(0)), (Signal::KILL, None), (Signal::INT, Some(0))] {
        assert_eq!(node.end_agent(ending), status);
        let logged = node.logs("web").len();
        until_true("it has logged more", || node.logs("web").len() > logged);
        node.start().wait();
        assert_eq!(others(&node), before);
    }
    load.assert_lossless(&node);
}

#[test]
fn what_was_adopted_is_fully_supervised() {
    let mut node =
        Node::with(|repo| repo.app("web", "v1", "").app("other", "v1", "run: setsid sleep 713 & exec node server.js"));
    node.end_agent(Signal::KILL);
    node.start().wait();
    let (web, gateway) = (node.pid("web"), node.gateway_pid());
    signal(web, Signal::KILL);
    node.until_replaced("web", web);

    node.repo.remove("specs/other.yaml").push();
    node.wait();
    assert_eq!((node.pids_of("sleep 713"), node.pids_of("node").len()), (vec![], 1));

    signal(gateway, Signal::KILL);
    until_true("it is dead", || !is_alive(gateway));
    assert_eq!(node.text("web", "/"), "v1");
}

#[test]
fn a_stranger_with_a_stored_pid_is_never_signalled() {
    let mut node = Node::with_app("");
    node.cut_power();
    let mut stranger = Stranger::start(Command::new("setsid").args(["sleep", "714"]));
    for link in fs::read_dir(node.state.join("run/processes")).unwrap().map(|entry| entry.unwrap().path()) {
        let stored = fs::read_link(&link).unwrap().into_os_string().into_string().unwrap();
        fs::remove_file(&link).unwrap();
        std::os::unix::fs::symlink(format!("{} {}", stranger.0.id(), stored.split_once(' ').unwrap().1), link).unwrap();
    }
    node.start().wait();
    assert_ne!(node.pid("web"), stranger.0.id());
    node.run(&["down"]).ok();
    assert!(stranger.is_running());
}

#[test]
fn with_the_whole_state_folder_lost_nothing_is_duplicated() {
    let mut node = Node::with_app("workers: {idle: sleep 715}");
    node.end_agent(Signal::KILL);
    fs::remove_dir_all(&node.state).unwrap();
    node.start().wait();
    assert_eq!((node.text("web", "/"), node.processes().len()), ("v1".into(), 4));
}

#[test]
fn a_new_binary_replaces_the_gateway_without_closing_its_listener() {
    let mut node = Node::with_app("");
    let (old, app, address) = (node.gateway_pid(), node.pid("web"), node.http());
    let (load, mut slow, mut socket) = (Load::on(&node), node.connect("web"), node.connect("web").into_websocket());
    slow.send("POST", "/gated", &[], b"").unwrap();
    until_true("the request has arrived", || node.logs("web").contains("at the gate"));

    node.end_agent(Signal::TERM);
    let upgraded = node.folder().join("upgraded");
    fs::copy(&node.binary, &upgraded).unwrap();
    node.binary = upgraded;
    node.start().wait();
    assert_ne!(node.gateway_pid(), old);
    assert_eq!((node.http(), node.pid("web"), socket.exchange("a").unwrap()), (address, app, "v1:a".into()));
    drop(socket);

    // What the old gateway still has in flight holds up a drain like any other request.
    node.repo.version("web", "v2").push();
    load.until_answered_by("v2");
    node.until_app("web", "reason", "Draining");
    node.touch("web", "open");
    assert_eq!(slow.response().unwrap().ok(), "v1");
    until_true("the old gateway has exited", || !is_alive(old));
    load.assert_lossless(&node);
    assert_eq!(node.drift("gateway"), 0.0);
}

#[test]
fn a_new_http_address_moves_the_gateway() {
    let mut node = Node::with_app("");
    let (old, app) = (node.gateway_pid(), node.pid("web"));
    node.end_agent(Signal::TERM);
    let address = format!("127.0.0.1:{}", free_port());
    node.set("RECONCILER_HTTP", &address).start().wait();
    assert_eq!((node.http().to_string(), node.text("web", "/"), node.pid("web")), (address, "v1".into(), app));
    until_true("the old gateway has exited", || !is_alive(old));
}

#[test]
fn the_children_of_an_instance_that_died_unseen_are_ended() {
    let mut node = Node::with_app("run: env -u RECONCILER_INSTANCE sleep 716 & exec node server.js");
    let (leader, child) = (node.pid("web"), until("the child runs", || node.pids_of("sleep 716").pop()));
    node.end_agent(Signal::KILL);
    signal(leader, Signal::KILL);
    until_true("it has died", || !is_alive(leader));
    node.start().wait();
    assert!(!is_alive(child));
}
