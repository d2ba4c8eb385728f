//! What a site that was detected keeps to itself.

use std::fs;
use std::os::unix::fs::symlink;

use crate::harness::*;

const PAGE: &str = r#"<script src="js/config.js"></script><img src="content/logo.png">"#;

const PRIVATE: &[(&str, &str)] = &[
    ("config.php", "<?php $password = 'private';"),
    ("config.php.gz", "private"),
    ("config.php.bak", "private"),
    ("config.php~", "private"),
    ("Mail.PHP", "private"),
    ("lib/settings.txt", "<?php // private"),
    ("tools/sync.rb", "private"),
    ("tools/sync.py", "private"),
    ("tools/counter", "#!/usr/bin/perl\nprivate"),
    ("cgi-bin/form", "private"),
    ("src/Main.java", "private"),
    ("src/Program.cs", "private"),
    ("src/router.ex", "private"),
    ("server.js", "const http = require('http') // private"),
    ("server.js.gz", "private"),
    ("server.js.map", "private"),
    ("api/send.js", "export default (req, res) => 'private'"),
    ("db.js", "module.exports = {password: 'private'}"),
    ("config/mail.json", r#"{"smtp": {"password": "private"}}"#),
    ("settings.yml", "url: postgres://me:private@db/app"),
    ("server/config.js", "export default {auth: {pass: 'private'}}"),
    ("config.yml", "api_key: private"),
    ("keys.json", r#"{"mail": "SG.private-private-private"}"#),
    ("deploy.sh", "FTP_PASSWORD=private"),
    ("appsettings.json", "private"),
    ("docker-compose.yml", "private"),
    ("php.ini", "private"),
    ("prod.env", "private"),
    ("secrets.json", "private"),
    ("tls/site.pem", "-----BEGIN PRIVATE KEY-----\nprivate"),
    ("notes.sqlite3", "private"),
    ("notes.db-wal", "private"),
    ("notes.dat", "SQLite format 3\0private"),
    ("all.sql.gz", "private"),
    ("backup-1.zip", "private"),
    ("_config.yml", "private"),
    ("_drafts/plan.md", "private"),
    ("_drafts/index.html", "private"),
    ("_posts/2099-01-01-soon.md", "private"),
    ("later.html", "---\npublished: false\n---\nprivate"),
    ("hugo.toml", "private"),
    ("content/post/index.md", "+++\ndraft = true\n+++\nprivate"),
    ("content/post/photo.png", "private"),
    ("blog/.eleventy.js", "private"),
    ("blog/idea.md", "private"),
];

const PUBLIC: &[(&str, &str)] = &[
    ("index.html", PAGE),
    ("about.html", "about"),
    ("README.md", "# Read by the page"),
    ("mirror/index.php.html", "page"),
    ("content/team.html", "page"),
    ("content/logo.png", "image"),
    ("js/config.js", "const demo = {password: 'guest'}"),
    ("js/prism.rb.js", "script"),
    ("js/password.js", "const password = field.value"),
    ("js/library.js", "if (typeof window == 'undefined') {\n  var fs = require('fs')\n}"),
    ("config.json", r#"{"apiKey": "public", "title": "Home"}"#),
    ("locales/de/settings.json", r#"{"password": "Passwort"}"#),
    ("admin/config.yml", "backend: {name: github}"),
    (".well-known/stellar.toml", "VERSION = 2"),
    ("openapi.yaml", "openapi: 3.0.0"),
    ("install.sh", "#!/bin/sh\nread -p 'Password: ' word"),
    ("release.tar.gz", "archive"),
    ("tls/root.pem", "-----BEGIN CERTIFICATE-----"),
];

fn site(more: &str) -> Node {
    Node::with(|repo| {
        for (path, content) in PRIVATE.iter().chain(PUBLIC) {
            repo.write(&format!("site/{path}"), content);
        }
        for (link, target) in [("alias.txt", "config.php"), ("open", "_drafts"), ("about.html.gz", "config.php.gz")] {
            symlink(target, repo.work.join("site").join(link)).unwrap();
        }
        repo.spec("site", &format!("source: {{path: site}}\nroute: site\n{more}"))
    })
}

#[test]
fn a_detected_site_keeps_its_pages_and_withholds_the_rest() {
    let node = site("");
    for (path, content) in PUBLIC {
        assert_eq!(node.text("site", &format!("/{path}")), *content, "{path}");
    }
    for (path, _) in PRIVATE {
        assert_eq!(node.get("site", &format!("/{path}")).status, 404, "{path}");
    }
    assert_has(&node.app("site")["warnings"], &["are not served", "tls/site.pem", "and more", "`static: .`"]);

    let spellings = ["/config.ph%70", "/config.php/", "//config.php", "/js/../config.php", "/config.php?a.html"];
    let detours = ["/alias.txt", "/open/plan.md", "/open/", "/_drafts", "/_drafts/", "/%5Fdrafts/plan.md", "/later"];
    for path in spellings.into_iter().chain(detours) {
        assert_eq!(node.get("site", path).status, 404, "{path}");
    }
    let compressed = ["Accept-Encoding: gzip"];
    assert_eq!(node.connect("site").get("/config.php", &compressed).status, 404);
    assert_eq!(node.connect("site").get("/about.html", &compressed).ok(), "about");
}

#[test]
fn a_folder_that_the_spec_names_is_served_whole_with_a_warning() {
    let node = site("static: .");
    assert_eq!(node.text("site", "/tools/sync.py"), "private");
    assert_has(&node.app("site")["warnings"], &["`static` publishes", "tls/site.pem"]);

    node.repo.spec("site", "source: {path: site}\nroute: site").push();
    node.wait();
    assert_eq!(node.get("site", "/tools/sync.py").status, 404);
}

#[test]
fn what_a_framework_builds_is_served_but_for_server_pages() {
    let node = Node::with(|repo| {
        repo.write("site/package.json", r#"{"scripts": {"build": "cp -R public dist"}}"#);
        repo.write("site/vite.config.js", "").write("site/public/index.html", "home");
        repo.write("site/public/mail.php", "private").write("site/public/atlas.sqlite", "public");
        repo.spec("site", "source: {path: site}\nroute: site")
    });
    assert_eq!(node.text("site", "/atlas.sqlite"), "public");
    assert_eq!(node.get("site", "/mail.php").status, 404);
    assert_eq!(node.connect("site").get("/mail.php", &["Accept: text/html"]).ok(), "home");
}

#[test]
fn a_site_whose_python_runs_in_the_browser_keeps_it() {
    let node = Node::with(|repo| {
        repo.write("site/index.html", r#"<script src="/pyscript/core.js"></script>"#).write("site/game.py", "play()");
        repo.spec("site", "source: {path: site}\nroute: site")
    });
    assert_eq!(node.text("site", "/game.py"), "play()");
}

/// Puts an app into each release, as an agent that took it for a site would have.
fn plant_app(node: &Node) {
    for release in node.releases_on_disk("site") {
        fs::write(release.join("index.php"), "<?php require 'config.php';").unwrap();
        fs::write(release.join("people.json"), "private").unwrap();
    }
}

#[test]
fn earlier_deployments_of_a_refused_guess_withhold_too() {
    let mut node = Node::with(|repo| {
        repo.write("site/index.html", "first").write("site/config.php", "private");
        repo.spec("site", "source: {path: site}\nroute: site")
    });
    node.repo.write("site/index.html", "second").push();
    node.wait();
    node.cut_power();
    plant_app(&node);
    node.repo.write("site/index.php", "<?php require 'config.php';").push();
    node.start().until_app("site", "reason", "DetectionFailed");
    let assert_only_page = |page| {
        node.until_text("site", page);
        for path in ["/config.php", "/index.php", "/people.json"] {
            assert_eq!(node.get("site", path).status, 404, "{path}");
        }
    };
    assert_only_page("second");
    node.run(&["rollback", "site"]);
    assert_only_page("first");
}
