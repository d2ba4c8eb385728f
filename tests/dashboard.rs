//! The dashboard in a real browser. What each scenario clicks and expects is in `browser/scenarios.js`.

mod github_ids;

use std::fs;
use std::process::Command;
use std::sync::Mutex;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::harness::*;

fn browse(node: &Node, scenario: &str, url: &str) {
    let mut command = Command::new("node");
    command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/browser/scenarios.js")).args([scenario, url]);
    command.env("NODE_PATH", concat!(env!("CARGO_MANIFEST_DIR"), "/target/browser/node_modules"));
    Output::of(command.env("HOME", node.folder()).env("SHARED", node.shared("web", "")).current_dir(node.folder()))
        .ok();
}

fn link(node: &Node) -> String {
    node.run(&["dashboard"]).ok().lines().last().unwrap().to_owned()
}

#[test]
fn a_browser_logs_in_watches_a_build_live_and_rolls_back() {
    let node = Node::with(|repo| repo.app("web", "v1", "").spec("test", "kind: Node\ndashboard: {host: dash}"));
    let wait_for = |file| format!("until test -e $RECONCILER_SHARED/{file}; do sleep 0.05; done");
    node.repo.write(
        "web/build",
        format!("echo '<img src=x> first'; {}; echo second; {}", wait_for("next"), wait_for("finish")),
    );
    node.repo.app("web", "v2", "build: sh build\nenv: {LEVEL: debug}").git(&["add", "-A"]);
    node.repo.git(&["commit", "-m", "<script>alert(1)</script>"]);
    node.repo.git(&["push", "origin", "main"]);
    node.until_app("web", "state", "building");
    browse(&node, "deploy", &link(&node));
    assert_eq!((node.text("web", "/"), &node.app("web")["reason"]), ("v1".into(), &json!("RolledBackByHand")));
}

#[test]
fn the_keyboard_alone_cancels_restarts_stops_and_syncs() {
    let node = Node::with_app("");
    node.repo.app("web", "v2", "build: sleep 1000").push();
    node.until_app("web", "state", "building");
    browse(&node, "keyboard", &link(&node));
    assert_has(node.events(), &["Cancelled", "replacing its instances", "StoppedByHand"]);
}

/// GitHub's web flow as its documentation gives it. Ann is logged in there first, and then Eve.
fn github(callback: String) -> StandIn {
    let grants = Mutex::new(Vec::new());
    StandIn::answering(move |asked| {
        let (mut grants, ok) =
            (grants.lock().unwrap(), |body: serde_json::Value| ("200 OK".to_owned(), body.to_string()));
        match (&*asked.method, asked.target.split('?').next().unwrap()) {
            ("GET", "/login/oauth/authorize")
                if asked.parameter("client_id") == "the-id" && asked.parameter("code_challenge_method") == "S256" =>
            {
                let user = if grants.is_empty() { "Ann" } else { "Eve" };
                grants.push((format!("code-of-{user}"), asked.parameter("code_challenge")));
                (
                    format!("302 Found\r\nLocation: {callback}?code=code-of-{user}&state={}", asked.parameter("state")),
                    String::new(),
                )
            }
            ("POST", "/login/oauth/access_token") if asked.headers["accept"] == "application/json" => {
                let grant = (
                    asked.parameter("code"),
                    BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(asked.parameter("code_verifier"))),
                );
                let is_valid = grants.contains(&grant) && asked.parameter("client_secret") == "the secret";
                ok(if is_valid {
                    json!({"access_token": grant.0.replace("code", "token"), "token_type": "bearer"})
                } else {
                    json!({"error": "bad_verification_code"})
                })
            }
            ("GET", "/api/v3/user") if asked.headers.contains_key("user-agent") => {
                ok(json!({"login": asked.headers["authorization"].strip_prefix("Bearer token-of-")}))
            }
            _ => ("404 Not Found".into(), String::new()),
        }
    })
}

#[test]
fn github_logs_in_the_listed_users_for_as_long_as_they_are_listed() {
    let node = Node::with_app("");
    let url = format!("http://dash.localhost:{}/", node.http().port());
    let (github, secret) = (github(url.clone()), node.secret("the secret"));
    let allow = |user: &str| {
        let settings = format!("client_id: the-id, client_secret: {secret}, users: [{user}], url: '{}'", github.url);
        node.repo.spec("test", &format!("kind: Node\ndashboard: {{host: dash, github: {{{settings}}}}}")).push();
        node.wait();
    };
    allow("ann");
    browse(&node, "github", &url);
    let stolen = br#"{"code": "code-of-Ann", "verifier": "another"}"#;
    assert_eq!(
        node.connect("dash")
            .request("POST", "/login/github/finish", &["Content-Type: application/json"], stolen)
            .unwrap()
            .status,
        401
    );

    let session = format!("Authorization: Bearer {}", fs::read_to_string(node.folder().join("session")).unwrap());
    assert_eq!(node.connect("dash").get("/v1/status", &[&session]).status, 200);
    allow("bob");
    assert_eq!(node.connect("dash").get("/v1/status", &[&session]).status, 401);
    ["the secret", "token-of-"].iter().for_each(|private| assert_lacks(node.disclosures(), private));
}
