//! TLS at the gateway.

mod clocks;
mod renewal_info;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::harness::*;

const HOST: &str = "web.example.com";
const NINETY_DAYS: u32 = 90 * 24 * 60 * 60;

fn secure_node() -> Node {
    let mut node = Node::new();
    node.set("RECONCILER_HTTPS", "127.0.0.1:0");
    node
}

/// `acme` are further keys of the node's.
fn acme_node(seconds: u32, acme: impl Fn(&Node, &Pebble) -> String) -> (Node, Pebble) {
    let (mut node, port) = (secure_node(), free_port());
    let pebble = Pebble::start(node.folder(), port, seconds);
    node.repo.spec("test", &format!("kind: Node\nacme: {{{}, {}}}", pebble.settings, acme(&node, &pebble)));
    node.set("RECONCILER_HTTP", loopback(port));
    (node, pebble)
}

fn assert_keys_are_private(node: &Node) {
    let files: Vec<_> = fs::read_dir(node.state.join("certs")).unwrap().map(Result::unwrap).collect();
    assert!(
        files.len() >= 2 && files.iter().all(|file| file.metadata().unwrap().permissions().mode() & 0o777 == 0o600),
        "{files:?}"
    );
}

#[test]
fn internal_certificates_serve_by_name_over_http2_and_plain_http_is_redirected() {
    let mut node = secure_node();
    node.repo.app("web", "v1", "route: [{host: web, tls: internal}, {host: '*.wild', tls: internal}, open]").push();
    node.start().wait();
    let (root, https) = (node.run(&["cert", "root"]).ok(), node.https());
    assert_lacks(&root, "PRIVATE");
    assert_keys_are_private(&node);
    assert_eq!(
        Connection::open_tls(https, "a.wild.localhost", &root).unwrap().into_websocket().exchange("a").unwrap(),
        "v1:a"
    );
    assert!(Connection::open_tls(https, "open.localhost", &root).is_err());

    fs::write(node.folder().join("root.pem"), root).unwrap();
    let url = node.app("web")["urls"][0].as_str().unwrap().to_owned();
    let curl = |flags: &[&str], path| {
        tool(
            node.folder(),
            &[&["curl", "-sS", "--cacert", "root.pem", "-w", " %{http_version}", &format!("{url}{path}")], flags]
                .concat(),
        )
    };
    assert_has(
        curl(&["-H", "cookie: a=1", "-H", "cookie: b=2"], "/request"),
        &[r#""x-forwarded-proto":"https""#, r#""cookie":"a=1; b=2""#, "} 2"],
    );
    assert_eq!(curl(&["-d", "posted"], "/echo"), "posted 2");

    let location =
        |host: &str| Connection::open(node.http(), host).get("/a?b", &[]).header("location").map(str::to_owned);
    assert_eq!(location("web.localhost:8080"), Some(format!("{url}/a?b")));
    assert_eq!(
        (location("web.localhost"), location("open.localhost")),
        (Some("https://web.localhost/a?b".into()), None)
    );
}

#[test]
fn tls_survives_the_agent_and_a_deleted_certificate_comes_back() {
    let mut node = secure_node();
    node.repo.app("web", "v1", "route: {host: web, tls: internal}").push();
    node.start().wait();
    let (root, https) = (node.run(&["cert", "root"]).ok(), node.https());
    let connect = move || Connection::open_tls(https, "web.localhost", &root);
    let (first, load) = (connect().unwrap().certificate, Load::through(connect.clone()));
    node.end_agent(Signal::KILL);
    node.start().deploy("v2");
    assert_eq!(connect().unwrap().certificate, first);
    load.assert_lossless(&node);
    fs::remove_file(node.state.join("certs/web.localhost.pem")).unwrap();
    node.wait();
    assert_ne!(connect().unwrap().certificate, first);
}

#[test]
fn certificate_files_are_picked_up_when_they_change_and_a_bad_pair_never_is() {
    let mut node = secure_node();
    let (cert, key) = self_signed(node.folder(), "own", "web.localhost");
    node.repo
        .app("web", "v1", &format!("route: {{host: web, tls: {{cert: {}, key: {}}}}}", cert.display(), key.display()))
        .push();
    node.set("RECONCILER_RESYNC", "100ms").start().wait();
    let serves = |pem: &str| Connection::open_tls(node.https(), "web.localhost", pem).is_ok();
    let old = fs::read_to_string(&cert).unwrap();
    assert!(serves(&old));

    let (new_cert, new_key) = self_signed(node.folder(), "new", "web.localhost");
    fs::rename(new_cert, &cert).unwrap();
    assert_has(
        &node.until_app("web", "reason", "RenewalFailed")["message"],
        &["the key is not that of the certificate"],
    );
    assert!(serves(&old));
    fs::rename(new_key, &key).unwrap();
    until_true("the new one serves", || serves(&fs::read_to_string(&cert).unwrap()));
    self_signed(node.folder(), "own", "other.localhost");
    until_true("it is refused", || {
        node.status()["certificates"][0]["error"].to_string().contains("not for web.localhost")
    });
}

#[test]
fn tls_on_a_node_with_no_https_listener_says_so() {
    let mut node = Node::new();
    node.repo.app("web", "v1", "route: {host: web, tls: internal}").push();
    assert_has(&node.start().wait_for_failure()["apps"][0], &["CertificateFailed", "--https"]);
}

#[test]
fn acme_issues_by_http_and_six_deploys_and_a_reboot_cause_one_order() {
    let (mut node, pebble) = acme_node(NINETY_DAYS, |_, _| String::new());
    node.repo
        .app("web", "v0", &format!("route: [web, {{host: {HOST}, allow: [127.0.0.1], rate_limit: 100/s}}]"))
        .push();
    node.start().wait();
    (1..=6).for_each(|version| _ = node.deploy(&format!("v{version}")));
    node.cut_power();
    node.start().wait();
    assert_eq!(Connection::open_tls(node.https(), HOST, &pebble.root).unwrap().get("/", &[]).ok(), "v6");
    assert_eq!(pebble.orders(), 1);
    assert_keys_are_private(&node);

    let expires: jiff::Timestamp = node.status()["certificates"][0]["expires"].as_str().unwrap().parse().unwrap();
    assert_eq!(expires.duration_since(jiff::Timestamp::now()).as_hours() / 24, 89);
    assert_eq!(
        node.metric(&format!("certificate_expiry_timestamp_seconds{{host=\"{HOST}\"}}")),
        expires.as_second() as f64
    );
    assert_has(node.run(&["status"]).ok(), &[&format!("certificate: {HOST} (acme) until")]);
    assert_has(node.run(&["plan"]).ok(), &["No changes"]);
    Output::with_input(std::process::Command::new("promtool").args(["check", "metrics"]), node.admin("/metrics").ok())
        .ok();
}

#[test]
fn acme_issues_a_wildcard_by_dns() {
    let (mut node, pebble) = acme_node(NINETY_DAYS, |node, pebble| {
        let set = pebble.command_to_set_record();
        fs::write(
            node.folder().join("dns"),
            format!("echo $ACME_ACTION $ACME_DOMAIN $API >> ~/calls; test $ACME_ACTION = cleanup || {set}"),
        )
        .unwrap();
        format!("dns: {{run: sh ~/dns, secrets: {{API: {}}}}}", node.secret("key"))
    });
    node.repo.app("web", "v1", "route: '*.example.com'").push();
    // Nothing listens where HTTP-01 would be looked for.
    node.set("RECONCILER_HTTP", "127.0.0.1:0").start().wait();
    assert_eq!(Connection::open_tls(node.https(), HOST, &pebble.root).unwrap().get("/", &[]).ok(), "v1");
    assert_eq!(
        fs::read_to_string(node.folder().join("calls")).unwrap(),
        "present example.com key\ncleanup example.com key\n"
    );
}

#[test]
fn a_certificate_is_renewed_under_load_and_the_new_one_is_served() {
    let (mut node, pebble) = acme_node(30, |_, _| String::new());
    node.repo.app("web", "v1", &format!("route: {HOST}")).push();
    node.start().wait();
    let (https, root, pids) = (node.https(), pebble.root.clone(), (node.gateway_pid(), node.pid("web")));
    let connect = move || Connection::open_tls(https, HOST, &root);
    let (first, load) = (connect().unwrap().certificate, Load::through(connect.clone()));
    until_true("it is renewed", || connect().unwrap().certificate != first);
    load.assert_lossless(&node);
    assert_eq!(((node.gateway_pid(), node.pid("web")), pebble.orders()), (pids, 2));
}

#[test]
fn a_failed_order_shows_the_authoritys_reason_and_is_not_repeated_by_a_restart() {
    let (mut node, pebble) = acme_node(NINETY_DAYS, |_, _| String::new());
    let reachable = node.env.pop().unwrap();
    node.repo
        .app("web", "v1", &format!("route: {HOST}"))
        .app("wild", "v1", "route: '*.example.org'")
        .app("well", "v1", "")
        .push();
    assert_has(
        &node.start().until_app("web", "reason", "CertificateFailed")["message"],
        &["could not verify", "connection refused", "next try at"],
    );
    assert_has(&node.until_app("wild", "reason", "CertificateFailed")["message"], &["acme.dns"]);
    assert_eq!(node.metric(&format!("certificate_error{{host=\"{HOST}\"}}")), 1.0);
    assert_eq!([node.text(HOST, "/"), node.text("well", "/")], ["v1", "v1"]);

    node.end_agent(Signal::KILL);
    node.set(&reachable.0, reachable.1).start().until_app("web", "reason", "CertificateFailed");
    assert_eq!(pebble.orders(), 1);
    node.run(&["retry", "web", "--wait"]).ok();
    assert!(Connection::open_tls(node.https(), HOST, &pebble.root).is_ok());
}

#[test]
fn a_rate_limit_is_shown_and_its_retry_after_is_kept_even_against_retry() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, posts) = (format!("http://{}", listener.local_addr().unwrap()), Arc::new(AtomicU32::new(0)));
    let (directory, counted) =
        (serde_json::json!({"newNonce": url, "newAccount": url, "newOrder": url}).to_string(), posts.clone());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut request = BufReader::new(stream.try_clone().unwrap());
            let is_post = request.fill_buf().unwrap().starts_with(b"POST");
            counted.fetch_add(is_post.into(), Ordering::Relaxed);
            let limited = r#"{"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too many this week"}"#;
            let (status, body) = if is_post { (429, limited) } else { (200, &*directory) };
            let _ = write!(
                stream,
                "HTTP/1.1 {status} X\r\nReplay-Nonce: n\r\nRetry-After: 86400\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            );
            let _ = std::io::copy(&mut request, &mut std::io::sink());
        }
    });
    let mut node = secure_node();
    node.repo
        .spec("test", &format!("kind: Node\nacme: {{directory: '{url}'}}"))
        .app("web", "v1", &format!("route: {HOST}"))
        .push();
    let message = node.start().until_app("web", "reason", "CertificateFailed")["message"].as_str().unwrap().to_owned();
    assert_has(&message, &["too many this week"]);
    let next: jiff::Timestamp = message.rsplit(' ').next().unwrap().trim_end_matches(')').parse().unwrap();
    assert_eq!(next.duration_since(jiff::Timestamp::now()).as_hours(), 23);
    node.run(&["retry", "web"]).fails(1);
    node.wait_for_failure();
    assert_eq!(posts.load(Ordering::Relaxed), 1);
}

#[test]
fn an_order_that_is_given_up_removes_its_record() {
    let (mut node, _pebble) = acme_node(NINETY_DAYS, |_, _| {
        "dns: {run: 'touch ~/$ACME_ACTION; test $ACME_ACTION = cleanup || sleep 771'}".into()
    });
    node.repo.app("web", "v1", &format!("route: {HOST}")).push();
    node.start();
    until_true("the record is set", || node.folder().join("present").exists());
    node.repo.app("web", "v1", "").push();
    until_true("it is removed", || node.folder().join("cleanup").exists() && node.pids_of("sleep 771").is_empty());
}
