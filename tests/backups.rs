//! `backup`, with the real restic.

mod contents;
mod empty_node;
mod links;
mod ownership;

use std::fs;
use std::process::{Command, Stdio};

use crate::harness::*;

const SHARED: &str = "shared: {dirs: uploads}";

/// Pushes `web` with these keys, and a backup with `more` to the node's folder `restic`.
fn declare(node: &Node, keys: &str, more: &str) {
    let backup =
        format!("to: {}/restic, password: {}, retries: 0, {more}", node.folder().display(), node.secret("hunter2"));
    node.repo.app("web", "v1", &format!("{keys}\nbackup: {{{backup}}}")).push();
}

fn backed_up(more: &str) -> Node {
    let mut node = Node::new();
    declare(&node, SHARED, more);
    node.start().wait();
    node
}

/// Runs restic on the node's repository, in the shared folder of `web`.
#[track_caller]
fn restic(node: &Node, arguments: &[&str]) -> String {
    let repository = node.folder().join("restic");
    let words = ["env", "RESTIC_PASSWORD=hunter2", "restic", "--no-cache", "-r", repository.to_str().unwrap()];
    tool(&node.shared("web", ""), &[&words, arguments].concat())
}

fn write(node: &Node, file: &str, text: &str) {
    let path = node.shared("web", file);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, text).unwrap();
}

#[track_caller]
fn read(node: &Node, file: &str) -> String {
    fs::read_to_string(node.shared("web", file)).unwrap()
}

/// Newest first.
fn snapshot_ids(node: &Node) -> Vec<String> {
    let listed = node.json(&["backup", "list", "web"]);
    listed.as_array().unwrap().iter().map(|snapshot| snapshot["id"].as_str().unwrap().to_owned()).collect()
}

fn warnings(node: &Node) -> String {
    node.app("web")["warnings"].to_string()
}

#[track_caller]
fn until_warned(node: &Node, part: &str) -> String {
    until(&format!("status warns of `{part}`"), || Some(warnings(node)).filter(|text| text.contains(part)))
}

/// Leaves the node with no agent, and nothing in its state folder but its key.
fn lose_state(node: &mut Node) {
    node.cut_power();
    let key = fs::read(node.state.join("age.key")).unwrap();
    fs::remove_dir_all(&node.state).unwrap();
    fs::create_dir(&node.state).unwrap();
    fs::write(node.state.join("age.key"), key).unwrap();
}

fn kept(node: &Node, file: &str) -> Vec<String> {
    let folders = fs::read_dir(node.state.join("apps/web"))
        .unwrap()
        .flatten()
        .filter(|entry| entry.file_name().to_string_lossy().starts_with("replaced-"));
    folders.map(|folder| fs::read_to_string(folder.path().join(file)).unwrap()).collect()
}

#[test]
fn a_restore_stops_the_app_brings_back_files_and_dump_and_keeps_what_it_replaces() {
    let node = backed_up("exclude: cache, run: cat ~/database, load: cat >~/database, keep_for: 14d");
    let (photo, database) = (node.shared("web", "uploads/photo"), node.folder().join("database"));
    let write =
        |text: &str| [&photo, &database, &node.shared("web", "cache")].map(|file| fs::write(file, text).unwrap());
    write("monday");
    node.run(&["backup", "run", "web"]).ok();
    let first = node.json(&["backup", "list", "web"])[0]["id"].as_str().unwrap().to_owned();
    write("tuesday");
    let began = std::time::Instant::now();
    node.run(&["backup", "run", "web"]).ok();
    assert!(node.metric("backup_age_seconds{app=\"web\"}") <= began.elapsed().as_secs_f64());
    write("wednesday");

    let pid = node.pid("web");
    assert_has(node.run(&["backup", "restore", "web", &first]).ok(), &["is kept in"]);
    node.until_replaced("web", pid);
    assert_eq!([&photo, &database].map(|file| fs::read_to_string(file).unwrap()), ["monday"; 2]);
    assert_eq!(fs::read_dir(node.shared("web", "")).unwrap().count(), 1);
    assert_eq!([kept(&node, "uploads/photo"), kept(&node, "backup.dump")], [["wednesday"]; 2]);
    node.run(&["backup", "restore", "web"]).ok();
    assert_eq!(fs::read_to_string(photo).unwrap(), "tuesday");
    assert_lacks(node.disclosures(), "hunter2");
}

#[test]
fn what_fails_loses_nothing_and_says_why() {
    let node = backed_up("run: echo half; test ! -e ~/broken, load: echo no database >&2; false");
    fs::write(node.shared("web", "uploads/photo"), "old").unwrap();
    node.run(&["backup", "run", "web"]).ok();
    fs::write(node.shared("web", "uploads/photo"), "new").unwrap();
    fs::write(node.folder().join("broken"), "").unwrap();
    node.run(&["backup", "run", "web"]).fails(1);
    assert_eq!(
        (node.run(&["backup", "list", "web"]).ok().lines().count(), node.metric("job_failing{name=\"backup.web\"}")),
        (2, 1.0)
    );

    let pid = node.pid("web");
    let foreign = format!(
        "export RESTIC_PASSWORD=hunter2 RESTIC_REPOSITORY={}/restic; restic --no-cache backup --tag other . | grep -o 'snapshot .* saved'",
        node.folder().display()
    );
    let foreign = tool(&node.repo.work, &["sh", "-c", &foreign]);
    assert_has(
        node.run(&["backup", "restore", "web", foreign.split(' ').nth(1).unwrap()]).fails(1),
        &["web has no such snapshot"],
    );
    assert_eq!(node.pid("web"), pid);
    assert_has(node.run(&["backup", "restore", "web"]).fails(1), &["no database", "the shared folder is as it was"]);
    node.until_replaced("web", pid);
    assert_eq!(fs::read_to_string(node.shared("web", "uploads/photo")).unwrap(), "new");
    assert_has(node.run(&["backup", "run", "other"]).fails(1), &["no app named `other` with a `backup`"]);
}

#[test]
fn a_restore_that_a_power_cut_interrupts_is_finished_before_the_app_starts() {
    let mut node = backed_up(
        "run: echo rows, load: 'cat >>$RECONCILER_SHARED/loaded; touch ~/loading; until test -e ~/go; do sleep 0.02; done'",
    );
    node.run(&["backup", "run", "web"]).ok();
    fs::write(node.shared("web", "uploads/photo"), "new").unwrap();
    let _restore = Stranger::start(node.command(&["backup", "restore", "web"]).stdout(Stdio::null()));
    until_true("it loads", || node.folder().join("loading").exists());
    signal(node.pids_of("reconciler internal job")[0], Signal::STOP);
    node.cut_power();
    assert_eq!(node.start().until_app("web", "reason", "Restoring")["instances"].to_string(), "[]");
    fs::write(node.folder().join("go"), "").unwrap();
    node.wait();
    assert_eq!(
        (fs::read_to_string(node.shared("web", "loaded")).unwrap(), kept(&node, "uploads/photo")),
        ("rows\n".into(), vec!["new".into()])
    );
}

#[test]
fn a_schedule_backs_up_and_old_snapshots_are_forgotten() {
    let node = backed_up("keep_for: 1d");
    node.touch("web", "uploads/photo");
    node.run(&["backup", "run", "web"]).ok();
    let old = format!(
        "RESTIC_PASSWORD=hunter2 restic -r {}/restic --no-cache backup --host test --tag web --time '2020-01-01 00:00:00' .",
        node.folder().display()
    );
    tool(&node.shared("web", ""), &["sh", "-c", &old]);
    assert_has(node.run(&["backup", "list", "web"]).ok(), &["2020-01-01"]);

    let (spec, pid) = (fs::read_to_string(node.repo.work.join("specs/web.yaml")).unwrap(), node.pid("web"));
    node.repo.write("specs/web.yaml", spec.replace("keep_for", "schedule: '* * * * * *', keep_for")).push();
    assert_eq!((&node.until_ran("backup.web", 2)["exit_code"], node.pid("web")), (&0.into(), pid));
    assert_lacks(node.run(&["backup", "list", "web"]).ok(), "2020-01-01");
}

#[test]
fn a_restore_goes_ahead_of_a_stuck_backup_and_the_app_serves_while_its_job_is_waited_for() {
    let node = backed_up("run: test ! -e ~/stuck || sleep 1000");
    node.repo.job("j", "app: web\nrun: sleep 2000").push();
    node.wait();
    node.touch("web", "uploads/photo");
    node.run(&["backup", "run", "web"]).ok();
    fs::write(node.folder().join("stuck"), "").unwrap();
    ["backup.web", "j"].iter().for_each(|job| _ = node.run(&["job", "run", job]).ok());
    until_true("both run", || node.pids_of("sleep ").len() == 2);
    let mut restore = Terminal::start(node.command(&["backup", "restore", "web"]));
    restore.expect("until job.j has ended");
    assert_eq!(node.text("web", "/"), "v1");
    node.run(&["job", "cancel", "j"]).ok();
    assert_eq!(restore.expect("is kept in").exit_code(), Some(0));
}

#[test]
fn a_dead_lock_is_removed_unless_it_may_be_another_phones() {
    for (hostname, locks_left) in [("server", 0), ("localhost", 1)] {
        let mut node = backed_up("");
        node.end_agent(Signal::TERM);
        node.fake("uname", &format!("echo {hostname}")).start().touch("web", "uploads/photo");
        node.run(&["backup", "run", "web"]).ok();

        let repository = node.folder().join("restic");
        let locks = || {
            fs::read_dir(repository.join("locks"))
                .unwrap()
                .flatten()
                .filter(|lock| lock.file_name().len() == 64)
                .count()
        };
        let mut restic = Command::new("restic");
        restic.args(["--no-cache", "backup", "--stdin", "-r"]).arg(&repository).env("RESTIC_PASSWORD", "hunter2");
        let mut holder = Stranger::start(restic.stdin(Stdio::piped()).stdout(Stdio::null()));
        until_true("it holds a lock", || locks() == 1);
        signal(holder.0.id(), Signal::KILL);
        until_true("it has ended", || !holder.is_running());

        node.run(&["backup", "run", "web"]).ok();
        assert_eq!(locks(), locks_left, "on {hostname}");
    }
}

#[test]
fn what_a_restore_has_set_aside_is_listed_and_can_be_brought_back_or_removed() {
    let node = backed_up("");
    write(&node, "uploads/a", "saved");
    node.run(&["backup", "run", "web"]).ok();
    write(&node, "uploads/b", "newer");
    node.run(&["backup", "restore", "web"]).ok();
    let id = node.data("replaced")[0]["id"].as_str().unwrap().to_owned();
    node.run(&["data", "move", &format!("{id}:uploads/b"), "web"]).ok();
    assert_eq!([read(&node, "uploads/a"), read(&node, "uploads/b")], ["saved", "newer"]);
    node.run(&["data", "remove", &id]).ok();
    assert_eq!(node.data("replaced").len(), 0);
}
