//! When a folder with an `index.html` is taken for a site, and what is said about it.

use super::{assert_plans, package};

const PAGE: (&str, &str) = ("index.html", "<h1>Home</h1>");

#[test]
fn an_app_beside_an_index_is_refused() {
    let server = "const app = require('express')()\napp.post('/notes', save)\napp.listen(3000)";
    let redirect = r#"<meta http-equiv="refresh" content="0; url=shop/start.php">"#;
    assert_plans(&[
        (&[PAGE, ("index.php", "<?php require 'config.php';")], "", &["app in PHP (index.php)", "Set `run`"]),
        (&[("index.html", redirect), ("shop/start.php", "")], "", &["only leads to shop/start.php"]),
        (&[PAGE, ("config.ru", "require './app'\nrun App")], "", &["app in Ruby (config.ru)"]),
        (&[PAGE, ("app.py", "app = Flask(__name__)")], "", &["app in Python (app.py)"]),
        (&[PAGE, ("public/index.php", "")], "", &["app in PHP (public/index.php)"]),
        (&[PAGE, ("index.cgi", "")], "", &["app in Perl"]),
        (&[PAGE, ("WEB-INF/web.xml", "")], "", &["app in Java"]),
        (&[PAGE, ("Shop.csproj", r#"<Project Sdk="Microsoft.NET.Sdk.Web">"#)], "", &["app in .NET"]),
        (&[PAGE, ("mix.exs", "{:phoenix, \"1\"}")], "", &["app in Elixir (mix.exs)"]),
        (&[PAGE, ("server.js", server)], "", &["app in Node (server.js)"]),
        (&[("index.html", "---\nlayout: home\n---"), ("_config.yml", "")], "", &["Jekyll", "`static: _site`"]),
        (&[("index.html", "{% extends 'base.html' %}")], "", &["is a template"]),
        (&[PAGE, ("index.php", "<?php echo 1;")], "run: php -S $HOST:$PORT", &["checking out"]),
        (&[("docs/index.html", "")], "", &["found nothing", "If docs/ is the site"]),
    ]);
}

#[test]
fn a_site_with_stray_code_is_still_a_site_and_is_warned_of() {
    let preview = "const http = require('http')\nhttp.createServer(files).listen(8000)";
    let elsewhere = r#"<meta http-equiv="refresh" content="0; url=https://example.com/index.php">"#;
    assert_plans(&[
        (&[PAGE, ("contact.php", "")], "", &["static: .\nwarning: these files are not served", ": contact.php."]),
        (&[PAGE, ("index.php", "<?php include_once('index.html');")], "", &["static: .\nwarning", "index.php"]),
        (&[PAGE, ("config.ru", "use Rack::Static"), ("Gemfile", "")], "", &["static: .\n", "config.ru, Gemfile"]),
        (&[PAGE, ("server.js", preview)], "", &["static: .\n", "server.js"]),
        (&[PAGE, ("_config.yml", ""), ("_drafts/a.md", "")], "", &["static: .\n", "_drafts/a.md, _config.yml"]),
        (&[("index.html", elsewhere), ("app.js", ""), ("data.json", "{}")], "", &["static: .\nwaiting"]),
        (&[("package.json", &package("vite")), ("public/mail.php", "")], "", &["static: dist\n", "public/mail.php"]),
    ]);
}

#[test]
fn a_folder_that_the_spec_names_is_warned_of_only_for_what_is_in_it() {
    let files = [("public/index.html", ""), ("public/db.php", ""), ("deploy.py", "")];
    assert_plans(&[
        (&files, "static: public", &["warning: `static` publishes", "drafts: public/db.php."]),
        (&files, "static: .", &["public/db.php, deploy.py"]),
    ]);
}
