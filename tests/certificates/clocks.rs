//! Certificates under a clock that is wrong, or is set.

use std::fs;
use std::process::Command;

use super::{HOST, acme_node, secure_node};
use crate::harness::*;

const DAY: i64 = 24 * 60 * 60;

fn shift_clock(node: &Node, seconds: i64) {
    let staged = node.folder().join("shift.new");
    std::os::unix::fs::symlink(seconds.to_string(), &staged).unwrap();
    fs::rename(staged, node.folder().join("shift")).unwrap();
}

fn give_own_clock(node: &mut Node) {
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/apps/shift_clock.c");
    let library = node.folder().join("shift.so");
    let shift = node.folder().join("shift");
    Output::of(Command::new("cc").args(["-shared", "-fPIC", source, "-o"]).arg(&library)).ok();
    node.set("LD_PRELOAD", library.display()).set("CLOCK_SHIFT", shift.display()).set("RECONCILER_RESYNC", "200ms");
}

fn internal_node(shift: i64) -> Node {
    let mut node = secure_node();
    give_own_clock(&mut node);
    shift_clock(&node, shift);
    node.repo.app("web", "v1", "route: {host: web, tls: internal}").push();
    node.start().wait();
    node
}

fn to_1970() -> i64 {
    60 - jiff::Timestamp::now().as_second()
}

fn until_warned(node: &Node, text: &str) {
    until_true(&format!("status warns `{text}`"), || node.status()["warnings"].to_string().contains(text));
}

fn until_no_warning(node: &Node) {
    until_true("the warning has ended", || node.status()["warnings"] == serde_json::json!([]));
}

fn stored(node: &Node, name: &str) -> String {
    fs::read_to_string(node.state.join(format!("certs/{name}.pem"))).unwrap()
}

/// OpenSSL checks the root's dates too, which rustls does not.
fn curl_verifies(node: &Node, root: &str) -> bool {
    let file = node.folder().join("root.pem");
    fs::write(&file, root).unwrap();
    let url = format!("https://web.localhost:{}", node.https().port());
    Output::of(Command::new("curl").args(["-sSf", &url, "--cacert"]).arg(file)).code == 0
}

fn inspect(certificate: &str, flags: &[&str]) -> String {
    Output::with_input(Command::new("openssl").args(["x509", "-noout"]).args(flags), certificate).ok()
}

#[test]
fn a_root_and_a_leaf_from_the_future_are_replaced_and_the_root_keeps_its_key_and_subject() {
    let node = internal_node(200 * DAY);
    let old_root = node.run(&["cert", "root"]).ok();
    assert!(!curl_verifies(&node, &old_root));

    shift_clock(&node, 0);
    until_true("the old root verifies it", || Connection::open_tls(node.https(), "web.localhost", &old_root).is_ok());
    let root = stored(&node, "internal_root");
    assert!(curl_verifies(&node, &root));
    let identity = ["-subject", "-pubkey", "-ext", "subjectKeyIdentifier"];
    assert_eq!(inspect(&root, &identity), inspect(&old_root, &identity));
    assert_ne!(inspect(&root, &["-serial"]), inspect(&old_root, &["-serial"]));
}

#[test]
fn a_root_from_before_a_leap_of_decades_verifies_again_after_it() {
    let node = internal_node(0);
    let root = node.run(&["cert", "root"]).ok();
    shift_clock(&node, 25 * 365 * DAY);
    until_true("the expired root is signed again", || !stored(&node, "internal_root").contains(&root));
    shift_clock(&node, 0);
    until_true("the first root verifies it", || curl_verifies(&node, &root) && node.status()["converged"] == true);
    assert!(curl_verifies(&node, &node.run(&["cert", "root"]).ok()));
}

#[test]
fn what_a_first_boot_in_1970_has_made_is_replaced() {
    let node = internal_node(to_1970());
    let root = node.run(&["cert", "root"]).ok();
    shift_clock(&node, 0);
    until_true("it is valid", || curl_verifies(&node, &root));
}

#[test]
fn a_clock_that_is_plainly_wrong_or_behind_git_replaces_nothing_and_is_a_warning() {
    let mut node = internal_node(0);
    let files = |node: &Node| ["internal_root", "web.localhost"].map(|name| stored(node, name));
    let before = files(&node);
    node.cut_power();
    shift_clock(&node, to_1970());
    node.start().wait();
    until_warned(&node, "clock says 1970-01-01");
    assert!(curl_verifies(&node, &node.run(&["cert", "root"]).ok()));

    shift_clock(&node, -30 * DAY);
    until_warned(&node, "in the future by this machine's clock");
    shift_clock(&node, 0);
    until_no_warning(&node);
    assert_eq!(files(&node), before);
}

#[test]
fn a_clock_that_stays_ahead_or_jumps_across_restarts_causes_one_more_order() {
    let (mut node, pebble) = acme_node(6 * DAY as u32, |_, _| String::new());
    give_own_clock(&mut node);
    node.repo.app("web", "v1", &format!("route: {HOST}")).push();
    node.start().wait();
    let first = stored(&node, HOST);
    shift_clock(&node, 20 * DAY);
    until_true("it is renewed", || stored(&node, HOST) != first);

    for days in [20, 0, 25, 10, 0, 20] {
        node.end_agent(Signal::KILL);
        shift_clock(&node, days * DAY);
        node.start().wait();
        if days > 0 {
            until_warned(&node, &format!("clock is {days}d ahead of the certificate authority's"));
        }
    }
    shift_clock(&node, 0);
    until_no_warning(&node);
    assert!(Connection::open_tls(node.https(), HOST, &pebble.root).is_ok());
    assert_eq!(pebble.orders(), 2);
}

#[test]
fn a_wrong_clock_orders_once_from_an_authority_that_tells_no_time() {
    let (mut node, pebble) = acme_node(6 * DAY as u32, |_, _| String::new());
    let directory = pebble.directory().to_string();
    let dateless = StandIn::answering(move |_| ("200 OK".into(), directory.clone()));
    give_own_clock(&mut node);
    node.repo.spec("test", &pebble.node_spec_with_directory(&dateless.url));
    node.repo.app("web", "v1", &format!("route: {HOST}")).push();
    for days in [20, 25, 10] {
        shift_clock(&node, days * DAY);
        node.start().wait();
        until_warned(&node, "to spare the authority's weekly limit");
        node.end_agent(Signal::KILL);
    }
    assert_eq!(pebble.orders(), 1);
}

#[test]
fn the_first_order_waits_for_a_clock_that_can_be_right() {
    let (mut node, pebble) = acme_node(6 * DAY as u32, |_, _| String::new());
    give_own_clock(&mut node);
    shift_clock(&node, to_1970());
    node.repo.app("web", "v1", &format!("route: {HOST}")).push();
    assert_has(&node.start().until_app("web", "reason", "CertificateFailed")["message"], &["clock says 1970"]);
    shift_clock(&node, 0);
    until_true("it is issued", || Connection::open_tls(node.https(), HOST, &pebble.root).is_ok());
    assert_eq!(pebble.orders(), 1);
}
