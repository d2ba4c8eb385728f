//! A state file that is old, or that has a record which cannot be read.

use std::fs;

use rusqlite::Connection as Database;

use crate::harness::*;

/// Returns a node that ran `v3` and has no agent, with the state file from when it ran `v1`.
fn with_old_state_file() -> Node {
    let mut node = Node::with(|repo| repo.app("web", "v1", "").app("gone", "v1", ""));
    let old = node.folder().join("old.db");
    let database = Database::open(node.state.join("state.db")).unwrap();
    database.execute("VACUUM INTO ?", [old.to_str().unwrap()]).unwrap();
    drop(database);
    node.repo.remove("specs/gone.yaml").app("added", "v1", "");
    node.deploy("v2");
    node.deploy("v3");
    node.end_agent(Signal::TERM);
    for file in ["state.db-wal", "state.db-shm"] {
        let _ = fs::remove_file(node.state.join(file));
    }
    fs::rename(old, node.state.join("state.db")).unwrap();
    node
}

/// Leaves the folder as format 1 had it.
fn remove_mirror(node: &Node) {
    fs::remove_dir_all(node.state.join("mirror")).unwrap();
}

fn move_repo(node: &Node, from: &str, to: &str) {
    fs::rename(node.folder().join(from), node.folder().join(to)).unwrap();
}

#[test]
fn an_old_state_file_replaces_nothing_that_runs() {
    for has_mirror in [true, false] {
        let mut node = with_old_state_file();
        if !has_mirror {
            remove_mirror(&node);
        }
        let before = node.pids_of("node");
        let load = Load::on(&node);
        move_repo(&node, "repo.git", "away");
        let status = node.start().wait_for_failure();
        assert_eq!(status["warnings"].to_string().contains("older than what runs"), !has_mirror);
        assert_eq!([node.text("web", "/"), node.text("added", "/")], ["v3", "v1"]);

        move_repo(&node, "away", "repo.git");
        node.wait();
        load.assert_lossless(&node);
        assert_eq!(node.pids_of("node"), before);
        assert_eq!(node.releases_on_disk("web").len(), 3);
        assert_eq!(node.drift("state"), 1.0);
    }
}

#[test]
fn an_old_state_file_with_no_mirror_replaces_no_static_site() {
    let mut node = Node::with(|repo| {
        repo.write("site/index.html", "old").spec("site", "source: {path: site}\nstatic: .\nroute: site")
    });
    node.end_agent(Signal::TERM);
    let old = fs::read(node.state.join("state.db")).unwrap();
    node.repo.write("site/index.html", "new").push();
    node.start().wait();
    node.end_agent(Signal::TERM);
    fs::write(node.state.join("state.db"), old).unwrap();
    remove_mirror(&node);
    move_repo(&node, "repo.git", "away");
    node.start().wait_for_failure();
    assert_eq!(node.text("site", "/"), "new");
}

#[test]
fn after_a_reboot_an_old_state_file_brings_back_no_old_release() {
    for is_reachable in [true, false] {
        let mut node = with_old_state_file();
        node.cut_power();
        if !is_reachable {
            move_repo(&node, "repo.git", "away");
        }
        assert_eq!(node.start().text("web", "/"), "v3");
        assert_eq!(node.text("added", "/"), "v1");
        assert!(node.app("gone").is_null());
        node.run(&["rollback", "web"]).ok();
        node.until_text("web", "v2");
    }
}

#[test]
fn a_damaged_state_file_is_made_again_from_the_mirror_after_a_reboot() {
    let mut node = Node::with(|repo| repo.app("web", "v1", "").app("held", "v1", ""));
    node.run(&["stop", "held"]).ok();
    node.cut_power();
    fs::remove_file(node.state.join("state.db-wal")).unwrap();
    fs::write(node.state.join("state.db"), "not a database ".repeat(500)).unwrap();
    move_repo(&node, "repo.git", "away");
    assert_eq!(node.start().text("web", "/"), "v1");
    assert_eq!(node.app("held")["reason"], "StoppedByHand");
    assert_eq!(node.drift("state"), 1.0);
}

#[test]
fn an_unreadable_record_costs_only_its_own_app_and_none_of_its_releases() {
    for has_mirror in [true, false] {
        let mut node = Node::with(|repo| repo.app("web", "v1", "").app("held", "v1", ""));
        node.deploy("v2");
        node.run(&["stop", "held"]).ok();
        node.wait();
        let pid = node.pid("web");
        node.end_agent(Signal::TERM);
        if !has_mirror {
            remove_mirror(&node);
        }
        let damage = "UPDATE apps SET record = substr(record, 1, 99) || x'ff' WHERE name = 'web'";
        Database::open(node.state.join("state.db")).unwrap().execute(damage, []).unwrap();
        assert_eq!(node.json(&["releases", "held"]).as_array().unwrap().len(), 1);

        node.start().wait();
        assert_eq!(node.pids_of("node"), [pid]);
        assert_eq!(node.app("held")["reason"], "StoppedByHand");
        assert_has(node.events(), &["its record in the state file cannot be read", "state.db.unreadable-"]);
        assert_eq!(node.status()["warnings"].to_string().contains("the record of web"), !has_mirror);
        assert_eq!(node.json(&["releases", "web"]).as_array().unwrap().len(), if has_mirror { 2 } else { 1 });

        node.end_agent(Signal::KILL);
        node.start().wait();
        assert_eq!(node.releases_on_disk("web").len(), 2);
        assert_eq!(node.drift("state"), 0.0);
    }
}

#[test]
fn a_state_file_of_format_1_is_read_by_commands_and_raised_by_the_agent() {
    let mut node = Node::with_app("");
    node.end_agent(Signal::TERM);
    let database = Database::open(node.state.join("state.db")).unwrap();
    let format = || database.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0)).unwrap();
    database.pragma_update(None, "user_version", 1).unwrap();
    assert_eq!(node.json(&["releases", "web"]).as_array().unwrap().len(), 1);
    assert_eq!(format(), 1);
    node.start();
    assert_eq!(format(), 2);
}
