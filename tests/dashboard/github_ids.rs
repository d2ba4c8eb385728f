//! A GitHub name that changes hands.

use std::fs;

use serde_json::json;

use crate::harness::*;

/// The code of a login is the id of the account that is called Ann just then.
fn github() -> StandIn {
    StandIn::answering(|asked| {
        let body = match asked.headers.get("authorization").and_then(|header| header.strip_prefix("Bearer ")) {
            Some(id) => json!({"login": "Ann", "id": id.parse::<u64>().unwrap()}),
            None => json!({"access_token": asked.parameter("code")}),
        };
        ("200 OK".into(), body.to_string())
    })
}

fn log_in(node: &Node, id: u64) -> Response {
    let grant = json!({"code": id.to_string(), "verifier": "v"}).to_string();
    node.ask_admin("POST", "/login/github/finish", &["Content-Type: application/json"], &grant)
}

fn is_admitted(node: &Node, login: &Response) -> bool {
    let session = format!("Authorization: Bearer {}", login.json()["token"].as_str().unwrap());
    node.ask_admin("GET", "/v1/status", &[&session], "").status == 200
}

#[test]
fn a_names_new_owner_is_refused_until_the_operator_forgets_the_old_one() {
    let mut node = Node::new();
    let github = github();
    let settings = format!("client_id: a, client_secret: {}, users: [ann], url: '{}'", node.secret("b"), github.url);
    node.repo.spec("test", &format!("kind: Node\ndashboard: {{host: dash, github: {{{settings}}}}}")).push();
    node.start().wait();
    let first_owner = log_in(&node, 1);
    node.cut_power();
    node.start().wait();

    let refusal = log_in(&node, 2);
    assert_eq!(refusal.status, 403);
    assert_has(refusal.text(), &["another GitHub account", "reconciler dashboard --forget ann"]);
    assert!(is_admitted(&node, &first_owner));
    assert!(is_admitted(&node, &log_in(&node, 1)));

    assert_has(node.run(&["dashboard", "--forget", "bob"]).fails(1), &["no GitHub account is tied"]);
    node.run(&["dashboard", "--forget", "Ann"]).ok();
    assert!(!is_admitted(&node, &first_owner));
    let new_owner = log_in(&node, 2);
    assert!(is_admitted(&node, &new_owner));
    assert_eq!(log_in(&node, 1).status, 403);

    fs::write(node.state.join("github-users.json"), "{").unwrap();
    assert_eq!(log_in(&node, 3).status, 500);
    assert!(!is_admitted(&node, &new_owner));
    assert_has(node.agent_log(), &["github-users.json is damaged"]);
}
