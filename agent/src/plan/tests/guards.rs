//! Which guards are in force while the deployment that serves is not the one that git asks for.

use std::time::Duration;

use super::node::Node;
use crate::plan::Request;

const OLD_HASH: &str = "$2b$04$oooooooooooooooooooooooooooooooooooooooooooooooooooo.";
const NEW_HASH: &str = "$2b$04$nnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnn.";

fn push(node: &mut Node, route: &str, source: &str) {
    let route = route.replace("OLD", &format!("'{OLD_HASH}'")).replace("NEW", &format!("'{NEW_HASH}'"));
    node.push(&[(&format!("{{name: a, run: serve, build: make, route: {route}}}"), source)]);
    node.run_for(Duration::from_secs(60));
}

/// Each site, with the users that may log in, and which of three addresses it lets in.
fn guards(node: &Node) -> Vec<String> {
    let mut lines = Vec::new();
    for site in &node.routing.sites {
        let mut line = format!("{}{}", site.host.trim_end_matches(".localhost"), site.path);
        for (user, hash) in &site.rules.basic_auth {
            line += &format!(" {user}={}", if hash == OLD_HASH { "OLD" } else { "NEW" });
        }
        if !site.rules.allow.is_empty() {
            let mut addresses = vec!["10.0.0.1", "10.1.0.1", "127.0.0.1"];
            addresses.retain(|address| site.rules.allow.iter().any(|range| range.contains(address.parse().unwrap())));
            line += &format!(" [{}]", addresses.join(" "));
        }
        line.extend(site.rules.rate_limit.iter().map(|limit| format!(" {} per {:.0?}", limit.burst, limit.interval)));
        lines.push(line);
    }
    lines.sort();
    lines
}

#[test]
fn a_commit_that_does_not_build_narrows_access_and_never_widens_it() {
    let cases: [(&str, &str, &[&str]); 20] = [
        ("{host: a, rate_limit: 9/s}", "{host: a, rate_limit: 20/h}", &["a 9 per 180s"]),
        ("{host: a, path: /x}", "{host: a, path: /y, allow: 127.0.0.1}", &["a/x [127.0.0.1]"]),
        ("a", "{host: b, path: /y, allow: 127.0.0.1}", &["a [127.0.0.1]", "a/y [127.0.0.1]"]),
        ("a", "{host: a, allow: 10.0.0.0/8}", &["a [10.0.0.1 10.1.0.1]"]),
        ("{host: a, allow: 10.0.0.0/8}", "a", &["a [10.0.0.1 10.1.0.1]"]),
        ("{host: a, allow: 10.0.0.0/8}", "{host: a, allow: [10.1.0.0/16, 127.0.0.1]}", &["a [10.1.0.1]"]),
        ("{host: a, allow: 10.0.0.0/8}", "{host: a, allow: 127.0.0.1}", &["a []"]),
        ("{host: a, basic_auth: {ann: OLD, bob: OLD}}", "{host: a, basic_auth: {ann: NEW, cy: NEW}}", &["a ann=NEW"]),
        ("{host: a, basic_auth: {ann: OLD}}", "{host: a, basic_auth: {bob: NEW}}", &["a :=NEW"]),
        ("{host: a, rate_limit: 9/s}", "{host: a, rate_limit: 3/s}", &["a 3 per 333ms"]),
        ("{host: a, rate_limit: 3/s}", "{host: a, rate_limit: 9/s}", &["a 3 per 333ms"]),
        (
            "[a, {host: a, path: /x, basic_auth: {ann: OLD}}]",
            "[a, {host: a, path: /y, basic_auth: {ann: OLD}}]",
            &["a", "a/x ann=OLD", "a/y ann=OLD"],
        ),
        ("a", "[{host: a, basic_auth: {ann: OLD}}, {host: a, path: /open}]", &["a ann=OLD", "a/open"]),
        (
            "[{host: a, allow: 127.0.0.1}, {host: a, path: /open}]",
            "{host: a, allow: 127.0.0.1}",
            &["a [127.0.0.1]", "a/open [127.0.0.1]"],
        ),
        ("'*.a'", "['*.a', {host: x.a.localhost, allow: 127.0.0.1}]", &["*.a", "x.a [127.0.0.1]"]),
        ("a", "{host: b, basic_auth: {ann: OLD}}", &["a ann=OLD"]),
        ("a", "b", &["a"]),
        ("[a, b]", "b", &["a []", "b"]),
        ("a", "{host: a, path: /open}", &["a []", "a/open"]),
        ("{listen: '0.0.0.0:81'}", "{listen: '127.0.0.1:81'}", &["0.0.0.0:81 [127.0.0.1]"]),
    ];
    for (before, after, expected) in cases {
        let mut node = Node::default();
        push(&mut node, before, "v1");
        push(&mut node, after, "broken");
        assert_eq!(guards(&node), expected, "from {before} to {after}");

        let mut fresh = Node::default();
        push(&mut fresh, after, "v2");
        push(&mut node, after, "v2");
        assert_eq!(guards(&node), guards(&fresh), "once {after} is deployed");
    }
}

#[test]
fn neither_a_hold_nor_a_later_commit_that_does_not_serve_undoes_a_guard() {
    let mut node = Node::default();
    push(&mut node, "a", "v1");
    push(&mut node, "{host: a, basic_auth: {ann: OLD}}", "v2");
    node.ask("a", Request::Suspend).unwrap();
    push(&mut node, "{host: a, basic_auth: {ann: NEW}}", "v3");
    assert_eq!(guards(&node), ["a ann=NEW"]);

    node.ask("a", Request::Resume).unwrap();
    push(&mut node, "a", "broken");
    node.ask("a", Request::Rollback(1)).unwrap();
    node.run_for(Duration::from_secs(60));
    assert_eq!(node.source_of(&node.instances("a")[0]), "v1");
    assert_eq!(guards(&node), ["a ann=NEW"]);

    push(&mut node, "a", "v4");
    assert_eq!(guards(&node), ["a"]);
}

#[test]
fn a_guard_leaves_another_apps_paths_alone_and_follows_a_route_that_changes_hands() {
    let app = |name: &str, route: &str| format!("{{name: {name}, run: serve, build: make, route: {route}}}");
    let mut node = Node::default();
    node.push(&[(&app("a", "[x, y]"), "v1"), (&app("b", "{host: x, path: /b}"), "v1")]);
    node.run_for(Duration::from_secs(60));
    let a = app("a", "{host: x, allow: 127.0.0.1}");
    let b = app("b", "[{host: x, path: /b}, {host: y, allow: 10.0.0.1}]");
    node.push(&[(&a, "broken"), (&b, "broken")]);
    node.run_for(Duration::from_secs(60));
    assert_eq!(guards(&node), ["x [127.0.0.1]", "x/b", "y [10.0.0.1]"]);
}

#[test]
fn a_path_that_an_app_gives_up_falls_under_the_guard_of_the_app_that_covers_it() {
    let app = |name: &str, route: &str| format!("{{name: {name}, run: serve, build: make, route: {route}}}");
    let guarded = app("a", "{host: x, allow: 127.0.0.1}");
    let mut node = Node::default();
    node.push(&[(&guarded, "v1"), (&app("b", "[y, {host: x, path: /b}]"), "v1")]);
    node.run_for(Duration::from_secs(60));
    node.push(&[(&guarded, "v1"), (&app("b", "y"), "broken")]);
    node.run_for(Duration::from_secs(60));
    assert_eq!(guards(&node), ["x [127.0.0.1]", "x/b [127.0.0.1]", "y"]);
}
