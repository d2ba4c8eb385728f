//! Restoring an app that has never served on its node.

use super::*;

/// Backs up a photo and an `env_file`, and loses the state folder.
fn lost(keys: &str, more: &str) -> Node {
    let mut node = Node::new();
    write(&node, ".env", "TOKEN=12345678\n");
    write(&node, "uploads/photo", "a");
    declare(&node, &format!("{SHARED}\n{keys}"), more);
    node.start().wait();
    node.run(&["backup", "run", "web"]).ok();
    lose_state(&mut node);
    node
}

#[test]
fn an_app_that_lacks_its_env_file_is_restored_and_starts() {
    let mut node = lost("env_file: .env", "");
    node.start().until_app("web", "reason", "EnvFileUnreadable");
    until_warned(&node, "a restore is waiting");
    node.run(&["backup", "restore", "web"]).ok();
    node.until_app("web", "state", "running");
    assert_eq!(node.variable("web", "TOKEN"), "12345678");
}

#[test]
fn a_load_gets_the_release_and_the_env_file_that_it_needs() {
    let mut node = lost("env_file: .env", "run: echo rows, load: '(cat - version && echo $TOKEN) >uploads/loaded'");
    node.start().until_app("web", "reason", "EnvFileUnreadable");
    node.run(&["backup", "restore", "web"]).ok();
    assert_eq!(read(&node, "uploads/loaded"), "rows\nv112345678\n");
    node.wait();
}

#[test]
fn an_app_whose_build_fails_gets_its_data_and_its_dump() {
    let mut node = lost("build: test ! -e ~/broken", "run: echo rows, load: cat >uploads/loaded");
    fs::write(node.folder().join("broken"), "").unwrap();
    node.start().until_app("web", "reason", "BuildFailed");
    node.run(&["backup", "restore", "web"]).ok();
    assert_eq!([read(&node, "uploads/photo"), read(&node, "uploads/loaded")], ["a", "rows\n"]);
}

#[test]
fn a_deploy_that_failed_for_lack_of_the_data_is_tried_again() {
    let mut node = lost("hooks: {before: test -e uploads/photo}", "");
    node.start().until_app("web", "reason", "HookFailed");
    node.run(&["backup", "restore", "web"]).ok();
    node.until_app("web", "state", "running");
}

#[test]
fn a_node_with_a_new_key_is_told_how_to_give_it_the_password() {
    let mut node = Node::new();
    declare(&node, SHARED, "");
    fs::remove_file(node.state.join("age.key")).unwrap();
    node.start();
    until_warned(&node, "reconciler secret encrypt");
    assert_has(node.run(&["backup", "restore", "web"]).fails(1), &["cannot read backup.password"]);
}
