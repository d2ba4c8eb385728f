//! A backup is good only if it holds something.

use super::*;

#[track_caller]
fn assert_nothing_is_saved(node: &Node, why: &str) {
    assert_has(node.run(&["backup", "run", "web"]).fails(1), &[why]);
    let backup = &node.status()["backups"][0];
    assert_eq!((&backup["reason"], backup["last_success"].is_null()), (&"NothingToBackUp".into(), true));
    assert_has(warnings(node), &[why]);
}

#[test]
fn an_app_that_shares_nothing_is_told_so_before_its_first_backup() {
    let mut node = Node::new();
    declare(&node, "", "");
    node.start().wait();
    assert_has(warnings(&node), &["nothing is `shared`"]);
    assert_nothing_is_saved(&node, "nothing to back up");
    assert!(!node.folder().join("restic").exists());
}

#[test]
fn empty_folders_excluded_files_and_an_empty_dump_are_nothing() {
    let node = backed_up("exclude: [cache, '*.log'], run: 'true'");
    write(&node, "cache/page", "a");
    assert_nothing_is_saved(&node, "no file outside `backup.exclude`");
    write(&node, "debug.log", "a");
    assert_nothing_is_saved(&node, "no file outside `backup.exclude`");
    assert!(snapshot_ids(&node).is_empty());

    write(&node, "uploads/photo", "a");
    node.run(&["backup", "run", "web"]).ok();
    assert_has(warnings(&node), &["backup.run printed nothing"]);
    assert_lacks(warnings(&node), "nothing to back up");
}

#[test]
fn files_do_not_make_up_for_a_dump_that_holds_nothing() {
    for more in ["run: 'true', load: cat", "run: gzip </dev/null"] {
        let node = backed_up(more);
        write(&node, "uploads/photo", "a");
        assert_nothing_is_saved(&node, "the dump is empty");
    }
}

#[test]
fn a_dump_or_a_load_that_fails_inside_a_pipe_fails() {
    let node = backed_up("");
    for run in ["'(echo half; exit 7) | gzip'", "[sh, -c, '(echo half; exit 7) | gzip']"] {
        declare(&node, SHARED, &format!("run: {run}"));
        node.wait();
        assert_has(node.run(&["backup", "run", "web"]).fails(1), &["backup.run exited with status 7"]);
    }
    declare(&node, SHARED, "run: 'echo rows | cat', load: 'gunzip | cat', exclude: '*.dump'");
    node.wait();
    node.run(&["backup", "run", "web"]).ok();
    assert_has(node.run(&["backup", "restore", "web"]).fails(1), &["backup.load exited", "as it was"]);
}

#[test]
fn a_node_with_no_shell_that_has_pipefail_warns_of_a_pipe() {
    let mut node = Node::new();
    node.fake("bash", "exit 127").fake("sh", r#"[ "$1" != -o ] && exec /bin/sh "$@""#);
    declare(&node, SHARED, "run: 'echo rows | gzip'");
    node.start().wait();
    node.run(&["backup", "run", "web"]).ok();
    assert_has(warnings(&node), &["install bash"]);
}
