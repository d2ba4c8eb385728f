//! No mistake, failure or rollback makes public what was guarded.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::harness::*;

fn hash(password: &str) -> String {
    bcrypt::hash(password, 4).unwrap()
}

fn status(node: &Node, path: &str, login: &str) -> u16 {
    let header = format!("Authorization: Basic {}", BASE64_STANDARD.encode(login));
    node.connect("web").get(path, &[&header]).status
}

/// Returns the status once the commit has failed or is refused, and the gateway has the table that follows from it.
fn push_that_fails(node: &Node) -> serde_json::Value {
    node.repo.push();
    let status = node.wait_for_failure();
    until_true("the gateway has the table", || node.status()["gateway"]["current"] == true);
    status
}

#[test]
fn a_guard_whose_last_entry_is_commented_out_is_refused_and_an_explicit_null_removes_it() {
    let user = format!("ann: '{}'", hash("pw"));
    for (key, entry, refusal) in [("basic_auth", user.as_str(), 401), ("allow", "- 192.0.2.1", 403)] {
        let route = |value: &str| format!("route:\n  host: web\n  {key}:{value}");
        let node = Node::with_app(&route(&format!("\n    {entry}")));
        node.repo.app("web", "v1", &route(&format!("\n    # {entry}")));
        assert_has(node.run(&["plan"]).fails(1), &["had entries and is now empty", "specs/web.yaml:6:3"]);
        assert_has(&push_that_fails(&node)["errors"][0]["message"], &[&format!("write `{key}: null`")]);
        assert_eq!(status(&node, "/", ""), refusal);

        node.repo.app("web", "v1", &route(" null")).push();
        node.wait();
        assert_eq!((status(&node, "/", ""), node.warnings().as_str()), (200, ""));
    }
}

#[test]
fn an_emptied_nodes_key_and_an_override_that_empties_a_guard_are_refused() {
    let guarded = "route: {host: web, allow: 192.0.2.1}";
    let node = Node::with(|repo| repo.app("web", "v1", guarded).spec("far", "run: sleep 745\nnodes: {names: [other]}"));
    node.repo.spec("far", "run: sleep 745\nnodes:\n  # names: [other]");
    assert_has(&push_that_fails(&node)["errors"][0]["message"], &["`nodes` had entries", "every node"]);
    assert!(node.app("far").is_null());

    let emptied = format!("{guarded}\noverrides:\n  - nodes: {{names: [test]}}\n    route:\n      allow:");
    node.repo.remove("specs/far.yaml").app("web", "v1", &emptied);
    assert_has(&push_that_fails(&node)["errors"][0]["message"], &["`allow` had entries"]);
}

#[test]
fn a_guard_that_never_had_entries_and_a_range_with_host_bits_are_warned_of() {
    let node = Node::with_app("route:\n  host: web\n  basic_auth:\n  allow: [192.168.1.5/2, 127.0.0.0/8, 10.0.0.1]");
    let expected = ["specs/web.yaml:6:3: `basic_auth` is empty", "`192.168.1.5/2` stands for all of 192.0.0.0/2"];
    assert_has(node.warnings(), &expected);
    assert_eq!(node.warnings().lines().count(), 2);
    assert_has(&node.json(&["validate"])["warnings"], &expected);
    node.deploy("v2");
}

#[test]
fn a_new_password_holds_through_a_failed_build_a_rollback_and_a_restart_and_a_new_user_waits() {
    let mut node = Node::with_app("");
    let route = |users: String| format!("route: {{host: web, basic_auth: {{{users}}}}}");
    node.repo.app("web", "v2", &route(format!("ann: '{}'", hash("old")))).push();
    node.wait();
    let changed = route(format!("ann: '{}', bob: '{}'", hash("new"), hash("pw")));
    node.repo.app("web", "v3", &format!("{changed}\nbuild: exit 1"));
    push_that_fails(&node);
    let logins = |node: &Node| ["ann:old", "ann:new", "bob:pw", ""].map(|login| status(node, "/", login));
    assert_eq!(logins(&node), [401, 200, 401, 401]);
    assert_has(node.warnings(), &["what widens it waits"]);

    node.repo.app("web", "v4", "build: exit 1");
    push_that_fails(&node);
    node.run(&["rollback", "web", "--wait"]).ok();
    node.cut_power();
    node.start().wait();
    assert_eq!(logins(&node), [401, 200, 401, 401]);

    node.repo.app("web", "v5", &changed).push();
    node.wait();
    assert_eq!((logins(&node), node.warnings().as_str()), ([401, 200, 200, 401], ""));
}

#[test]
fn a_guard_that_moves_holds_in_both_places_and_the_old_code_gets_the_paths_that_it_knows() {
    let routes = |path: &str| {
        format!(
            "route: [{{host: web, path: /app, strip_path: true}}, {{host: web, path: {path}, basic_auth: {{ann: '{}'}}}}]",
            hash("pw")
        )
    };
    let node = Node::with_app(&routes("/app/admin"));
    node.repo.app("web", "v2", &format!("{}\nbuild: exit 1", routes("/app/staff")));
    push_that_fails(&node);
    let statuses = ["/app/admin/x", "/app/staff/x", "/app/STAFF/x", "/app/x"].map(|path| status(&node, path, ""));
    assert_eq!(statuses, [401, 401, 404, 200]);
    let login = format!("Authorization: Basic {}", BASE64_STANDARD.encode("ann:pw"));
    assert_eq!(node.connect("web").get("/app/staff/request", &[&login]).json()["url"], "/staff/request");
}

#[test]
fn a_guard_does_not_wait_for_an_earlier_wave() {
    let rollout = "rollout: {waves: [{names: [canary]}]}";
    let node = Node::with_app(rollout);
    node.repo.app("web", "v2", &format!("{rollout}\nroute: {{host: web, allow: 192.0.2.1}}")).push();
    node.until_app("web", "reason", "WaitingForWave");
    until_true("strangers are refused", || status(&node, "/", "") == 403);
}
