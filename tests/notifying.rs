//! `notify`.

mod failing;

use std::fs;
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::Value;

use crate::harness::*;

fn notifying(node: &mut Node, receivers: &str, app: &str) {
    node.repo.app("web", "v1", app).spec("test", &format!("kind: Node\nnotify: [{receivers}]")).push();
    node.start().wait();
}

fn kinds(receiver: &StandIn) -> Vec<String> {
    let bodies = receiver.asked().into_iter().map(|asked| serde_json::from_str::<Value>(&asked.body).unwrap());
    bodies
        .flat_map(|body| body["notices"].as_array().unwrap().clone())
        .map(|notice| notice["kind"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn each_kind_of_receiver_gets_its_own_form_and_text_stays_text() {
    let (mut node, server) = (Node::new(), StandIn::accepting());
    let (url, slack) =
        (server.url.replace("://", "://ann:se%40me@"), node.secret(format!("{}/T0-private\n", server.url)));
    node.fake("termux-notification", r#"printf '%s\n' "$@" >>~/notified"#);
    notifying(
        &mut node,
        &format!("{{ntfy: '{url}/topic'}}, {{slack: {slack}}}, {{webhook: '{}/hook'}}, {{termux: true}}", server.url),
        "",
    );
    let ntfy = server.until_told("/topic", "deployment 1 serves");
    assert_eq!(
        [&*ntfy.method, &ntfy.headers["x-title"], &ntfy.headers["authorization"]],
        ["POST", "test: web is deployed", "Basic YW5uOnNlQG1l"]
    );
    server.until_told("/hook", r#""kind":"deploy""#);

    node.repo.app("web", "v1", "build: echo '<!channel> $(touch ~/ran)'; false").push();
    assert_eq!(server.until_told("/topic", "<!channel>").headers["x-priority"], "high");
    server.until_told("/T0-private", "&lt;!channel&gt;");
    until_true("Termux is told", || {
        fs::read_to_string(node.folder().join("notified")).unwrap_or_default().contains("\n<!channel> $(touch ~/ran)")
    });
    assert!(!node.folder().join("ran").exists());
    assert_lacks(node.disclosures(), "T0-private");
}

#[test]
fn a_trouble_is_told_once_however_often_it_is_retried_and_so_is_its_end() {
    let (mut node, server) = (Node::new(), StandIn::accepting());
    let app = "run: test ! -e $RECONCILER_SHARED/broken && exec node server.js";
    notifying(&mut node, &format!("{{webhook: '{}'}}", server.url), app);
    node.repo.version("web", "exits").push();
    for _ in 0..3 {
        node.wait_for_failure();
        node.run(&["retry", "web"]).ok();
    }
    node.run(&["suspend", "web", "--wait"]).ok();
    node.run(&["resume", "web"]).ok();
    node.repo.app("web", "exits", &format!("{app}\nenv: {{ANOTHER: try}}")).push();
    node.wait_for_failure();
    node.deploy("v2");
    node.run(&["rollback", "web", "--wait"]).ok();

    node.touch("web", "broken");
    signal(node.pid("web"), Signal::KILL);
    node.until_app("web", "reason", "CrashLoop");
    fs::remove_file(node.shared("web", "broken")).unwrap();
    node.run(&["restart", "web", "--wait"]).ok();

    node.repo.write("specs/bad.yaml", "nmae: x").push();
    node.wait_for_failure();
    node.repo.remove("specs/bad.yaml").push();
    server.until_told("/", "the newest commit is applied");
    assert_eq!(
        kinds(&server),
        ["deploy", "failure", "failure", "recovery", "rollback", "crash_loop", "recovery", "failure", "recovery"]
    );
}

#[test]
fn certificate_trouble_and_its_end_are_told() {
    let (mut node, server) = (Node::new(), StandIn::accepting());
    notifying(node.set("RECONCILER_HTTPS", "127.0.0.1:0"), &format!("{{webhook: '{}'}}", server.url), "");
    node.repo.app("web", "v1", "route: {host: web, tls: {cert: /no/cert, key: /no/key}}").push();
    assert_has(server.until_told("/", r#""kind":"certificate""#).body, &["web.localhost", "/no/"]);
    node.repo.app("web", "v1", "route: {host: web, tls: internal}").push();
    server.until_told("/", "it has been issued");
}

#[test]
fn a_dead_receiver_affects_neither_deploys_nor_the_others_and_a_failed_message_is_sent_again() {
    static FAILED_ONCE: AtomicBool = AtomicBool::new(false);
    let shaky = StandIn::answering(|_| {
        (if FAILED_ONCE.swap(true, Ordering::Relaxed) { "200 OK" } else { "500 Oops" }.into(), String::new())
    });
    let (mut node, silent) = (Node::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let dead = format!(
        "{{ntfy: 'http://{}/a'}}, {{slack: 'http://127.0.0.1:{}/private-path'}}, {{termux: true}}",
        silent.local_addr().unwrap(),
        free_port()
    );
    notifying(&mut node, &format!("{dead}, {{webhook: '{}'}}", shaky.url), "");
    shaky.until_told("/", "deployment 1");
    node.deploy("v2");
    shaky.until_told("/", "deployment 2");
    assert_eq!((kinds(&shaky).len(), node.status()["errors"].to_string()), (3, "[]".into()));
    assert!(node.metric("notifications_total{result=\"failure\"}") >= 2.0);
    assert_lacks(node.agent_log(), "private-path");
}
