//! Following repos: remote ones, apps' own, and caches that go bad.

mod pruning;

use std::fs;

use rustix::fs::{FlockOperation, flock};

use crate::harness::*;

fn remote_node() -> (Node, GitServer) {
    let mut node = Node::new();
    let server = GitServer::serving(node.folder());
    node.remote = server.url("repo");
    node.repo.app("web", "v1", "build: echo built >> \"$RECONCILER_SHARED/builds\"").push();
    node.set("RECONCILER_POLL", "200ms").start().wait();
    (node, server)
}

fn source_repo(node: &Node, version: &str) -> Repo {
    let source = Repo::new(node.folder(), "source");
    source.write("server.js", include_str!("apps/server.js")).write("version", version).push();
    source
}

fn spec_for(node: &Node, name: &str, source: &str) {
    node.repo.spec(name, &format!("source: {{{source}}}\nrun: node server.js\nroute: {name}"));
}

#[test]
fn a_remote_is_polled_and_an_outage_only_shows_in_status() {
    let (node, server) = remote_node();
    node.repo.version("web", "v2").push();
    node.until_text("web", "v2");
    node.wait();

    let pid = node.pid("web");
    server.set_down(true);
    // This outlasts a poll that the server had already accepted.
    node.run(&["sync"]).fails(1);
    node.repo.version("web", "v3").push();
    assert_has(node.run(&["sync"]).fails(1), &["cannot fetch git://127.0.0.1"]);
    assert_eq!((node.pid("web"), node.app("web")["state"].clone()), (pid, "running".into()));

    server.set_down(false);
    node.until_text("web", "v3");
    assert_eq!(node.status()["errors"], serde_json::json!([]));
}

#[test]
fn after_a_reboot_with_no_network_the_last_good_revision_comes_up_without_building() {
    let (mut node, server) = remote_node();
    source_repo(&node, "own");
    spec_for(&node, "own", &format!("repo: '{}'", server.url("source")));
    node.repo.push();
    node.wait();
    node.cut_power();
    server.set_down(true);
    fs::remove_dir_all(node.state.join("git")).unwrap();

    node.start();
    assert_eq!([node.text("web", "/"), node.text("own", "/")], ["v1", "own"]);
    assert_eq!(fs::read_to_string(node.shared("web", "builds")).unwrap(), "built\n");
    assert_has(&node.wait_for_failure()["errors"], &["cannot fetch"]);
    assert_eq!(node.app("own")["state"], "running");
}

#[test]
fn supervision_goes_on_while_a_fetch_hangs() {
    let (node, server) = remote_node();
    server.set_stalled(true);
    let before = server.connections();
    until_true("a fetch hangs", || server.connections() > before);
    let old = node.pid("web");
    signal(old, Signal::KILL);
    node.until_replaced("web", old);
}

#[test]
#[ignore = "waits out the stall limit"]
fn a_stalled_fetch_is_given_up_and_tried_again() {
    let (node, server) = remote_node();
    server.set_stalled(true);
    until_true("it is given up", || node.status()["errors"].to_string().contains("cannot fetch"));
    server.set_stalled(false);
    node.repo.version("web", "v2").push();
    node.until_text("web", "v2");
}

#[test]
fn an_app_follows_its_own_repo_by_default_branch_branch_tag_or_commit() {
    for over_the_network in [false, true] {
        let mut node = Node::new();
        let (source, server) = (source_repo(&node, "first"), GitServer::serving(node.folder()));
        let first = source.git(&["rev-parse", "HEAD"]);
        source.write("version", "tagged").push();
        source.git(&["tag", "-am", "A tag", "1.10"]);
        source.git(&["push", "-q", "origin", "1.10", "HEAD:refs/heads/next"]);
        source.write("version", "newest").push();
        let repo = format!("repo: '{}'", if over_the_network { server.url("source") } else { source.url().to_owned() });
        spec_for(&node, "head", &repo);
        node.repo.push();
        node.set("RECONCILER_POLL", "200ms").start().wait();

        // These come second, so that a shallow cache has to be deepened.
        spec_for(&node, "branch", &format!("{repo}, branch: next"));
        spec_for(&node, "tag", &format!("{repo}, tag: 1.10"));
        spec_for(&node, "commit", &format!("{repo}, commit: {first:.10}"));
        node.repo.push();
        node.wait();
        assert_eq!(
            ["head", "branch", "tag", "commit"].map(|app| node.text(app, "/")),
            ["newest", "tagged", "tagged", "first"]
        );

        let pinned = node.pid("tag");
        source.write("version", "pushed").push();
        node.until_text("head", "pushed");
        assert_eq!(node.pid("tag"), pinned);
    }
}

#[test]
fn a_source_that_is_not_there_fails_its_own_app_only() {
    let node = Node::with_app("");
    let source = source_repo(&node, "own");
    spec_for(&node, "branch", &format!("repo: '{}', branch: nope", source.url()));
    spec_for(&node, "folder", "path: nowhere");
    node.repo.version("web", "v2").push();
    assert_has(&node.until_app("branch", "state", "failed")["message"], &["has no branch nope"]);
    assert_has(&node.until_app("folder", "reason", "SourceUnavailable")["message"], &["no folder `nowhere`"]);
    node.until_text("web", "v2");
    assert_eq!(node.get("folder", "/").status, 503);
}

#[test]
fn rewritten_history_is_followed_and_equal_content_restarts_nothing() {
    let (node, _server) = remote_node();
    let pid = node.pid("web");
    node.repo.git(&["checkout", "-q", "--orphan", "rewritten"]);
    node.repo.git(&["branch", "-qM", "main"]);
    let commit = node.repo.write("notes", "").push();
    node.wait();
    assert_eq!((node.status()["revision"]["applied"].clone(), node.pid("web")), (commit.into(), pid));

    node.deploy("v2");
    node.repo.git(&["push", "-qf", "origin", "HEAD~1:main"]);
    node.until_text("web", "v1");
}

#[test]
fn no_push_of_a_burst_is_lost_and_the_cache_stays_small() {
    let node = Node::with(|repo| {
        repo.write("site/index.html", "0").spec("site", "source: {path: site}\nstatic: .\nroute: site")
    });
    for number in 1..=60 {
        node.repo.write("site/index.html", number.to_string()).push();
        if number < 48 {
            node.run(&["sync"]).ok();
        }
    }
    node.until_text("site", "60");
    let cache = fs::read_dir(node.state.join("git")).unwrap().next().unwrap().unwrap().path();
    assert!(fs::read_dir(cache.join("objects/pack")).unwrap().count() < 2 * 40);
    assert_eq!(node.drift("git_cache"), 0.0);
}

#[test]
fn a_damaged_or_deleted_cache_repairs_itself() {
    let (node, _server) = remote_node();
    let cache = fs::read_dir(node.state.join("git")).unwrap().next().unwrap().unwrap().path();
    let between_polls = || {
        let folder = fs::File::open(&cache).unwrap();
        flock(&folder, FlockOperation::LockExclusive).unwrap();
        folder
    };
    let lock = between_polls();
    for reference in fs::read_dir(cache.join("refs/fetched")).unwrap() {
        fs::write(reference.unwrap().path().with_extension("lock"), "").unwrap();
    }
    fs::write(cache.join("shallow.lock"), "").unwrap();
    drop(lock);
    node.deploy("v2");
    assert_eq!(node.drift("git_cache"), 0.0);

    let lock = between_polls();
    for pack in fs::read_dir(cache.join("objects/pack")).unwrap().map(|pack| pack.unwrap().path()) {
        fs::remove_file(&pack).and_then(|()| fs::write(&pack, "cut short")).unwrap();
    }
    drop(lock);
    node.repo.version("web", "v3").push();
    node.until_text("web", "v3");

    let before = node.drift("git_cache");
    fs::rename(&cache, node.folder().join("deleted")).unwrap();
    node.repo.version("web", "v4").push();
    node.until_text("web", "v4");
    assert!(node.drift("git_cache") > before);
    assert_has(node.events(), &["GitCacheRebuilt"]);
}

#[test]
fn a_working_copy_can_be_followed_with_the_specs_in_another_folder() {
    let mut node = Node::new();
    node.repo.app("web", "v1", "").git(&["add", "-A"]);
    node.repo.git(&["mv", "specs", "deploy"]);
    node.repo.git(&["commit", "-qm", "First"]);
    node.remote = ".".to_owned();
    node.set("RECONCILER_PATH", "./deploy/").start().wait();
    node.repo.version("web", "v2").git(&["commit", "-qam", "Second"]);
    node.until_text("web", "v2");
}

#[test]
fn a_push_that_never_ends_leaves_no_helper_behind() {
    let node = Node::with_app("");
    let helpers = || node.pids_of("reconciler internal fetch").len();
    until_true("it is idle", || helpers() == 0);
    // A helper stands by only briefly, so a slow test may need another push to see one.
    let mut pushes = (0..).map(|number| node.repo.bare.join(format!("objects/tmp_objdir-incoming-{number}")));
    until_true("one stands by", || {
        fs::create_dir(pushes.next().unwrap()).unwrap();
        helpers() == 1
    });
    until_true("it has ended", || helpers() == 0);
    node.deploy("v2");
    assert_eq!(node.text("web", "/"), "v2");
}
