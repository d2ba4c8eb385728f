//! What HUP does to an agent.

use std::fs::{self, File};

use crate::harness::*;

#[test]
fn an_agent_without_a_terminal_fetches_and_goes_on() {
    let node = Node::with_app("");
    let agent = node.agent_pid();
    let fetches = || node.metric("git_fetches_total{result=\"success\"}");
    let before = fetches();
    signal(agent, Signal::HUP);
    until_true("it has fetched", || node.agent_log().contains("as HUP asks") && fetches() > before);
    node.deploy("v2");
    assert_eq!(node.agent_pid(), agent);
}

#[test]
fn an_agent_in_a_terminal_ends_and_leaves_its_apps_up() {
    let node = Node::new();
    node.repo.app("web", "v1", "").push();
    let mut terminal = Terminal::start(node.command(&["run", "--repo", &node.remote]));
    terminal.expect("following");
    node.wait();
    node.http();
    signal(node.agent_pid(), Signal::HUP);
    assert_eq!(terminal.exit_code(), Some(0));
    assert_eq!(node.text("web", "/"), "v1");
}

#[test]
fn the_demo_stops_everything() {
    let node = Node::new();
    let printed = node.folder().join("printed");
    let mut command = node.command(&["demo"]);
    let mut demo = Stranger::start(command.env("TMPDIR", node.folder()).stdout(File::create(&printed).unwrap()));
    until_true("it is up", || fs::read_to_string(&printed).unwrap().contains("Ctrl-C"));
    signal(demo.0.id(), Signal::HUP);
    until_true("it has ended", || !demo.is_running());
    assert_eq!(node.processes(), []);
}
