//! `shared`, and `exec`.

use std::fs;

use crate::harness::*;

const SHARED: &str = "shared: {dirs: [public/uploads, fresh], files: [app.db, later.db]}";

#[test]
fn the_first_release_seeds_shared_data_and_no_later_one_overwrites_it() {
    let node = Node::with(|repo| {
        repo.app("web", "v1", SHARED).write("web/public/uploads/a", "seed ").write("web/app.db", "seed ")
    });
    node.in_release("for file in public/uploads/a app.db later.db fresh/b; do printf 'used ' >> $file; done");
    node.repo
        .write("web/public/uploads/a", "new")
        .write("web/public/uploads/c", "new")
        .write("web/app.db", "new")
        .write("web/later.db", "new");
    node.repo
        .app(
            "web",
            "v2",
            &format!("{SHARED}\nkeep: 1\nhealth: {{probation: 0s}}\nbuild: rm -rf public/uploads/* fresh/*"),
        )
        .push();
    node.wait();
    assert_eq!(node.in_release("cat public/uploads/* app.db later.db fresh/b"), "seed used seed used used used ");
    assert_eq!(node.releases_on_disk("web").len(), 1);

    node.repo.remove("specs/web.yaml").spec("other", "run: sleep 741").push();
    node.wait();
    assert_eq!(fs::read_to_string(node.shared("web", "app.db")).unwrap(), "seed used ");
}

#[test]
fn a_link_in_the_repo_cannot_lead_shared_data_or_the_cache_out_of_the_release() {
    let mut node = Node::new();
    let outside = node.folder().join("outside");
    fs::create_dir_all(outside.join("uploads")).and_then(|()| fs::write(outside.join("uploads/mine"), "")).unwrap();
    for (name, keys) in [("a", "shared: {dirs: public/uploads}"), ("b", "build: {run: 'true', cache: public/uploads}")]
    {
        std::os::unix::fs::symlink(&outside, node.repo.app(name, "v1", keys).work.join(name).join("public")).unwrap();
    }
    node.repo.push();
    node.start();
    for name in ["a", "b"] {
        assert_has(
            &node.until_app(name, "state", "failed")["message"],
            &["`public` on the way to `public/uploads` is a link"],
        );
    }
    assert!(outside.join("uploads/mine").exists());
}

#[test]
fn exec_runs_in_the_live_release_and_passes_on_input_and_status() {
    let mut node = Node::new();
    node.repo.app("web", "v1", &format!("env: {{A: plain}}\nsecrets: {{B: {}}}", node.secret("hidden"))).push();
    node.start().wait();
    node.deploy("v2");
    node.run(&["rollback", "web", "--wait"]).ok();
    node.end_agent(Signal::TERM);
    assert_eq!(
        node.in_release("echo $(cat version) $A $B $RECONCILER_APP $RECONCILER_INSTANCE"),
        "v1 plain hidden web\n"
    );
    assert_eq!(Output::with_input(&mut node.command(&["exec", "web", "--", "cat", "-"]), "$A 'in'").ok(), "$A 'in'");
    node.run(&["exec", "web", "--", "sh", "-c", "exit 7"]).fails(7);
    assert_has(node.run(&["exec", "web", "--", "no-such-program"]).fails(127), &["cannot run no-such-program"]);
    assert_has(node.run(&["exec", "wbe", "--", "true"]).fails(1), &["this node has web"]);
}

#[test]
fn exec_gives_a_shell_its_terminal() {
    let mut node = Node::with_app("");
    let mut terminal = Terminal::start(node.set("TERM", "vt220").command(&["exec", "web"]));
    terminal.enter("test -t 0 && test -t 1 && echo $TERM-$(cat version)").expect("vt220-v1");
    assert_eq!(terminal.enter("exit 3").exit_code(), Some(3));
}

#[test]
fn sharing_a_folder_of_a_running_app_keeps_what_it_has_written() {
    let node = Node::with(|repo| repo.app("web", "v1", "").write("web/uploads/seed", ""));
    node.in_release("echo live > uploads/a");
    node.repo.app("web", "v1", "shared: {dirs: uploads}").push();
    node.wait();
    assert_eq!(fs::read_to_string(node.shared("web", "uploads/a")).unwrap(), "live\n");
}

#[test]
fn a_file_that_was_saved_over_its_link_reaches_the_next_release_and_outlives_its_own() {
    let node = Node::with_app("shared: {files: db.json}");
    node.in_release("echo saved > new; mv new db.json");
    assert_has(node.warnings(), &["db.json", "saving by rename"]);
    node.deploy("v2");
    assert_eq!((node.in_release("cat db.json").as_str(), node.warnings().as_str()), ("saved\n", ""));

    node.in_release("echo again > new; mv new db.json");
    node.repo.remove("specs/web.yaml").spec("other", "run: sleep 742").push();
    node.wait();
    assert_has(node.events(), &["DataRescued"]);
    assert_eq!(fs::read_to_string(node.state.join("apps/web/rescued/1/db.json")).unwrap(), "again\n");
}

#[test]
fn an_app_that_cannot_start_beside_its_old_instance_is_told_of_the_restart_strategy() {
    let spec = |run: &str, more: &str| format!("run: {run} data/LOCK node server.js\nshared: {{dirs: data}}\n{more}");
    let node = Node::with_app(&spec("flock --nonblock", ""));
    node.repo.version("web", "v2").push();
    assert_has(&node.wait_for_failure()["apps"][0]["message"], &["holds a lock", "`strategy: restart`"]);

    // One that waits for the lock says nothing, and never gets healthy.
    node.repo.app("web", "v3", &spec("flock", "health: {start_timeout: 1s}")).push();
    assert_has(&node.wait_for_failure()["apps"][0]["message"], &["was not healthy", "`strategy: restart`"]);

    node.repo.app("web", "v4", &spec("flock --nonblock", "strategy: restart")).push();
    node.wait();
    assert_eq!(node.text("web", "/"), "v4");
}

#[test]
fn a_failure_that_has_nothing_to_do_with_a_lock_gets_no_such_advice() {
    let node = Node::with_app("");
    node.repo.version("web", "exits").push();
    assert_lacks(&node.wait_for_failure()["apps"][0]["message"], "strategy");
}
