//! Which snapshots a node may supersede and delete.

use super::*;

const LONG_AGO: &str = "2020-01-01 00:00:00";

/// Adds a snapshot of `web` as it is, as a node of this name made it long ago.
fn add_old_snapshot(node: &Node, host: &str) {
    restic(node, &["backup", "--host", host, "--tag", "web", "--time", LONG_AGO, "."]);
}

/// A node named `test` with a new photo, and a repository in which `host` has left an old one.
fn successor_of(host: &str) -> Node {
    let mut node = Node::new();
    write(&node, "uploads/photo", "old");
    restic(&node, &["init"]);
    add_old_snapshot(&node, host);
    write(&node, "uploads/photo", "new");
    declare(&node, SHARED, "keep_for: 14d");
    node.start().wait();
    node
}

fn forget_records(node: &Node) {
    for file in ["state.db", "state.db-wal", "state.db-shm"] {
        let _ = fs::remove_file(node.state.join(file));
    }
}

#[test]
fn a_rebuilt_node_says_at_once_that_a_restore_is_waiting_and_backs_up_only_after_it() {
    let node = successor_of("test");
    let warning = until_warned(&node, "a restore is waiting");
    assert_has(warning, &["`reconciler backup restore web`", "`reconciler backup reset web`"]);
    let old = snapshot_ids(&node);
    assert_has(node.run(&["backup", "run", "web"]).fails(1), &["a restore is waiting"]);
    assert_eq!(node.status()["backups"][0]["reason"], "RestoreWaiting");
    assert_eq!(snapshot_ids(&node), old);

    node.run(&["backup", "restore", "web"]).ok();
    assert_eq!(read(&node, "uploads/photo"), "old");
    assert_eq!(warnings(&node), "[]");
    node.run(&["backup", "run", "web"]).ok();
    assert!(!snapshot_ids(&node).contains(&old[0]));
}

#[test]
fn a_reset_starts_afresh_and_what_it_passes_over_is_never_deleted() {
    let node = successor_of("test");
    until_warned(&node, "a restore is waiting");
    assert_has(node.run(&["backup", "reset", "web"]).ok(), &["never delete: 1"]);
    assert_eq!(warnings(&node), "[]");
    assert!(node.status()["backups"][0]["last_success"].is_null());
    node.run(&["backup", "run", "web"]).ok();
    assert_eq!(snapshot_ids(&node).len(), 2);
}

#[test]
fn a_node_of_another_name_is_told_of_the_snapshots_and_restores_them_by_default() {
    let node = successor_of("pixel");
    until_warned(&node, "if this node replaces pixel, a restore is waiting");
    assert_has(node.run(&["backup", "restore", "web"]).ok(), &["of pixel"]);
    assert_eq!(read(&node, "uploads/photo"), "old");
    node.run(&["backup", "run", "web"]).ok();
    assert_eq!((snapshot_ids(&node).len(), warnings(&node)), (2, "[]".to_owned()));
}

#[test]
fn a_new_node_of_a_fleet_does_not_guess_whose_snapshot_is_meant_and_backs_up_beside_them() {
    let node = successor_of("one");
    add_old_snapshot(&node, "two");
    assert_has(node.run(&["backup", "restore", "web"]).fails(1), &["choose a snapshot", "of one", "of two"]);
    node.run(&["backup", "run", "web"]).ok();
    assert_eq!(snapshot_ids(&node).len(), 3);
}

#[test]
fn ownership_outlasts_a_lost_database_and_follows_a_moved_repository() {
    let mut node = backed_up("");
    write(&node, "uploads/photo", "a");
    node.run(&["backup", "run", "web"]).ok();
    node.cut_power();
    forget_records(&node);
    fs::rename(node.folder().join("restic"), node.folder().join("moved")).unwrap();
    let spec = fs::read_to_string(node.repo.work.join("specs/web.yaml")).unwrap();
    node.repo.write("specs/web.yaml", spec.replace("/restic,", "/moved,")).push();
    node.start().wait();
    node.run(&["backup", "run", "web"]).ok();
    assert_eq!(snapshot_ids(&node).len(), 2);
}

#[test]
fn a_state_folder_from_before_the_ledger_owns_its_snapshots_if_it_has_a_good_backup_on_record() {
    let mut node = backed_up("keep_for: 14d");
    write(&node, "uploads/photo", "a");
    node.run(&["backup", "run", "web"]).ok();
    add_old_snapshot(&node, "test");

    // The record of this version is not enough, since the data may have gone with the ledger.
    fs::remove_file(node.state.join("apps/web/backups.json")).unwrap();
    assert_has(node.run(&["backup", "run", "web"]).fails(1), &["a restore is waiting"]);

    node.end_agent(Signal::TERM);
    fs::remove_file(node.state.join("apps/web/backups.json")).unwrap();
    let downgrade = "import sqlite3; db = sqlite3.connect('state.db'); db.execute(\"UPDATE jobs SET record = \
                     json_remove(record, '$.has_ledger', '$.checked', '$.problem')\"); db.commit()";
    tool(&node.state, &["python3", "-c", downgrade]);
    node.start().run(&["backup", "run", "web"]).ok();
    assert_lacks(node.run(&["backup", "list", "web"]).ok(), "2020-01-01");
}

#[test]
fn a_snapshot_is_owned_although_the_power_was_cut_right_after_it() {
    let mut node = Node::new();
    let real = tool(node.folder(), &["sh", "-c", "command -v restic"]);
    let hang = "if [ $1 = backup ] && mkdir ~/saved; then sleep 1000; fi";
    node.fake("restic", &format!("{} \"$@\" || exit\n{hang}", real.trim()));
    declare(&node, SHARED, "");
    write(&node, "uploads/photo", "a");
    node.start().wait();
    node.run(&["job", "run", "backup.web"]).ok();
    until_true("the snapshot is made", || node.folder().join("saved").exists());
    signal(node.pids_of("reconciler internal job")[0], Signal::STOP);
    node.cut_power();
    node.start().run(&["backup", "run", "web"]).ok();
}

#[test]
fn a_repository_that_is_gone_or_replaced_is_not_started_again_without_a_reset() {
    let node = backed_up("");
    let repository = node.folder().join("restic");
    write(&node, "uploads/photo", "a");
    node.run(&["backup", "run", "web"]).ok();
    fs::rename(&repository, node.folder().join("unmounted")).unwrap();
    assert_has(node.run(&["backup", "run", "web"]).fails(1), &["is gone", "reconciler backup reset web"]);
    assert_eq!(node.status()["backups"][0]["reason"], "RepositoryMissing");

    let backup = format!("backup: {{to: {}, password: {}, retries: 0}}", repository.display(), node.secret("hunter2"));
    node.repo.app("other", "v1", &backup).push();
    node.wait();
    node.touch("other", "file");
    assert_has(node.run(&["backup", "run", "other"]).fails(1), &["is gone"]);
    assert!(!repository.exists());

    restic(&node, &["init"]);
    assert_has(node.run(&["backup", "run", "web"]).fails(1), &["is another"]);
    node.run(&["backup", "reset", "web"]).ok();
    node.run(&["backup", "run", "web"]).ok();

    fs::remove_dir_all(&repository).unwrap();
    fs::rename(node.folder().join("unmounted"), &repository).unwrap();
    node.run(&["backup", "run", "web"]).ok();
    assert_eq!(warnings(&node), "[]");
}
