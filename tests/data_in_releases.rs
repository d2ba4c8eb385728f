//! What an app writes into its release is noticed, and never deleted with it.

use std::fs;

use crate::harness::*;

const ONE_RELEASE: &str = "keep: 1\nhealth: {probation: 0s}";

#[test]
fn data_in_a_release_is_told_everywhere_with_the_line_that_keeps_it() {
    let receiver = StandIn::accepting();
    let mut node = Node::new();
    node.repo.spec("test", &format!("kind: Node\nnotify: [{{webhook: '{}'}}]", receiver.url));
    node.repo.app("web", "v1", "").write("web/db/db.json", "[]").write("web/db/index.js", "").push();
    node.start().wait();
    assert_eq!(node.warnings(), "");

    node.in_release("echo '[1]' > db/db.json; mkdir uploads; touch uploads/a app.db app.db-wal");
    let line = "shared: {dirs: [uploads], files: [app.db, db/db.json]}";
    assert_has(node.warnings(), &[line]);
    assert_has(node.run(&["doctor", "--json"]).stdout, &[line]);
    assert_has(&node.json(&["plan"])["warnings"], &[line]);
    until_true("the receiver is told", || receiver.asked().iter().any(|request| request.body.contains(line)));
    node.run(&["hook", "install", node.repo.url()]).ok();
    node.repo.write("README.md", "").git(&["add", "-A"]);
    node.repo.git(&["commit", "-qm", "Add a README"]);
    assert_has(tool(&node.repo.work, &["sh", "-c", "git push origin HEAD 2>&1"]), &[line]);
    assert_eq!(node.events().matches("DataInRelease").count(), 1);

    node.repo.app("web", "v1", line);
    assert_eq!(node.json(&["plan"])["warnings"].to_string(), "[]");
    node.repo.push();
    node.wait();
    assert_eq!((node.in_release("cat db/db.json; ls uploads").as_str(), node.warnings().as_str()), ("[1]\na\n", ""));
}

#[test]
fn dependencies_caches_discarded_paths_and_what_a_build_or_hook_made_are_not_data() {
    let node = Node::with_app(&format!(
        "build: mkdir dist; touch dist/a\nhooks: {{before: touch collected}}\nshared: {{discard: [tmp, '*.log']}}\n{ONE_RELEASE}"
    ));
    node.in_release("mkdir -p node_modules/a lib/__pycache__ tmp env target .next/cache");
    node.in_release(
        "touch node_modules/a/b lib/__pycache__/c tmp/d e.log env/pyvenv.cfg env/f target/CACHEDIR.TAG .next/cache/g",
    );
    assert_eq!(node.warnings(), "");
    node.deploy("v2");
    assert_eq!((node.releases_on_disk("web").len(), node.json(&["data", "list"]).to_string()), (1, "[]".to_owned()));
}

/// The kernel notes each folder that is opened, so this does not depend on how long a look takes.
#[test]
fn looking_for_data_never_enters_node_modules() {
    use rustix::fs::inotify;
    let node = Node::with_app("build: mkdir -p node_modules/a src");
    let release = node.releases_on_disk("web").remove(0);
    let was_opened = |folder: &str| {
        let watch = inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC).unwrap();
        inotify::add_watch(&watch, release.join(folder), inotify::WatchFlags::OPEN).unwrap();
        node.warnings();
        rustix::io::read(&watch, &mut [0; 1024]).is_ok()
    };
    assert_eq!((was_opened("src"), was_opened("node_modules")), (true, false));
}

#[test]
fn files_are_moved_aside_with_their_release_and_listed_until_they_are_removed_or_brought_back() {
    let node = Node::with(|repo| repo.notes("web", "v1", ONE_RELEASE));
    node.add_note("first");
    assert_has(
        node.run(&["data", "remove", node.data("in_live_release")[0]["id"].as_str().unwrap()]).fails(1),
        &["in use"],
    );
    node.deploy("v2");
    node.deploy("v3");
    let rescued = node.data("rescued");
    assert_eq!((&rescued[0]["id"], &rescued[1]["id"]), (&"web@rescued-1".into(), &"web@rescued-2".into()));
    assert!(rescued[0]["bytes"].as_u64().unwrap() > 4096);
    assert_has(node.run(&["data", "list"]).ok(), &["web@rescued-1", "K ", " rescued\n"]);
    assert_has(node.warnings(), &["web@rescued-1", "`reconciler data list`"]);

    assert_has(node.run(&["data", "move", "web@rescued-1", "web"]).fails(1), &["add them to its `shared`"]);
    node.repo.notes("web", "v3", "shared: {dirs: data}").push();
    node.wait();
    node.add_note("second");
    assert_has(node.run(&["data", "move", "web@rescued-1", "web"]).ok(), &["is kept as web@rescued-3"]);
    assert_eq!(node.notes(), ["first"]);

    node.run(&["data", "remove", "web@rescued-2", "web@rescued-3"]).ok();
    assert_eq!((node.data("rescued").len(), node.warnings().as_str()), (0, ""));
    assert_has(node.run(&["data", "remove", "web"]).fails(1), &["in use"]);
    assert_has(node.run(&["data", "remove", "web:../.."]).fails(2), &["not an id"]);
}

#[test]
fn data_in_a_kept_release_is_there_after_a_rollback_and_can_be_taken_from_it() {
    let node = Node::with(|repo| repo.notes("web", "v1", ""));
    node.add_note("first");
    node.deploy("v2");
    node.run(&["rollback", "web", "--wait"]).ok();
    assert_eq!(node.notes(), ["first"]);
    node.run(&["resume", "web", "--wait"]).ok();

    node.repo.notes("web", "v3", "shared: {dirs: data}").push();
    node.wait();
    node.run(&["data", "move", node.data("in_old_release")[0]["id"].as_str().unwrap(), "web"]).ok();
    assert_eq!(node.notes(), ["first"]);
}

#[test]
fn a_release_of_an_earlier_version_and_one_that_is_built_again_lose_nothing() {
    let mut node = Node::with_app(ONE_RELEASE);
    let release = node.releases_on_disk("web").remove(0);
    // Earlier versions made no such note.
    fs::remove_file(release.with_added_extension("baseline")).unwrap();
    node.in_release("echo kept > notes.txt");
    assert_has(node.warnings(), &["it has written notes.txt into"]);

    // After a power cut, a release whose files had yet to be flushed has only a mark of the earlier boot.
    node.cut_power();
    tool(
        release.parent().unwrap(),
        &["sh", "-c", "for mark in *.complete*; do mv $mark ${mark%%.*}.complete-in-earlier; done"],
    );
    node.start().wait();
    assert_eq!(node.data("rescued")[0]["holds"], "notes.txt");
    assert_eq!(fs::read_to_string(node.state.join("apps/web/rescued/1/notes.txt")).unwrap(), "kept\n");
}
