//! A probe asks as the route's clients do.

use crate::harness::*;

/// Pushes an app that answers `/up` with the status that `rule`, in JavaScript, gives.
fn push(node: &Node, rule: &str, more: &str) {
    let server = format!(
        "require('http').createServer(({{headers: h}}, r) => {{ r.writeHead({rule}, {{location: `https://${{h.host}}/up`}}); r.end() }})
            .listen(process.env.PORT, process.env.HOST)"
    );
    node.repo.app("web", "v1", more).write("web/server.js", server).push();
}

fn start(rule: &str, more: &str) -> Node {
    let mut node = Node::new();
    push(&node, rule, more);
    node.set("RECONCILER_HTTPS", "127.0.0.1:0").start().wait();
    node
}

const SECURE: &str = "route: {host: web, tls: internal}\nhealth: {http: /up, start_timeout: 3s}";

fn redirects_or(status: u16) -> String {
    format!("h['x-forwarded-proto'] == 'https' ? {status} : 301")
}

#[test]
fn a_broken_release_does_not_pass_by_redirecting_to_https() {
    let node = start(&redirects_or(200), SECURE);
    assert_eq!(node.warnings(), "");
    push(&node, &redirects_or(500), SECURE);
    assert_has(&node.wait_for_failure()["apps"][0]["message"], &["GET /up answered 500"]);
}

#[test]
fn an_app_that_still_redirects_passes_with_a_warning_and_one_that_expects_the_redirect_with_none() {
    let node = start("301", SECURE);
    assert_has(node.warnings(), &["passes by a redirect to https", "`health.headers`"]);
    push(&node, &redirects_or(200), "route: {host: web, tls: internal}\nhealth: {http: /up, status: 301}");
    node.wait();
    assert_eq!(node.warnings(), "");
}

#[test]
fn a_probe_has_a_real_host_the_routes_headers_and_its_own() {
    let routes = "route: [{host: old, redirect: 'https://example.com'}, {host: '*.web', request_headers: {X-Site: a}}]";
    let health = "health: {http: /up, headers: {X-Probe: b, Accept: ''}}";
    let asked = "[h.host, h['x-forwarded-proto'], h['x-site'], h['x-probe'], h.accept].join()";
    let node = start(&format!("{asked} == 'www.web.localhost,http,a,b,' ? 200 : 500"), &format!("{routes}\n{health}"));
    assert_eq!(node.app("web")["instances"][0]["healthy"], true);
}

#[test]
fn a_deployment_of_an_earlier_version_that_passed_by_its_redirect_keeps_running_with_a_warning() {
    let mut node = start(
        &format!("require('fs').existsSync(process.env.RECONCILER_SHARED + '/x') ? ({}) : 200", redirects_or(404)),
        SECURE,
    );
    node.cut_power();
    node.touch("web", "x");
    let database = rusqlite::Connection::open(node.state.join("state.db")).unwrap();
    database.execute(r#"UPDATE apps SET record = replace(record, ',"probed_as_client":true', '')"#, []).unwrap();
    drop(database);
    node.start().wait();
    assert_has(node.warnings(), &["passes only in plain http", "404"]);
}
