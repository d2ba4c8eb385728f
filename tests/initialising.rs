//! `init` and `schema`.

use std::fs;

use crate::harness::*;

fn spec(node: &Node, name: &str) -> String {
    let text = fs::read_to_string(node.repo.work.join(format!("specs/{name}.yaml"))).unwrap();
    text.strip_prefix("# yaml-language-server: $schema=reconciler.schema.json\n").unwrap().to_owned()
}

#[test]
fn init_starts_a_spec_repo_that_is_valid_and_has_the_schema() {
    let node = Node::new();
    let folder = node.folder().join("new repo");
    assert_has(
        Output::of(node.command(&["init", "--dir"]).arg(&folder)).ok(),
        &["Created a git repo", "reconciler run --repo '"],
    );
    assert_has(Output::of(node.command(&["validate"]).arg(&folder)).ok(), &["0 apps"]);
    assert_eq!(fs::read_to_string(folder.join("specs/reconciler.schema.json")).unwrap(), node.run(&["schema"]).ok());
    assert_has(tool(&folder, &["git", "status", "--short"]), &["specs/"]);
}

#[test]
fn init_adds_apps_from_folders_and_urls_that_then_deploy() {
    let mut node = Node::new();
    let (blog, server) = (Repo::new(node.folder(), "My_Blog"), GitServer::serving(node.folder()));
    blog.write("index.html", "blog").write("docs/index.html", "docs").push();
    node.repo.write("api/server.js", include_str!("apps/server.js")).write("api/package.json", "{}");

    assert_has(node.run(&["init", "api"]).ok(), &["run: node server.js", "Created specs/api.yaml"]);
    assert_eq!(node.json(&["init", "../My_Blog"])["app"], "my-blog");
    node.run(&[
        "init",
        &server.url("My_Blog"),
        "--source-path",
        "docs",
        "--branch",
        "main",
        "--route",
        "docs.example.com",
    ])
    .ok();
    assert_eq!(spec(&node, "api"), "name: api\nsource:\n  path: api\nroute: api\n");
    assert_eq!(spec(&node, "my-blog"), format!("name: my-blog\nsource:\n  repo: {}\nroute: my-blog\n", blog.url()));
    node.repo.push();
    node.start().wait();
    assert_eq!(["api", "my-blog", "docs.example.com"].map(|app| node.text(app, "/")), ["none", "blog", "docs"]);
}

#[test]
fn init_asks_only_for_what_it_cannot_detect_and_never_without_a_terminal() {
    let node = Node::new();
    node.repo.write("a/notes", "").write("b/notes", "").write("c/index.html", "");
    assert_has(node.run(&["init", "a"]).fails(2), &["looked for", "--run"]);
    assert!(!node.repo.work.join("specs").exists());
    node.run(&["init", "a", "--run", "./bot --say 'a: b' # c", "--no-route", "--build", "false"]).ok();
    assert_has(spec(&node, "a"), &["run: \"./bot --say 'a: b' # c\"\n"]);

    let mut terminal = Terminal::start(node.command(&["init", "b"]));
    assert_eq!(terminal.expect("Which command starts b").enter("./serve").exit_code(), Some(0));
    assert_has(spec(&node, "b"), &["run: ./serve\n"]);
    assert_eq!(Terminal::start(node.command(&["init", "c"])).exit_code(), Some(0));
}

#[test]
fn init_overwrites_nothing_and_writes_no_token() {
    let node = Node::new();
    let project = Repo::new(node.folder(), "site");
    project.write("index.html", "").git(&[
        "remote",
        "set-url",
        "origin",
        &format!("https://me:{TOKEN}@example.com/site.git"),
    ]);
    node.run(&["init", "../site"]).ok();
    assert_has(spec(&node, "site"), &["repo: https://example.com/site.git"]);
    assert_has(node.run(&["init", "../site"]).fails(1), &["exists already"]);
    assert_has(
        node.run(&["init", "../site", "--name", "b", "--route", "site"]).fails(1),
        &["nothing was written", "claimed twice"],
    );
}

#[test]
fn init_includes_the_workspace_of_a_member() {
    let node = Node::new();
    node.repo.write("package.json", r#"{"workspaces": ["apps/*"]}"#).write("yarn.lock", "");
    for folder in ["apps/web", "apart"] {
        node.repo.write(&format!("{folder}/package.json"), r#"{"dependencies": {"vite": "8"}}"#);
    }
    assert_has(node.run(&["init", "apps/web"]).ok(), &["(cd ../../ && yarn install"]);
    assert_has(spec(&node, "web"), &["include: [.]"]);
    assert_has(node.run(&["init", "apart"]).ok(), &["build: npm install"]);
    assert_has(node.run(&["init", "apart", "--name", "b", "--branch", "absent"]).fails(1), &["is empty"]);
}

#[test]
fn init_includes_the_repo_for_a_member_that_needs_its_workspace() {
    let node = Node::new();
    let mono = Repo::new(node.folder(), "mono");
    mono.write("pyproject.toml", "[tool.uv]\nworkspace = {members = ['api', 'lib']}\nsources.lib = {workspace = true}");
    mono.write("api/pyproject.toml", "[project]\nname = 'api'\ndependencies = ['lib']").write("api/main.py", "");
    mono.write("lib/pyproject.toml", "[project]\nname = 'lib'").push();
    assert_has(node.run(&["init", mono.url(), "--source-path", "api"]).ok(), &["uv sync"]);
    assert_has(spec(&node, "api"), &["include:"]);
}
