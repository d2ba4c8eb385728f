//! State folders that are copied or moved while their apps run.

use std::fs;
use std::path::Path;

use crate::harness::*;

/// Returns a node on a copy of the state folder, which follows the same repo.
fn copy_of(original: &Node, flags: &str) -> Node {
    let mut copy = Node::new();
    copy.remote = original.remote.clone();
    copy.env = original.env.clone();
    until_true("it is copied", || {
        let _ = fs::remove_dir_all(&copy.state);
        Output::of(std::process::Command::new("cp").arg(flags).args([&original.state, &copy.state])).code == 0
    });
    copy
}

fn pids(node: &Node) -> Vec<u32> {
    let lasting = node.processes().into_iter().filter(|(_, command)| !command.contains("internal fetch"));
    lasting.map(|(pid, _)| pid).collect()
}

#[test]
fn an_agent_on_a_copy_starts_its_own_processes() {
    let mut original = Node::with_app("workers: {silent: 'cd / && exec env -i HOME=$HOME sleep 717 >/dev/null 2>&1'}");
    let before = pids(&original);
    let mut copy = copy_of(&original, "-a");
    copy.start().wait();
    assert_has(copy.variable("web", "cwd"), &[copy.state.to_str().unwrap()]);
    assert_eq!(copy.pids_of("sleep 717").len(), 1);
    assert_has(&copy.status()["warnings"], &["is a copy of", original.state.to_str().unwrap()]);
    copy.run(&["down"]).ok();
    assert_eq!(pids(&original), before);

    // The same holds where only the apps of the original run.
    original.end_agent(Signal::TERM);
    let before = pids(&original);
    let mut copy = copy_of(&original, "-a");
    copy.start().wait();
    copy.run(&["down"]).ok();
    assert_eq!(pids(&original), before);
    assert_eq!(original.text("web", "/"), "v1");
}

#[test]
fn down_on_a_copy_stops_nothing_of_the_original() {
    assert_down_spares_the_original("-a");
}

#[test]
fn down_on_a_copy_of_hard_links_stops_nothing_of_the_original() {
    assert_down_spares_the_original("-al");
}

fn assert_down_spares_the_original(flags: &str) {
    let original = Node::with_app("");
    let before = pids(&original);
    copy_of(&original, flags).run(&["down"]).ok();
    assert_eq!(pids(&original), before);
    assert_eq!(original.status()["converged"], true);
}

#[test]
fn a_copy_that_links_to_the_originals_data_is_refused() {
    let original = Node::with_app("");
    let shared = original.state.join("apps/web/shared");
    let other_disk = original.folder().join("other-disk");
    fs::rename(&shared, &other_disk).unwrap();
    std::os::unix::fs::symlink(other_disk, shared).unwrap();
    let copy = copy_of(&original, "-a");
    assert_has(copy.run(&["run", "--repo", &copy.remote]).fails(1), &["apps/web/shared is a link to the same files"]);
}

#[test]
fn a_copy_leaves_the_originals_own_edge_and_its_config_alone() {
    let mut original = Node::new();
    let edge = Edge::new("nginx");
    edge.declare(&original, "", "");
    original.repo.app("web", "v1", "").push();
    original.start().wait();
    let read_config = |state: &Path| fs::read_to_string(state.join("edge/nginx.conf")).unwrap_or_default();
    let config = read_config(&original.state);
    let before = pids(&original);
    let mut copy = copy_of(&original, "-a");
    copy.start();
    until_true("it has a config of its own", || read_config(&copy.state).contains(copy.state.to_str().unwrap()));
    copy.run(&["down"]).ok();
    assert_eq!(read_config(&original.state), config);
    assert_eq!(pids(&original), before);
    assert!(edge.answers("web", "v1"));
}

#[test]
fn a_copy_does_not_take_over_a_joined_server_while_the_original_runs() {
    let mut original = Node::new();
    let joined = JoinedServer::start("nginx", original.folder());
    joined.edge.declare(&original, &joined.keys, "");
    original.repo.app("web", "v1", "").push();
    original.start().wait();
    let mut copy = copy_of(&original, "-a");
    // The copy then has no entry of a process that still runs.
    original.run(&["down"]).ok();
    original.end_agent(Signal::KILL);
    original.start().wait();
    let config = fs::read(joined.our_file()).unwrap();
    assert_has(&copy.start().wait_for_failure()["errors"], &["of which this state folder is a copy"]);
    assert_eq!(fs::read(joined.our_file()).unwrap(), config);

    original.run(&["down"]).ok();
    until_true("the copy serves", || copy.run(&["sync"]).code == 0 && joined.edge.answers("web", "v1"));
}

#[test]
fn a_copy_does_not_connect_the_originals_tunnel() {
    let mut original = Node::new();
    fs::create_dir(original.folder().join("connectors")).unwrap();
    let stand_in = original.folder().join("cloudflared.js");
    fs::write(&stand_in, include_str!("../apps/cloudflared.js")).unwrap();
    original.fake("cloudflared", &format!("exec node '{}' \"$@\"", stand_in.display()));
    let tunnel = format!("kind: Node\ntunnel: {{cloudflare: {{token: {}}}}}", original.secret("right-token"));
    original.repo.spec("test", &tunnel).app("web", "v1", "route: web.example.com").push();
    original.start().wait();
    let before = pids(&original);
    let mut copy = copy_of(&original, "-a");
    copy.start();
    until_true("it says why", || copy.events().contains("the tunnel is run from"));
    copy.run(&["down"]).ok();
    assert_eq!(pids(&original), before);
}

#[test]
fn the_apps_of_a_moved_folder_are_adopted_and_its_gateway_and_edge_follow() {
    let mut node = Node::new();
    let edge = Edge::new("nginx");
    edge.declare(&node, "", "");
    node.repo.write("site/index.html", "page").spec("site", "source: {path: site}\nstatic: .\nroute: site");
    node.repo.app("web", "v1", "").push();
    node.start().wait();
    let app = node.pid("web");
    node.end_agent(Signal::TERM);
    let moved = node.folder().join("moved");
    fs::rename(&node.state, &moved).unwrap();
    node.state = moved;

    node.start().wait();
    assert_eq!(node.pids_of("node"), [app]);
    assert_eq!(node.status()["warnings"], serde_json::json!([]));
    until_true("both are served", || edge.answers("site", "page") && edge.answers("web", "v1"));
    node.run(&["down"]).ok();
    assert!(!is_alive(app));
}
