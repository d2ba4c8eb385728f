//! What others do to the node is repaired, counted and explained.

mod full_disk;
mod old_state;

use std::fs;
use std::net::TcpListener;
use std::process::{Command, Stdio};

use crate::harness::*;

fn listening_stranger(port: u16) -> Stranger {
    let serve = format!("require('http').createServer((q, r) => r.end('stranger')).listen({port}, '127.0.0.1')");
    let stranger = Stranger::start(Command::new("node").args(["-e", &serve]).stderr(Stdio::null()));
    until_true("the stranger listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    stranger
}

#[test]
fn a_killed_gateway_comes_back_and_no_connection_is_refused_meanwhile() {
    let node = Node::with_app("");
    let (gateway, app) = (node.gateway_pid(), node.pid("web"));
    signal(gateway, Signal::KILL);
    until_true("it is dead", || !is_alive(gateway));
    assert_eq!(node.text("web", "/"), "v1");
    assert_ne!(node.gateway_pid(), gateway);
    assert_eq!((node.pid("web"), node.drift("gateway")), (app, 1.0));
    assert_has(node.events(), &["the gateway was killed by SIGKILL"]);
}

#[test]
fn a_stopped_instance_or_gateway_is_continued() {
    let mut node = Node::with_app("health: {interval: 100ms}");
    for pid in [node.pid("web"), node.gateway_pid()] {
        let before = node.drift("frozen");
        signal(pid, Signal::STOP);
        until_true("it is noticed", || node.drift("frozen") > before);
        assert_eq!(node.text("web", "/"), "v1");
    }
    assert_has(node.events(), &["web was stopped by a signal", "the gateway was stopped by a signal"]);

    // The kernel tells a new agent nothing, as it is not the parent.
    node.end_agent(Signal::KILL);
    node.start().wait();
    signal(node.pid("web"), Signal::STOP);
    until_true("it is noticed", || node.drift("frozen") == 1.0);
    assert_eq!(node.text("web", "/"), "v1");
}

#[test]
fn a_deleted_release_is_made_again_even_with_the_git_cache_gone() {
    let mut node = Node::new();
    node.repo.app("web", "v1", "build: cp version built").push();
    node.set("RECONCILER_RESYNC", "300ms").start().wait();
    let (old, load) = (node.pid("web"), Load::on(&node));
    for (folder, aside) in [("git", "a"), ("apps/web/releases", "b")] {
        fs::rename(node.state.join(folder), node.folder().join(aside)).unwrap();
    }
    node.until_replaced("web", old);
    load.assert_lossless(&node);
    assert!(node.releases_on_disk("web")[0].join("built").exists());
    assert_eq!((node.drift("release"), node.drift("git_cache")), (1.0, 1.0));
    assert_has(node.events(), &["ReleaseMissing", "is made again"]);
}

#[test]
fn a_request_for_deleted_files_has_them_made_again_and_waits_for_that() {
    let node = Node::with(|repo| {
        repo.write("site/index.html", "home").spec("site", "source: {path: site}\nstatic: .\nroute: site")
    });
    fs::remove_dir_all(&node.releases_on_disk("site")[0]).unwrap();
    assert_eq!(node.text("site", "/"), "home");
}

#[test]
fn a_stranger_on_a_fixed_port_is_waited_out_and_never_signalled() {
    let port = free_port();
    let mut node = Node::with_app(&format!("port: {port}\nroute: {{host: web, hold_timeout: 100ms}}"));
    let old = node.pid("web");
    node.end_agent(Signal::KILL);
    signal(old, Signal::KILL);
    until_true("the port is free", || TcpListener::bind(("127.0.0.1", port)).is_ok());
    let mut stranger = listening_stranger(port);

    assert_has(&node.start().until_app("web", "reason", "PortTaken")["message"], &[&format!("port {port} is in use")]);
    until_true("it gets no traffic", || node.get("web", "/").status == 503);
    assert!(stranger.is_running() && node.drift("port") == 1.0);
    drop(stranger);
    node.until_text("web", "v1");
}

#[test]
fn a_stranger_that_takes_a_starting_instances_port_gets_no_traffic() {
    let node = Node::with_app("health: {http: /}");
    node.touch("web", "wait");
    node.repo.version("web", "v2").push();
    let port = until("the new instance has a port", || node.app("web")["instances"][1]["port"].as_u64());
    let mut stranger = listening_stranger(port as u16);
    until_true("it is noticed", || node.app("web")["message"].to_string().contains("another program answers"));
    assert_eq!(node.text("web", "/"), "v1");

    fs::remove_file(node.shared("web", "wait")).unwrap();
    node.wait();
    assert_eq!((node.text("web", "/"), stranger.is_running(), node.drift("port")), ("v2".into(), true, 1.0));
}

#[test]
fn a_damaged_state_file_is_set_aside_and_nothing_is_restarted_or_duplicated() {
    let mut node = Node::with_app("workers: {idle: sleep 711}");
    let (before, load) = ([node.pids_of("node"), node.pids_of("sleep")], Load::on(&node));
    node.end_agent(Signal::TERM);
    let _ = fs::remove_file(node.state.join("state.db-wal"));
    fs::write(node.state.join("state.db"), "not a database ".repeat(500)).unwrap();
    fs::remove_dir_all(node.state.join("mirror")).unwrap();

    // With the remote gone too, nothing at all is known, and so nothing is touched.
    let away = node.folder().join("away.git");
    fs::rename(&node.repo.bare, &away).unwrap();
    node.start().wait_for_failure();
    assert_eq!(node.text("web", "/"), "v1");
    fs::rename(&away, &node.repo.bare).unwrap();
    node.wait();

    load.assert_lossless(&node);
    assert_eq!(([node.pids_of("node"), node.pids_of("sleep")], node.drift("state")), (before, 1.0));
    let files = fs::read_dir(&node.state).unwrap().map(|entry| entry.unwrap().path());
    let mut aside = files.filter(|path| path.to_string_lossy().contains("damaged"));
    assert!(aside.any(|path| fs::read(path).unwrap().starts_with(b"not a database")));
    assert_has(node.events(), &["set aside as"]);
}

#[test]
fn a_state_file_deleted_under_the_agent_is_written_again() {
    let mut node = Node::with_app("");
    node.deploy("v2");
    fs::remove_file(node.state.join("state.db")).unwrap();
    node.wait();
    node.end_agent(Signal::KILL);
    assert_eq!(node.json(&["releases", "web"]).as_array().unwrap().len(), 2);
}

#[test]
fn a_state_file_of_a_newer_version_is_refused_and_left_alone() {
    let mut node = Node::with_app("");
    node.end_agent(Signal::TERM);
    rusqlite::Connection::open(node.state.join("state.db")).unwrap().pragma_update(None, "user_version", 999).unwrap();
    assert_has(node.run(&["run", "--repo", node.repo.url()]).fails(1), &["format 999", "upgrade"]);
    assert_eq!(node.text("web", "/"), "v1");
}

#[test]
fn a_served_folder_that_is_deleted_from_its_release_is_made_again() {
    let site = "source: {path: site}\nstatic: dist\nroute: site";
    let node = Node::with(|repo| repo.write("site/dist/index.html", "page").spec("site", site));
    fs::remove_dir_all(node.releases_on_disk("site")[0].join("dist")).unwrap();
    assert_eq!(node.text("site", "/"), "page");
}

#[test]
fn with_the_state_file_lost_and_a_bad_commit_in_git_what_served_goes_on_serving() {
    let site = |build| format!("source: {{path: site}}\nbuild: '{build}'\nstatic: .\nroute: site");
    let mut node =
        Node::with(|repo| repo.write("site/index.html", "page").spec("site", &site("true")).app("web", "v1", ""));
    node.repo.spec("site", &site("exit 1")).version("web", "exits").push();
    node.end_agent(Signal::KILL);
    fs::write(node.state.join("state.db"), "not a database").unwrap();
    fs::remove_dir_all(node.state.join("mirror")).unwrap();
    let _ = fs::remove_file(node.state.join("state.db-wal"));
    assert_has(node.run(&["run", "--once", "--repo", node.repo.url()]).fails(1), &["BuildFailed", "ProcessExited"]);
    assert_eq!((node.text("site", "/"), node.text("web", "/")), ("page".into(), "v1".into()));
}
