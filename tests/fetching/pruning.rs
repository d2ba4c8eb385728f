//! A git cache keeps what deployments need, and no more.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, flock};

use crate::harness::*;

const BLOB_SIZE: u64 = 1 << 20;
const SITE: &str = "source: {path: site}\nstatic: .\nroute: site\nkeep: 2";

/// A node that serves `site`, and perhaps the server that it fetches from.
struct Setup {
    node: Node,
    _server: Option<GitServer>,
}

impl Setup {
    fn new(over_the_network: bool) -> Self {
        let mut node = Node::new();
        let server = over_the_network.then(|| GitServer::serving(node.folder()));
        if let Some(server) = &server {
            node.remote = server.url("repo");
        }
        change(node.repo.spec("site", SITE), "site", 0).push();
        node.start().wait();
        Self { node, _server: server }
    }
}

/// Writes a version, with a file that neither compresses nor resembles the last one.
fn change<'a>(repo: &'a Repo, folder: &str, version: u32) -> &'a Repo {
    let mut blob = vec![0; BLOB_SIZE as usize];
    fastrand::fill(&mut blob);
    repo.write(&format!("{folder}/blob"), blob).write(&format!("{folder}/index.html"), version.to_string())
}

fn deploy(node: &Node, version: u32) -> String {
    let commit = change(&node.repo, "site", version).push();
    node.wait();
    commit
}

fn kilobytes(folder: &Path) -> u64 {
    // A file may be deleted while it is counted, which `du` reports with its status.
    let output = Output::of(std::process::Command::new("du").arg("-sk").arg(folder));
    output.stdout.split_whitespace().next().unwrap().parse().unwrap()
}

fn cached_blobs(node: &Node) -> u64 {
    kilobytes(&node.state.join("git")) * 1024 / BLOB_SIZE
}

#[track_caller]
fn until_pruned_to(node: &Node, blobs: u64) {
    until_true("the cache is pruned", || cached_blobs(node) <= blobs);
}

fn cache(node: &Node) -> PathBuf {
    fs::read_dir(node.state.join("git")).unwrap().next().unwrap().unwrap().path()
}

fn take_remote_away(node: &Node) {
    fs::rename(&node.repo.bare, node.folder().join("away")).unwrap();
}

#[test]
fn a_rollback_a_repair_and_a_job_work_from_a_pruned_cache_with_the_remote_out_of_reach() {
    for over_the_network in [false, true] {
        let Setup { mut node, _server } = Setup::new(over_the_network);
        node.repo.write("tools/word", "kept").push();
        node.repo.git(&["push", "-q", "origin", "HEAD:refs/heads/tools"]);
        node.repo.remove("tools").job("j", "source: {path: tools, branch: tools}\nrun: cat word");
        let commits: Vec<_> = (1..=5).map(|version| deploy(&node, version)).collect();
        // The job's branch has the first file.
        until_pruned_to(&node, 3);

        node.cut_power();
        node.start().run(&["wait", "--revision", &commits[0], "--timeout", "30s"]).ok();
        node.cut_power();
        take_remote_away(&node);
        fs::remove_dir_all(node.state.join("apps/site/releases")).unwrap();
        node.start().until_text("site", "5");
        node.run(&["rollback", "site"]).ok();
        node.until_text("site", "4");
        assert_has(node.run(&["job", "run", "j", "--wait"]).ok(), &["kept"]);
        assert_eq!(node.drift("git_cache"), 0.0);
    }
}

#[test]
fn what_was_pruned_is_fetched_again_for_a_revert_a_reset_a_merge_or_a_pin() {
    for over_the_network in [false, true] {
        let Setup { node, _server } = Setup::new(over_the_network);
        let commits: Vec<_> = (1..=5).map(|version| deploy(&node, version)).collect();
        let expect = |version: &str| {
            node.repo.push();
            node.wait();
            assert_eq!(node.text("site", "/"), version);
            assert_eq!(node.get("site", "/blob").body, fs::read(node.repo.work.join("site/blob")).unwrap());
            until_pruned_to(&node, 2);
        };
        until_pruned_to(&node, 2);
        // With a bitmap, a server leaves out all that any claimed commit has ever led to.
        node.repo.git(&["-C", node.repo.url(), "repack", "-qadb"]);
        node.repo.git(&["checkout", &commits[0], "--", "site"]);
        expect("1");

        node.repo.git(&["checkout", "-qb", "side", &commits[1]]);
        node.repo.write("notes", "").push();
        node.repo.git(&["checkout", "-q", "main"]);
        node.repo.git(&["merge", "-q", "--no-edit", "side"]);
        expect("1");

        node.repo.git(&["reset", "-q", "--hard", &commits[2]]);
        node.repo.git(&["push", "-qf", "origin", "HEAD"]);
        node.wait();
        expect("3");

        let pinned = format!("source: {{path: site, commit: {:.10}}}\nstatic: .\nroute: pinned", commits[1]);
        node.repo.spec("pinned", &pinned).push();
        node.wait();
        assert_eq!(node.text("pinned", "/"), "2");
        assert_eq!(node.drift("git_cache"), 0.0);
    }
}

#[test]
fn a_pruned_cache_is_fetched_into_over_https() {
    let mut node = Node::new();
    let server = HttpsServer::serving(node.folder());
    node.remote = format!("https://me:{TOKEN}@{}/repo.git", server.host);
    change(node.repo.spec("site", SITE), "site", 0).push();
    node.set("SSL_CERT_FILE", server.certificate.display()).start().wait();
    let commits: Vec<_> = (1..=3).map(|version| deploy(&node, version)).collect();
    until_pruned_to(&node, 2);
    // More commits than one round of the negotiation names.
    for _ in 0..25 {
        node.repo.git(&["commit", "-q", "--allow-empty", "-m", "Nothing"]);
    }
    deploy(&node, 4);
    let pinned = format!("source: {{path: site, commit: {}}}\nstatic: .\nroute: pinned", commits[0]);
    node.repo.spec("pinned", &pinned).push();
    node.wait();
    assert_eq!(node.text("pinned", "/"), "1");

    node.repo.git(&["reset", "-q", "--hard", &commits[1]]);
    node.repo.git(&["push", "-qf", "origin", "HEAD"]);
    node.wait();
    assert_eq!(node.text("site", "/"), "2");
    assert_eq!(node.drift("git_cache"), 0.0);
}

#[test]
fn the_caches_of_submodules_are_pruned_too() {
    let mut node = Node::new();
    let theme = Repo::new(node.folder(), "theme");
    change(&theme, ".", 0).push();
    node.repo.git(&["submodule", "add", "-q", "../theme.git", "site/theme"]);
    node.repo.write("site/index.html", "").spec("site", SITE).push();
    let server = GitServer::serving(node.folder());
    node.remote = server.url("repo");
    node.start().wait();
    for version in 1..=5 {
        change(&theme, ".", version).push();
        node.repo.git(&["submodule", "update", "-q", "--remote"]);
        node.repo.push();
        node.wait();
    }
    until_pruned_to(&node, 2);
    server.set_down(true);
    node.cut_power();
    fs::remove_dir_all(node.state.join("apps/site/releases")).unwrap();
    node.start().run(&["rollback", "site"]).ok();
    until_true("the earlier theme is served", || node.get("site", "/theme/index.html").body == b"4");
}

#[test]
fn pruning_waits_for_a_checkout_and_survives_a_kill() {
    let Setup { mut node, _server } = Setup::new(true);
    let checkout = File::open(cache(&node).join("objects")).unwrap();
    flock(&checkout, FlockOperation::LockShared).unwrap();
    deploy(&node, 1);
    deploy(&node, 2);
    until_true("the history is cut", || cache(&node).join("pruned").exists());
    assert_eq!(cached_blobs(&node), 3);
    node.cut_power();
    drop(checkout);

    node.start();
    until_pruned_to(&node, 2);
    deploy(&node, 3);
    assert_eq!(node.text("site", "/"), "3");
    assert_eq!(node.drift("git_cache"), 0.0);
}

#[test]
#[ignore = "deploys 300 times"]
fn a_cache_stays_small_over_many_deploys() {
    for over_the_network in [false, true] {
        let Setup { node, _server } = Setup::new(over_the_network);
        let mut peak = 0;
        for version in 1..=150 {
            change(&node.repo, "site/second", version);
            deploy(&node, version);
            peak = peak.max(cached_blobs(&node));
        }
        until_pruned_to(&node, 4);
        let size = kilobytes(&node.state.join("git"));
        println!("2M changed in each of 150 deploys, network: {over_the_network}: {size}K left, {peak}M at most");
        assert!(peak <= 16, "{peak}");
    }
}
