//! Files that the gateway serves itself.

mod withholding;

use std::os::unix::fs::symlink;

use crate::harness::*;

fn site(options: &str) -> Node {
    Node::with(|repo| {
        repo.write("site/dist/index.html", "home")
            .write("site/dist/docs/index.html", "docs")
            .write("site/dist/about.html", "about");
        repo.write("site/dist/digits é.txt", "0123456789")
            .write("site/dist/app.js", "js")
            .write("site/dist/404.html", "lost");
        repo.write("site/dist/.env", "private")
            .write("site/dist/.hidden/a.txt", "private")
            .write("site/source.txt", "private");
        repo.write("site/dist/.well-known/security.txt", "contact").write("site/dist/empty/note", "");
        for (link, target) in
            [("up.txt", "../source.txt"), ("etc", "/etc"), ("env.txt", ".env"), ("alias.js", "app.js")]
        {
            symlink(target, repo.work.join("site/dist").join(link)).unwrap();
        }
        let routes = "route: [site, {host: mounted, path: /help}]";
        repo.spec(
            "site",
            &format!("source: {{path: site}}\nbuild: mkfifo dist/pipe\nstatic: {{dir: dist, {options}}}\n{routes}"),
        )
    })
}

#[test]
fn files_indexes_and_types_are_served_with_no_process() {
    let node = site("");
    for (path, body) in [
        ("/", "home"),
        ("/docs/", "docs"),
        ("/about", "about"),
        ("/alias.js?v=1", "js"),
        ("/.well-known/security.txt", "contact"),
    ] {
        assert_eq!(node.text("site", path), body, "{path}");
    }
    assert_eq!(node.get("site", "/").header("content-type"), Some("text/html; charset=utf-8"));
    assert_has(node.get("site", "/app.js").header("content-type").unwrap(), &["javascript"]);
    assert_eq!(node.get("site", "//docs?a=b").header("location"), Some("/docs/?a=b"));
    assert_eq!(
        (node.get("mounted", "/help").header("location"), node.text("mounted", "/help/docs/")),
        (Some("/help/"), "docs".into())
    );
    assert_eq!([node.get("site", "/missing").status, node.get("site", "/empty/").status], [404, 404]);

    let mut connection = node.connect("site");
    assert_eq!(connection.request("HEAD", "/", &[], b"").unwrap().header("content-length"), Some("4"));
    assert_eq!(connection.request("POST", "/", &[], b"").unwrap().status, 405);
    assert_eq!(node.processes().len(), 2, "the agent and the gateway");
}

#[test]
fn etags_and_ranges_work() {
    let node = site("");
    let get = |headers: &[&str]| node.connect("site").request("GET", "/digits%20%C3%A9.txt", headers, b"").unwrap();
    let etag = get(&[]).header("etag").unwrap().to_owned();
    assert_eq!(get(&[&format!("If-None-Match: \"other\", W/{etag}")]).status, 304);

    let part = get(&["Range: bytes=2-4", &format!("If-Range: {etag}")]);
    assert_eq!((part.status, part.text(), part.header("content-range")), (206, "234".into(), Some("bytes 2-4/10")));
    assert_eq!(get(&["Range: bytes=-2"]).text(), "89");
    assert_eq!(get(&["Range: bytes=2-4", "If-Range: \"stale\""]).ok(), "0123456789");
    let beyond = get(&["Range: bytes=10-"]);
    assert_eq!((beyond.status, beyond.header("content-range")), (416, Some("bytes */10")));

    node.repo.write("site/dist/digits é.txt", "9876543210").push();
    node.wait();
    assert_eq!(get(&[&format!("If-None-Match: {etag}")]).ok(), "9876543210");
}

#[test]
fn nothing_hidden_or_outside_the_root_is_served() {
    let node = site("not_found: 404.html");
    for path in [
        "/.env",
        "/%2eenv",
        "/.hidden/a.txt",
        "/env.txt",
        "/up.txt",
        "/etc/passwd",
        "/../source.txt",
        "/%2e%2e/source.txt",
        "/..%2fsource.txt",
        "/docs/../../source.txt",
        "/.well-known/../.env",
        "//etc/passwd",
        "/app.js%00",
        "/pipe",
    ] {
        let response = node.get("site", path);
        assert_eq!((response.status, response.text()), (404, "lost".into()), "{path}");
    }
}

#[test]
fn a_single_page_app_gets_its_page_for_routes_but_not_for_assets() {
    let node = site("spa: true");
    assert_eq!([node.text("site", "/users/7"), node.text("site", "/app.js")], ["home", "js"]);
    assert_eq!(node.connect("site").request("GET", "/users/a.b", &["Accept: text/html"], b"").unwrap().ok(), "home");
    assert_eq!([node.get("site", "/gone.js").status, node.get("site", "/.env").status], [404, 404]);
}

#[test]
fn a_root_that_is_missing_or_leaves_the_release_fails_the_deploy() {
    let node = site("");
    node.repo.spec("site", "source: {path: site}\nstatic: public\nroute: site").push();
    assert_has(&node.wait_for_failure()["apps"], &["the folder `public` is not in the source"]);
    node.repo.spec("site", "source: {path: site}\nstatic: dist/etc\nroute: site").push();
    assert_has(&node.wait_for_failure()["apps"], &["leaves the release"]);
    assert_eq!(node.text("site", "/"), "home");
}
