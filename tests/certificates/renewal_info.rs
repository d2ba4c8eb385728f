//! Renewal on the authority's advice (ARI). A stand-in adds it to Pebble's directory.

use std::process::Command;
use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::{HOST, NINETY_DAYS, acme_node};
use crate::harness::*;

struct Authority {
    pebble: Pebble,
    directory: Arc<Mutex<Value>>,
    /// The renewal window of every certificate, in days from now.
    window: Arc<Mutex<[i64; 2]>>,
    advisor: StandIn,
    _front: StandIn,
}

impl Authority {
    fn inquiries(&self) -> Vec<String> {
        self.advisor.asked().into_iter().map(|asked| asked.target).collect()
    }

    /// A new agent asks at once, where a running one would wait for a minute at least.
    fn advise(&self, node: &mut Node, window: [i64; 2]) {
        node.end_agent(Signal::TERM);
        *self.window.lock().unwrap() = window;
        node.start();
    }
}

fn advised_node() -> (Node, Authority) {
    let (mut node, pebble) = acme_node(NINETY_DAYS, |_, _| String::new());
    let window = Arc::new(Mutex::new([58, 60]));
    let advised = window.clone();
    let advisor = StandIn::answering(move |_| {
        let [start, end] = advised.lock().unwrap().map(|days| Timestamp::now() + SignedDuration::from_hours(days * 24));
        let info =
            json!({"suggestedWindow": {"start": start, "end": end}, "explanationURL": "https://example.com/why"});
        ("200 OK\r\nRetry-After: 21600".into(), info.to_string())
    });
    let directory = Arc::new(Mutex::new(pebble.directory()));
    directory.lock().unwrap()["renewalInfo"] = json!(format!("{}/ari", advisor.url));
    let served = directory.clone();
    let front = StandIn::answering(move |_| ("200 OK".into(), served.lock().unwrap().to_string()));
    node.repo.spec("test", &pebble.node_spec_with_directory(&front.url));
    node.repo.app("web", "v1", &format!("route: {HOST}")).push();
    node.start().wait();
    until_true("it has asked", || !advisor.asked().is_empty());
    (node, Authority { pebble, directory, window, advisor, _front: front })
}

fn served(node: &Node, authority: &Authority) -> Vec<u8> {
    Connection::open_tls(node.https(), HOST, &authority.pebble.root).unwrap().certificate
}

#[test]
fn a_window_in_the_past_renews_once_and_an_invalid_one_is_ignored() {
    let (mut node, authority) = advised_node();
    let first = served(&node, &authority);
    let mut openssl = Command::new("openssl");
    let serial = Output::with_input(openssl.args(["x509", "-inform", "der", "-noout", "-serial"]), &first).ok();
    let inquiry = authority.inquiries().remove(0);
    let asked_serial = BASE64_URL_SAFE_NO_PAD.decode(inquiry.split_once('.').unwrap().1).unwrap();
    let asked_serial: String = asked_serial.iter().map(|byte| format!("{byte:02X}")).collect();
    assert!(asked_serial.ends_with(serial.trim().trim_start_matches("serial=")), "{inquiry} {serial}");

    authority.advise(&mut node, [-1, -2]);
    until_true("it is refused", || node.agent_log().contains("window ends before it starts"));
    node.wait();
    assert_eq!(authority.pebble.orders(), 1);

    authority.advise(&mut node, [-2, -1]);
    until_true("it is renewed", || served(&node, &authority) != first);
    until_true("the next renewal is held back", || node.status()["warnings"].to_string().contains("weekly limit"));
    assert_eq!(node.events().matches("CertificateIssued").count(), 2);
    assert_has(node.agent_log(), &["https://example.com/why"]);
}

#[test]
fn a_renewal_names_what_it_replaces_and_goes_on_without_if_that_is_refused() {
    let (mut node, authority) = advised_node();
    let orders = StandIn::answering(|_| {
        let problem = json!({"type": "urn:ietf:params:acme:error:alreadyReplaced", "status": 409});
        ("409 Conflict".into(), problem.to_string())
    });
    authority.directory.lock().unwrap()["newOrder"] = json!(orders.url);
    authority.advise(&mut node, [-2, -1]);
    node.until_app("web", "reason", "RenewalFailed");

    let mut replaced = Vec::new();
    for asked in orders.asked() {
        let signed: Value = serde_json::from_str(&asked.body).unwrap();
        let payload = BASE64_URL_SAFE_NO_PAD.decode(signed["payload"].as_str().unwrap()).unwrap();
        replaced.push(serde_json::from_slice::<Value>(&payload).unwrap()["replaces"].clone());
    }
    assert_eq!(replaced, [json!(authority.inquiries()[0].strip_prefix("/ari/")), Value::Null]);
}
