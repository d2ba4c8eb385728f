//! Packages that a project takes from its own repo or from a private index.

use serde_json::Value;

use super::{Files, assert_plans};
use crate::harness::*;

const MAIN: (&str, &str) = ("main.py", "");
const PIP: &[&str] = &["build: python3 -m venv .venv && .venv/bin/pip install"];

fn pyproject(rest: &str) -> String {
    format!("[project]\nname = 'app'\nversion = '1'\ndependencies = ['Own_Lib>=1']\n{rest}")
}

/// Checks the plan of a Python project for each ending of its pyproject.toml.
fn assert_python_plans(cases: &[(&str, &str, &[&str])]) {
    let texts: Vec<_> = cases.iter().map(|(rest, ..)| pyproject(rest)).collect();
    let library = ("lib/pyproject.toml", "[project]\nname = 'own-lib'");
    let files: Vec<_> = texts.iter().map(|text| [("pyproject.toml", text.as_str()), library, MAIN]).collect();
    let cases: Vec<_> = files.iter().zip(cases).map(|(files, (_, spec, words))| (&files[..], *spec, *words)).collect();
    assert_plans(&cases);
}

/// Returns the plan of one folder of a repo.
fn plan_of(files: Files, source: &str) -> String {
    let node = Node::new();
    for (path, content) in files {
        node.repo.write(path, content);
    }
    node.repo.spec("app", &format!("source: {{{source}}}\nroute: app"));
    let app = &node.json(&["plan"])["apps"][0];
    let lines = app["recipe"].as_array().unwrap().iter().chain([&app["message"]]);
    lines.filter_map(Value::as_str).collect::<Vec<_>>().join("\n")
}

#[test]
fn a_python_project_with_sources_of_its_own_is_installed_by_its_tool() {
    let index = "[[tool.uv.index]]\nname = 'own'\nurl = 'https://me:word@packages.example/simple'";
    let bound = format!("{index}\nexplicit = true\n[tool.uv.sources]\nown-lib = {{index = 'own'}}");
    let of_poetry = "[[tool.poetry.source]]\nname = 'own'\nurl = 'https://packages.example'";
    let of_pdm = "[[tool.pdm.source]]\nname = 'own'\nurl = 'https://packages.example'";
    assert_python_plans(&[
        ("[tool.uv]\nworkspace.members = ['l*']\nsources.own-lib.workspace = true", "", &["with uv", "uv sync"]),
        ("[tool.uv.workspace]\nmembers = ['lib']", "", &["uv sync"]),
        ("[tool.uv.sources]\n'own.lib' = {path = 'lib'}", "", &["uv sync"]),
        ("[tool.uv.sources]\nown-lib = [{git = 'https://git.example/a', marker = 'x'}]", "", &["uv sync"]),
        ("[tool.uv.sources]\nown-lib = {url = 'https://files.example/a.whl'}", "", &["uv sync"]),
        (index, "", &["uv sync"]),
        (&bound, "", &["uv sync"]),
        ("[tool.uv]\nextra-index-url = ['https://packages.example']", "", &["uv sync"]),
        ("[tool.poetry.dependencies]\nown-lib = {path = 'lib'}", "", &["poetry install --only main", "--no-root"]),
        (of_poetry, "", &["poetry install"]),
        (&format!("{of_poetry}\npriority = 'supplemental'"), "", &["before the private source", "poetry.lock"]),
        (&format!("{of_pdm}\ninclude_packages = ['own-*']"), "", &["pdm install --prod"]),
        (of_pdm, "", &["`include_packages`"]),
        ("[[tool.rye.sources]]\nurl = 'https://packages.example'", "", &["[tool.rye]"]),
    ]);
}

#[test]
fn requirements_files_are_held_to_the_same() {
    let listed = ("requirements.txt", "own-lib==1");
    let pipfile = "[[source]]\nname = 'own'\nurl = 'https://packages.example'\n[packages]\nown-lib = {index = 'own'}";
    let with_source = pyproject("[tool.uv.sources]\nown-lib = {path = 'lib'}");
    let extra = ("more/base.txt", "--extra-index-url=https://packages.example\nown-lib");
    let flask = ("app.py", "app = Flask(__name__)");
    assert_plans(&[
        (
            &[("requirements.txt", "flask\n-r more/base.txt"), extra, flask],
            "",
            &["copy -r requirements.txt", "y gunicorn"],
        ),
        (&[listed, ("Pipfile", pipfile), MAIN], "", &["pipenv install"]),
        (&[listed, ("Pipfile", pipfile), ("Pipfile.lock", ""), MAIN], "", &["pipenv sync"]),
        (&[listed, ("pyproject.toml", &with_source), MAIN], "", &["uv sync"]),
        (&[("requirements.txt", "./api"), ("api/pyproject.toml", &with_source), MAIN], "", &["uv pip install"]),
        (&[("requirements.txt", "-f wheels\nown-lib"), MAIN], "", &["bin/pip install", "warning:", "`--no-index`"]),
        (&[listed, MAIN], "build: {env: {PIP_EXTRA_INDEX_URL: 'https://packages.example'}}", &["warning: with PIP_"]),
    ]);
}

#[test]
fn a_python_project_that_pip_installs_rightly_keeps_its_command() {
    let index = "[[tool.uv.index]]\nname = 'own'\nurl = 'https://packages.example'";
    let torch = "[[tool.uv.index]]\nname = 'cpu'\nurl = 'https://mirrors.example.com/whl/cpu'";
    assert_python_plans(&[
        ("[dependency-groups]\ndev = ['checks']\n[tool.uv.sources]\nchecks = {path = 'checks'}", "", PIP),
        (&format!("{index}\nexplicit = true"), "", PIP),
        (&format!("{torch}\n[tool.uv.sources]\nown-lib = {{index = 'cpu'}}"), "", PIP),
        (index, "build: {env: {PIP_INDEX_URL: 'https://packages.example'}}", PIP),
        (index, "build: make", &["build: make\n"]),
    ]);
    let with_source = pyproject("[tool.uv.sources]\nown-lib = {path = 'lib'}");
    let of_poetry = "[build-system]\n[tool.poetry.dependencies]\nown-lib = {path = 'lib'}";
    let extra = "--extra-index-url https://packages.example\nown-lib==1";
    assert_plans(&[
        (&[("requirements.txt", "-e ./lib"), ("pyproject.toml", &with_source), MAIN], "", PIP),
        (&[("requirements.txt", "-i https://packages.example\nown-lib"), MAIN], "", PIP),
        (&[("requirements.txt", &format!("{extra} \\\n  --hash=sha256:00")), MAIN], "", PIP),
        (&[("pyproject.toml", of_poetry), MAIN], "", PIP),
    ]);
}

#[test]
fn a_python_member_needs_its_workspace_in_the_release() {
    let member = pyproject("");
    let files = [
        ("pyproject.toml", "[tool.uv]\nworkspace.members = ['apps/*', 'lib']\nsources.own-lib.workspace = true"),
        ("apps/api/pyproject.toml", &member),
        ("apps/api/main.py", ""),
        ("lib/pyproject.toml", "[project]\nname = 'own-lib'"),
    ];
    assert_has(plan_of(&files, "path: apps/api"), &["would lack lib, pyproject.toml", "`source.include`"]);
    assert_has(plan_of(&files, "path: apps/api, include: [lib]"), &["would lack pyproject.toml,"]);
    assert_has(plan_of(&files, "path: apps/api, include: [.]"), &["uv sync"]);
}

#[test]
fn a_missing_installer_is_named_and_pip_is_not_run_in_its_place() {
    let mut node = Node::new();
    let bin = node.folder().join("bin");
    write_script(&bin.join("python3"), "true");
    node.set("PATH", bin.display());
    node.repo.write("app/pyproject.toml", pyproject("[tool.uv.sources]\nown-lib = {path = 'lib'}"));
    node.repo.write("app/main.py", "").spec("app", "source: {path: app}").push();
    assert_has(&node.start().until_app("app", "reason", "ToolMissing")["message"], &["pipx install uv"]);
}

fn node_app(range: &str) -> String {
    format!(r#"{{"name": "web", "dependencies": {{"@acme/lib": "{range}"}}, "scripts": {{"start": "node a.js"}}}}"#)
}

const LIBRARY: (&str, &str) = ("packages/lib/package.json", r#"{"name": "@acme/lib", "version": "2.0.0"}"#);
const NPM_ROOT: (&str, &str) = ("package.json", r#"{"workspaces": ["web", "packages/*"]}"#);
const PNPM_ROOT: (&str, &str) = ("pnpm-workspace.yaml", "packages: [web, 'packages/**']");

#[test]
fn a_node_member_needs_its_workspace_in_the_release() {
    let plan = |root, range, source| plan_of(&[root, LIBRARY, ("web/package.json", &node_app(range))], source);
    let whole = "path: web, include: [.]";
    assert_has(plan(NPM_ROOT, "*", "path: web"), &["takes @acme/lib", "would lack packages/lib, package.json"]);
    assert_has(plan(NPM_ROOT, "^2.0.0", "path: web, include: [package.json]"), &["would lack packages/lib,"]);
    assert_has(plan(NPM_ROOT, "*", whole), &["build: npm install"]);
    assert_has(plan(NPM_ROOT, "^1.0.0", "path: web"), &["build: npm install"]);
    assert_has(plan(NPM_ROOT, "workspace:*", whole), &["npm cannot read `workspace:`"]);
    assert_has(plan(PNPM_ROOT, "workspace:*", "path: web"), &["pnpm-workspace.yaml", "`source.include`"]);
    assert_has(plan(PNPM_ROOT, "workspace:*", whole), &["build: pnpm install"]);
    assert_has(plan(PNPM_ROOT, "^2.0.0", "path: web"), &["build: npm install"]);
    assert_has(plan(("lerna.json", r#"{"packages": ["web", "packages/*"]}"#), "*", whole), &["under `workspaces`"]);
}

#[test]
fn a_private_registry_must_be_known_to_the_manager_that_installs() {
    let app = node_app("^1.0.0");
    let plan = |files: Files| plan_of(&[files, &[("web/package.json", &app)]].concat(), "path: web");
    let scope = "@acme:registry=https://packages.example";
    let of_yarn = "npmScopes: {acme: {npmRegistryServer: 'https://packages.example'}}";
    assert_has(plan(&[(".npmrc", scope)]), &[".npmrc takes @acme from a private registry"]);
    assert_has(plan(&[(".npmrc", scope), ("web/pnpm-lock.yaml", "")]), &["pnpm would not read"]);
    assert_has(plan(&[("web/.yarnrc.yml", of_yarn)]), &["npm would not read", "commit the lockfile"]);
    assert_has(plan(&[("web/.yarnrc", r#""@acme:registry" "https://packages.example""#)]), &["build: yarn install"]);
    assert_has(plan(&[("web/.npmrc", scope)]), &["build: npm install"]);
    assert_has(plan(&[(".npmrc", scope), ("web/package-lock.json", "")]), &["build: npm ci"]);
    assert_has(plan(&[(".npmrc", "@other:registry=https://packages.example")]), &["build: npm install"]);
    assert_has(plan(&[("web/.yarnrc.yml", of_yarn), ("web/yarn.lock", "")]), &["build: yarn install --immutable"]);
}

#[test]
fn a_crate_that_its_workspace_patches_is_not_taken_from_the_registry() {
    let files = [
        ("Cargo.toml", "[workspace]\nmembers = ['api']\n[patch.crates-io]\nown = {path = 'own'}"),
        ("api/Cargo.toml", "[package]\nname = 'api'\n[dependencies]\nown = '1'"),
        ("api/src/main.rs", ""),
    ];
    assert_has(plan_of(&files, "path: api"), &["patches crates", "would lack Cargo.toml"]);
    assert_has(plan_of(&files, "path: api, include: [.]"), &["build: cargo build"]);
}
