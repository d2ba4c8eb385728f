//! Receivers and Pushgateways that keep failing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::notifying;
use crate::harness::*;

/// It refuses everything until the flag is set.
fn broken_server() -> (StandIn, Arc<AtomicBool>) {
    let works = Arc::new(AtomicBool::new(false));
    let flag = works.clone();
    let server = StandIn::answering(move |_| {
        let status = if flag.load(Ordering::Relaxed) { "200 OK" } else { "410 Gone" };
        (status.into(), String::new())
    });
    (server, works)
}

fn warnings(node: &Node) -> Vec<String> {
    serde_json::from_value(node.status()["warnings"].clone()).unwrap()
}

#[test]
fn a_receiver_that_keeps_failing_is_a_warning_until_it_works_or_is_removed() {
    let mut node = Node::new();
    let well = StandIn::accepting();
    let (broken, works) = broken_server();
    let secret = node.secret(format!("http://ann:sesame@127.0.0.77:{}/private-path", free_port()));
    let kept = format!("{{webhook: '{}'}}, {{slack: '{}/private-path'}}", well.url, broken.url);
    notifying(&mut node, &format!("{kept}, {{ntfy: {secret}}}"), "");
    until_true("both are warned of", || warnings(&node).len() == 2);
    assert_has(&warnings(&node)[0], &["slack (entry 2", "410 Gone"]);
    assert_has(&warnings(&node)[1], &["ntfy (entry 3", "refused"]);
    assert_eq!(node.status()["converged"], true);
    let shown = format!("{} {} {}", node.status(), node.agent_log(), node.events());
    for private in ["private-path", "sesame", "127.0.0.77"] {
        assert_lacks(&shown, private);
    }

    works.store(true, Ordering::Relaxed);
    node.repo.spec("test", &format!("kind: Node\nnotify: [{kept}]")).push();
    until_true("the warnings have ended", || warnings(&node).is_empty());
}

#[test]
#[ignore = "waits two minutes for the tries to run out"]
fn a_receiver_that_is_back_is_told_what_it_has_missed() {
    let mut node = Node::new();
    let (broken, works) = broken_server();
    notifying(&mut node, &format!("{{webhook: '{}'}}", broken.url), "");
    let began = std::time::Instant::now();
    while broken.asked().len() < 8 {
        assert!(began.elapsed() < 5 * PATIENCE, "the tries have not run out");
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    assert_eq!(warnings(&node).len(), 1);
    works.store(true, Ordering::Relaxed);
    node.deploy("v2");
    broken.until_told("/", "missed 1 of the notices");
    until_true("the warning has ended", || warnings(&node).is_empty());
}

#[test]
fn a_pushgateway_that_keeps_failing_is_a_warning_until_it_works() {
    let mut node = Node::new();
    let (broken, works) = broken_server();
    let url = node.secret(format!("{}/private-path", broken.url));
    node.repo.spec("test", &format!("kind: Node\npushgateway: {url}")).push();
    node.set("RECONCILER_RESYNC", "200ms").start().wait();
    let warning = until("it is warned of", || warnings(&node).pop());
    assert_has(warning, &["`pushgateway`", "the server answered 410 Gone"]);
    assert_lacks(node.disclosures(), "private-path");

    works.store(true, Ordering::Relaxed);
    until_true("the warning has ended", || warnings(&node).is_empty());
}
