//! A change to where data lives keeps every acknowledged write.

use std::fs;
use std::os::unix::fs::symlink;

use crate::harness::*;

const FOLDER: &str = "shared: {dirs: data}";
const FILE: &str = "shared: {files: data/app.db}";

fn push(node: &Node, version: &str, more: &str) {
    node.repo.notes("web", version, more).push();
}

/// Runs each step under load, and checks after each that every acknowledged write is served.
fn under_load(node: &Node, steps: &[(&str, &dyn Fn())]) {
    let load = Load::on(node);
    for (version, step) in steps {
        step();
        node.until_text("web", version);
        let before = load.answered().len();
        until_true("more is written", || load.answered().len() > before + 20);
        node.assert_has_notes(&load.answered());
    }
    let tally = load.finish();
    assert_eq!(tally.failures.first(), None);
    node.assert_has_notes(&tally.answered);
}

#[test]
fn sharing_widening_narrowing_and_unsharing_a_database_in_wal_mode_lose_no_write() {
    let node = Node::with(|repo| repo.notes("web", "v1", "").write("web/data/schema.sql", "1"));
    let deploy = |version, more| {
        push(&node, version, more);
        node.wait();
    };
    under_load(
        &node,
        &[
            ("v2", &|| deploy("v2", FILE)),
            ("v3", &|| deploy("v3", FOLDER)),
            ("v4", &|| deploy("v4", FILE)),
            ("v5", &|| deploy("v5", "")),
            ("v6", &|| deploy("v6", "")),
            ("v7", &|| deploy("v7", FOLDER)),
        ],
    );
    assert_eq!((node.data("rescued").len(), node.warnings().as_str()), (0, ""));
}

#[test]
fn a_deploy_that_fails_and_rollbacks_across_the_change_lose_no_write() {
    let node = Node::with(|repo| repo.notes("web", "v1", ""));
    node.add_note("in-the-first-release");
    node.deploy("v2");
    let fail = || {
        push(&node, "exits", FOLDER);
        node.wait_for_failure();
    };
    let roll_back = || _ = node.run(&["rollback", "web", "--wait"]).ok();
    under_load(
        &node,
        &[
            ("v2", &fail),
            ("v3", &|| _ = node.deploy("v3")),
            ("v2", &roll_back),
            ("v1", &roll_back),
            ("v3", &|| _ = node.run(&["resume", "web", "--wait"]).ok()),
        ],
    );
    // The first release had a database of its own, which gave way to the shared one.
    assert_eq!(node.data("rescued")[0]["holds"], "data");
}

#[test]
fn a_before_hook_sees_the_data_that_its_commit_begins_to_share() {
    let node = Node::with_app("");
    node.in_release("mkdir data; echo old > data/log");
    node.repo.app("web", "v2", &format!("{FOLDER}\nhooks: {{before: echo migrated >> data/log}}")).push();
    node.wait();
    assert_eq!(node.in_release("cat data/log"), "old\nmigrated\n");
}

#[test]
fn a_move_waits_for_the_apps_job_and_the_app_serves_meanwhile() {
    let node = Node::with(|repo| {
        let wait = "until test -e $RECONCILER_SHARED/go; do sleep 0.05; done";
        repo.app("web", "v1", "").job("fill", &format!("app: web\nrun: mkdir data; {wait}; echo late > data/a"))
    });
    node.run(&["job", "run", "fill"]).ok();
    node.repo.app("web", "v2", FOLDER).push();
    assert_has(&node.until_app("web", "reason", "MovingData")["message"], &["once job.fill has ended"]);
    assert_eq!(node.text("web", "/"), "v1");
    node.touch("web", "go");
    node.wait();
    assert_eq!(node.in_release("cat data/a"), "late\n");
}

#[test]
fn narrowing_gives_the_release_gits_files_again_and_keeps_the_rest_in_reach() {
    let node = Node::with(|repo| repo.app("web", "v1", "shared: {dirs: public}").write("web/public/site.css", "old"));
    node.in_release("mkdir public/uploads; echo a > public/uploads/a; echo b > public/avatar");
    node.repo.app("web", "v2", "shared: {dirs: public/uploads}").write("web/public/site.css", "new\n").push();
    node.wait();
    assert_eq!(node.in_release("cat public/site.css public/uploads/a public/avatar"), "new\na\nb\n");
    assert_has(node.warnings(), &["public/avatar, public/site.css is left behind"]);

    assert_has(node.run(&["data", "remove", "web:public"]).ok(), &["among its rescued files"]);
    node.run(&["data", "remove", "web@rescued-1"]).ok();
    node.wait();
    assert_eq!(
        (node.in_release("ls public public/uploads/").as_str(), node.warnings().as_str()),
        ("public:\nsite.css\nuploads\n\npublic/uploads/:\na\n", "")
    );
}

#[test]
fn of_two_versions_of_a_file_the_newer_is_used_and_the_other_is_kept() {
    let node = Node::with(|repo| repo.app("web", "v1", "").write("web/untouched", "git\n"));
    node.in_release("echo live > stale; echo live > fresh; touch -d '1 hour ago' fresh");
    for name in ["stale", "fresh", "untouched"] {
        fs::write(node.shared("web", name), "shared\n").unwrap();
    }
    tool(&node.shared("web", ""), &["touch", "-d", "1 hour ago", "stale", "untouched"]);
    node.repo.app("web", "v1", "shared: {files: [stale, fresh, untouched]}").push();
    node.wait();
    assert_eq!(node.in_release("cat stale fresh untouched"), "live\nshared\nshared\n");
    assert_eq!(tool(&node.state.join("apps/web/rescued/1"), &["sh", "-c", "cat *"]), "live\nshared\n");
}

#[test]
fn data_moves_to_another_disk_where_the_shared_folder_leads_there() {
    let disk = tempfile::tempdir_in("/dev/shm").unwrap();
    let node = Node::with(|repo| repo.notes("web", "v1", ""));
    symlink(disk.path(), node.shared("web", "data")).unwrap();
    under_load(&node, &[("v2", &|| push(&node, "v2", FOLDER))]);
    assert!(disk.path().join("app.db").is_file());
}

#[test]
fn a_move_that_cannot_be_made_is_undone_and_the_old_release_serves_its_data() {
    let node = Node::with(|repo| repo.notes("web", "v1", ""));
    node.add_note("first");
    node.in_release("mkdir later; touch later/file");
    // No file can be created there, not even by root.
    symlink("/proc/sys", node.shared("web", "later")).unwrap();
    push(&node, "v2", "shared: {dirs: [data, later]}");
    let app = node.wait_for_failure()["apps"][0].clone();
    assert_eq!(app["reason"], "DataMoveFailed");
    assert_has(&app["message"], &["later/file", "all is as it was before"]);
    assert_eq!(node.notes(), ["first"]);
    assert_eq!(node.in_release("test ! -L data; ls later"), "file\n");
}

#[test]
fn a_renamed_app_is_told_of_its_data_before_and_after_the_push_and_gets_it_by_data_move() {
    let node = Node::with(|repo| repo.notes("web", "v1", FOLDER).spec("other", "run: sleep 743"));
    node.add_note("first");
    node.repo.remove("specs/web.yaml").notes("journal", "v1", FOLDER);
    assert_has(&node.json(&["plan"])["warnings"], &["left behind", "`reconciler data move web journal`"]);
    assert_has(node.run(&["data", "move", "web", "journal"]).fails(1), &["push its spec first"]);
    assert_has(node.run(&["data", "move", "web", "other"]).fails(1), &["web uses its data"]);
    node.repo.push();
    node.wait();
    assert_has(node.warnings(), &["web: its spec is gone", "`reconciler data move web journal`"]);
    assert_eq!(node.data("removed")[0]["id"], "web");

    assert_has(node.run(&["data", "move", "web", "journal"]).ok(), &["is kept as journal@rescued-1"]);
    assert_eq!(node.notes(), ["first"]);
    node.run(&["data", "remove", "journal@rescued-1"]).ok();
    assert_eq!(node.warnings(), "");
}

#[test]
fn a_changed_path_is_told_before_and_after_the_push_and_data_move_merges_the_folders() {
    let node = Node::with_app("shared: {dirs: uploads}");
    node.in_release("touch uploads/old");
    node.repo.app("web", "v2", "shared: {dirs: media}");
    let command = "`reconciler data move web:uploads web:media`";
    assert_has(&node.json(&["plan"])["warnings"], &[command]);
    node.repo.push();
    node.wait();
    node.deploy("v3");
    assert_has(node.warnings(), &[command]);

    node.in_release("touch media/new");
    assert_has(node.run(&["data", "move", "web:media", "web:elsewhere"]).fails(1), &["web uses web:media"]);
    node.run(&["data", "move", "web:uploads", "web:media"]).ok();
    assert_eq!(
        (node.in_release("test ! -L uploads; ls media/").as_str(), node.warnings().as_str()),
        ("new\nold\n", "")
    );
    node.run(&["rollback", "web", "2", "--wait"]).ok();
    assert_eq!(node.in_release("cat version; ls uploads/"), "v1new\nold\n");
}

#[test]
fn the_data_of_a_removed_app_stays_until_it_is_removed() {
    let node = Node::with_app(FOLDER);
    node.in_release("touch data/a");
    node.repo.remove("specs/web.yaml").spec("other", "run: sleep 744").push();
    node.wait();
    assert_has(node.warnings(), &["`data remove web`"]);
    node.run(&["data", "remove", "web"]).ok();
    assert_eq!((node.shared("web", "data").exists(), node.warnings().as_str()), (false, ""));
}

#[test]
fn data_is_moved_when_an_app_that_began_to_share_it_at_zero_instances_is_scaled_up() {
    let node = Node::with(|repo| repo.notes("web", "v1", ""));
    node.add_note("first");
    let at_zero = format!("instances: 0\nkeep: 1\n{FOLDER}");
    for (version, more) in [("v1", "instances: 0"), ("v2", &at_zero), ("v3", &at_zero), ("v3", FOLDER)] {
        push(&node, version, more);
        node.wait();
    }
    assert_eq!(node.notes(), ["first"]);
}

#[test]
fn gits_seed_does_not_replace_a_file_that_is_no_longer_shared_until_that_is_removed() {
    let node = Node::with(|repo| repo.app("web", "v1", "shared: {files: db.json}").write("web/db.json", "seed\n"));
    node.in_release("echo rows > db.json");
    node.repo.app("web", "v2", "").push();
    node.wait();
    assert_eq!(node.in_release("cat db.json"), "rows\n");
    assert_has(node.warnings(), &["db.json is left behind", "if the app still uses it, share it again"]);

    node.run(&["data", "remove", "web:db.json"]).ok();
    node.wait();
    assert_eq!(node.in_release("cat db.json"), "seed\n");
    assert_eq!(fs::read_to_string(node.state.join("apps/web/rescued/1/db.json")).unwrap(), "rows\n");
}

#[test]
fn the_revert_of_a_failed_deploy_that_shared_data_is_told_that_its_data_is_no_longer_shared() {
    let node = Node::with(|repo| repo.notes("web", "v1", ""));
    node.add_note("first");
    push(&node, "exits", FOLDER);
    node.wait_for_failure();
    push(&node, "v1", "");
    node.wait();
    assert_has(node.warnings(), &["data is left behind"]);
    assert_eq!(node.notes(), ["first"]);
}

#[test]
fn a_file_is_moved_into_the_folder_that_takes_its_place_and_never_onto_it() {
    let node = Node::with(|repo| repo.notes("web", "v1", "env: {DB: app.db}\nshared: {files: app.db}"));
    node.add_note("first");
    push(&node, "v2", FOLDER);
    node.wait();
    assert_has(node.warnings(), &["`reconciler data move web:app.db web:data/app.db`"]);
    assert_has(node.run(&["data", "move", "web:app.db", "web:data"]).fails(1), &["as in web:data/app.db"]);
    node.run(&["data", "move", "web:app.db", "web:data/app.db"]).ok();
    assert_eq!(node.notes(), ["first"]);
}

#[test]
fn sharing_a_link_of_the_projects_own_is_refused_where_data_is_behind_it() {
    let node = Node::with(|repo| repo.notes("web", "v1", "build: mkdir -p var/db && ln -s var/db data"));
    node.add_note("first");
    push(&node, "v2", FOLDER);
    assert_has(&node.wait_for_failure()["apps"][0]["message"], &["`data` is a link to `var/db`", "share that path"]);
    assert_eq!(node.notes(), ["first"]);
    push(&node, "v3", "build: mkdir -p var/db && ln -s var/db data\nshared: {dirs: var/db}");
    node.wait();
    assert_eq!(node.notes(), ["first"]);
}

#[test]
fn a_file_that_is_saved_over_its_link_while_the_next_release_starts_is_not_lost() {
    let node = Node::with_app("shared: {files: db.json}");
    // The next instance does not listen while this file exists.
    node.touch("web", "wait");
    node.repo.version("web", "v2").push();
    until_true("both releases run", || node.app("web")["instances"].as_array().unwrap().len() == 2);
    node.in_release("echo saved > new; mv new db.json");
    fs::remove_file(node.shared("web", "wait")).unwrap();
    node.wait();
    assert_eq!(node.in_release("cat version db.json"), "v2saved\n");
}
