//! A state folder on a small disk.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::*;

struct SmallDisk(PathBuf);

impl SmallDisk {
    fn under(node: &Node, options: &str) -> Self {
        fs::create_dir(&node.state).unwrap();
        Output::of(Command::new("mount").args(["-t", "tmpfs", "-o", options, "tmpfs"]).arg(&node.state)).ok();
        Self(node.state.clone())
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        Output::of(Command::new("umount").arg("--lazy").arg(&self.0));
    }
}

/// Appends to a file until the disk has no block left.
fn fill(file: &Path) {
    let mut file = File::options().create(true).append(true).open(file).unwrap();
    while file.write_all(&[b'\n'; 4096]).is_ok() {}
}

fn noise(megabytes: usize) -> Vec<u8> {
    let mut bytes = vec![0; megabytes << 20];
    fastrand::fill(&mut bytes);
    bytes
}

#[track_caller]
fn assert_nothing_was_taken_for_damage(node: &Node) {
    assert_lacks(node.agent_log(), "StateDamaged");
    assert_lacks(node.agent_log(), "GitCacheRebuilt");
}

#[test]
#[ignore = "mounts a small file system, which needs root"]
fn a_full_disk_fails_the_deploy_and_keeps_the_apps_up() {
    let mut node = Node::new();
    let _disk = SmallDisk::under(&node, "size=8m");
    let source = Repo::new(node.folder(), "source");
    source.write("server.js", include_str!("../apps/server.js")).write("version", "v1").push();
    let spec = format!("source: {{repo: '{}'}}\nrun: node server.js >/dev/null\nroute: web", source.url());
    node.repo.spec("web", &format!("{spec}\nbuild: head -c \"$(cat size || echo 1)\" /dev/zero > ballast")).push();
    node.start().wait();
    let pid = node.pid("web");

    source.write("version", "v2").write("size", "20000000").push();
    assert_eq!(node.wait_for_failure()["apps"][0]["reason"], "DiskFull");

    // Now to the last byte, so that not even the state can be saved. A request then fails, and changes nothing.
    let filler = node.state.join("filler");
    let mut is_suspended = false;
    let refusal = until("the state cannot be saved", || {
        fill(&filler);
        let output = node.run(&[if is_suspended { "resume" } else { "suspend" }, "web"]);
        is_suspended ^= output.code == 0;
        (output.code != 0).then_some(output)
    });
    assert_has(refusal.fails(1), &["nothing is changed", "state.db", "make room"]);
    assert_has(&node.status()["errors"], &["cannot save the state"]);
    assert_eq!(node.app("web")["state"] == "suspended", is_suspended);
    source.write("version", "v3").remove("size").push();
    node.wait_for_failure();
    assert_eq!((node.pid("web"), node.text("web", "/")), (pid, "v1".into()));
    signal(pid, Signal::KILL);
    let pid = node.until_replaced("web", pid);
    node.end_agent(Signal::KILL);
    node.start();
    assert_eq!((node.text("web", "/"), node.pids_of("node")), ("v1".into(), vec![pid]));

    fs::remove_file(filler).unwrap();
    node.run(&["resume", "web"]).ok();
    node.until_text("web", "v3");
    node.wait();
    assert_nothing_was_taken_for_damage(&node);
}

#[test]
#[ignore = "mounts a small file system, which needs root"]
fn a_node_boots_on_a_full_disk_with_nothing_of_its_own_to_delete() {
    for after_power_cut in [false, true] {
        let mut node = Node::new();
        let _disk = SmallDisk::under(&node, "size=8m");
        node.repo.app("web", "v1", "run: echo starting && exec node server.js").app("held", "v1", "").push();
        node.start().wait();
        node.deploy("v2");
        node.run(&["stop", "held"]).ok();
        if !after_power_cut {
            node.run(&["down"]).ok();
        }
        node.cut_power();
        assert_eq!(node.state.join("state.db-wal").exists(), after_power_cut);
        // Format 1 had neither a reserve nor a mirror.
        tool(&node.state, &["rm", "-rf", "reserve", "mirror", "logs", "state.db-shm"]);
        fill(&node.state.join("filler"));
        assert_eq!(node.json(&["releases", "web"]).as_array().unwrap().len(), 2);

        node.start().until_text("web", "v2");
        assert_eq!(node.app("held")["reason"], "StoppedByHand");
        assert_has(node.events(), &["Deployed"]);
        assert_has(&node.status()["warnings"], &["nearly full", "reconciler restart web"]);
        assert_has(node.run(&["stop", "web"]).fails(1), &["nothing is changed", "the disk is full"]);
        assert_eq!(node.text("web", "/"), "v2");

        fs::remove_file(node.state.join("filler")).unwrap();
        node.deploy("v3");
        assert_eq!(node.status()["errors"], serde_json::json!([]));
        assert_eq!(node.status()["warnings"], serde_json::json!([]));
        assert_nothing_was_taken_for_damage(&node);
    }
}

#[test]
#[ignore = "mounts a small file system, which needs root"]
fn a_node_boots_on_a_disk_with_no_inodes_left() {
    let mut node = Node::new();
    let _disk = SmallDisk::under(&node, "size=8m,nr_inodes=400");
    node.repo.app("web", "v1", "").push();
    node.start().wait();
    node.run(&["down"]).ok();
    node.cut_power();
    assert!((0..400).any(|number| File::create(node.shared("web", &number.to_string())).is_err()));
    node.start().until_text("web", "v1");
    assert_has(&node.status()["warnings"], &["almost no inodes"]);
}

#[test]
#[ignore = "mounts a small file system, which needs root"]
fn an_apps_data_is_only_reported_and_the_app_can_still_be_stopped() {
    let mut node = Node::new();
    let _disk = SmallDisk::under(&node, "size=8m");
    node.repo.app("web", "v1", "").push();
    node.set("RECONCILER_RESYNC", "200ms").start().wait();
    let data = node.shared("web", "uploads");
    fill(&data);
    let size = data.metadata().unwrap().len();
    until_true("it is named", || node.status()["warnings"].to_string().contains("are apps/web/shared ("));
    node.run(&["stop", "web"]).ok();
    node.cut_power();
    assert_eq!(node.start().app("web")["reason"], "StoppedByHand");
    assert_eq!(data.metadata().unwrap().len(), size);
}

#[test]
#[ignore = "mounts a small file system, which needs root"]
fn the_revert_of_a_commit_that_is_too_large_deploys() {
    for over_the_network in [false, true] {
        let mut node = Node::new();
        let _disk = SmallDisk::under(&node, "size=16m");
        let server = GitServer::serving(node.folder());
        if over_the_network {
            node.remote = server.url("repo");
        }
        node.repo.app("web", "v1", "").push();
        node.start().wait();
        // The first does not fit the cache. The second does, and then leaves no room for its release.
        for megabytes in [20, 9] {
            node.repo.write("web/video", noise(megabytes)).push();
            assert_has(node.wait_for_failure(), &["the disk is full"]);
            let version = format!("after {megabytes}");
            node.repo.remove("web/video").version("web", &version).push();
            node.run(&["sync"]);
            node.until_text("web", &version);
        }
        until_true("the room is back", || fs::write(node.shared("web", "data"), noise(10)).is_ok());
        assert_nothing_was_taken_for_damage(&node);
    }
}

#[test]
#[ignore = "mounts a small file system, which needs root"]
fn build_caches_logs_and_old_releases_give_way_to_a_deploy() {
    let mut node = Node::new();
    let _disk = SmallDisk::under(&node, "size=24m");
    let ballast = "head -c 4000000 /dev/zero >ballast";
    node.repo.app("web", "v1", &format!("build: {ballast}\nkeep: 9\nhealth: {{probation: 0s}}"));
    node.repo.app("other", "v1", "build: head -c 3000000 /dev/zero >$RECONCILER_CACHE/downloads").push();
    node.start().wait();
    fs::write(node.shared("web", "data"), "kept").unwrap();
    let log = fs::read_dir(node.state.join("logs/other")).unwrap().flatten().find(|entry| entry.path().is_file());
    fill(&log.unwrap().path());
    for version in 2..=7 {
        node.repo.version("web", &format!("v{version}")).push();
        node.until_text("web", &format!("v{version}"));
    }
    assert!(!node.state.join("apps/other/cache/downloads").exists());
    assert_eq!(fs::read_to_string(node.shared("web", "data")).unwrap(), "kept");
    // The deployments are kept, and a rollback builds its release again.
    node.run(&["rollback", "web", "6"]).ok();
    node.until_text("web", "v1");
    assert_nothing_was_taken_for_damage(&node);
}

#[test]
#[ignore = "mounts a small file system, which needs root"]
fn a_cache_is_pruned_where_there_is_no_room_for_a_second_pack() {
    let mut node = Node::new();
    let _disk = SmallDisk::under(&node, "size=16m");
    node.repo.app("web", "v1", "").write("web/needed", noise(2)).write("unused", noise(6)).push();
    node.start().wait();
    node.end_agent(Signal::TERM);
    node.repo.remove("unused").version("web", "v2").push();
    tool(&node.state, &["rm", "-r", "reserve"]);
    fill(&node.state.join("filler"));
    let filler = File::options().write(true).open(node.state.join("filler")).unwrap();
    filler.set_len(filler.metadata().unwrap().len() - (512 << 10)).unwrap();
    node.start().until_text("web", "v2");
    assert_nothing_was_taken_for_damage(&node);
}
