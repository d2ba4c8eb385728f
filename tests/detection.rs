//! What is detected in a project, and what wins over it. `frameworks.rs` runs the real ones.

mod own_packages;
mod sites;

use std::fs;

use serde_json::Value;

use crate::harness::*;

type Files<'a> = &'a [(&'a str, &'a str)];

/// Plans one app for each case, and checks that its plan has the words.
fn assert_plans(cases: &[(Files, &str, &[&str])]) {
    let node = Node::new();
    for (index, (files, more, _)) in cases.iter().enumerate() {
        files.iter().for_each(|(path, content)| _ = node.repo.write(&format!("p{index}/{path}"), content));
        node.repo.spec(&format!("p{index}"), &format!("source: {{path: p{index}}}\nroute: p{index}\n{more}"));
    }
    let plan = node.json(&["plan"]);
    for (index, (files, _, words)) in cases.iter().enumerate() {
        let app = plan["apps"].as_array().unwrap().iter().find(|app| app["name"] == format!("p{index}")).unwrap();
        let lines = app["recipe"].as_array().unwrap().iter().chain([&app["message"]]).filter_map(Value::as_str);
        assert_has(format!("{files:?}\n{}\n", lines.collect::<Vec<_>>().join("\n")), words);
    }
}

fn package(dependency: &str) -> String {
    format!(r#"{{"dependencies": {{"{dependency}": "1"}}, "scripts": {{"build": "x"}}}}"#)
}

const EMPTY: (&str, &str) = ("package.json", "{}");
const EXPRESS: (&str, &str) =
    ("package.json", r#"{"dependencies": {"express": "5"}, "scripts": {"start": "node bin/www"}}"#);

#[test]
fn the_lockfile_picks_the_package_manager() {
    assert_plans(&[
        (&[EXPRESS], "", &["Express (package.json) with npm", "build: npm install", "run: node bin/www\n"]),
        (&[EXPRESS, ("package-lock.json", "")], "", &["build: npm ci"]),
        (&[EXPRESS, ("pnpm-lock.yaml", "")], "", &["build: pnpm install --frozen-lockfile"]),
        (&[EXPRESS, ("yarn.lock", "")], "", &["build: yarn install --frozen-lockfile"]),
        (&[EXPRESS, ("yarn.lock", "__metadata:")], "", &["build: yarn install --immutable"]),
        (&[EXPRESS, ("bun.lock", "")], "", &["build: bun install --frozen-lockfile"]),
        (&[("package.json", &package("vite")), ("bun.lockb", "")], "", &["&& bun run build"]),
        (
            &[("package.json", r#"{"packageManager": "pnpm@9", "scripts": {"start": "b $npm_package_name"}}"#)],
            "",
            &["run: pnpm run start"],
        ),
    ]);
}

#[test]
fn each_node_framework_has_its_start_or_its_folder() {
    let angular = r#"{"projects": {"shop": {"projectType": "application", "architect": {"build": {"builder": "@angular/build:application"}}}}}"#;
    assert_plans(&[
        (
            &[("package.json", &package("next"))],
            "",
            &["Next.js", r#"run: next start --hostname "$HOST" --port "$PORT""#],
        ),
        (
            &[EMPTY, ("next.config.js", "module.exports = { output : \"export\" }")],
            "",
            &["build: next build", "static: out"],
        ),
        (
            &[EMPTY, ("next.config.js", "const a = 'http://x' // output: 'export'\n/* output: 'export' */")],
            "",
            &["run: next start"],
        ),
        (&[("package.json", &package("nuxt"))], "", &["run: node .output/server/index.mjs"]),
        (&[("package.json", &package("@remix-run/dev"))], "", &["Remix", "run: remix-serve"]),
        (
            &[EMPTY, ("vite.config.ts", "import '@react-router/dev/vite'")],
            "",
            &["React Router", "run: react-router-serve"],
        ),
        (&[EMPTY, ("react-router.config.ts", "{ ssr: false }")], "", &["static: build/client"]),
        (&[("package.json", &package("astro"))], "", &["Astro", "static: dist"]),
        (&[EMPTY, ("astro.config.mjs", "import node from '@astrojs/node'")], "", &["run: node dist/server/entry.mjs"]),
        (&[EMPTY, ("astro.config.mjs", "{adapter: vercel()}")], "", &["for another host"]),
        (
            &[EMPTY, ("svelte.config.js", "import a from '@sveltejs/adapter-node'; {kit: {}}")],
            "",
            &["SvelteKit", "run: node build/index.js"],
        ),
        (&[EMPTY, ("svelte.config.js", "import a from '@sveltejs/adapter-static'; {kit: {}}")], "", &["static: build"]),
        (
            &[EMPTY, ("svelte.config.js", "{preprocess: x}"), ("vite.config.js", "")],
            "",
            &["Vite (vite.config.js)", "static: dist"],
        ),
        (&[EMPTY, ("vite.config.js", "{build: {outDir: './www'}}")], "", &["static: www"]),
        (&[EMPTY, ("vite.config.js", "{build: {outDir: '../../etc'}}")], "", &["static: dist"]),
        (&[EXPRESS, ("vite.config.js", "")], "", &["run: node bin/www"]),
        (&[EMPTY, ("angular.json", angular)], "", &["static: dist/shop/browser"]),
        (&[("package.json", &package("@nestjs/core"))], "", &["NestJS", "run: node dist/main.js"]),
        (&[EMPTY, ("adonisrc.ts", "")], "", &["AdonisJS", "node bin/server.js"]),
        (&[("package.json", &package("fastify")), ("app.js", "")], "", &["Fastify", "run: node app.js"]),
        (&[("package.json", &package("koa")), ("index.js", "")], "", &["Koa"]),
        (&[("package.json", &package("hono")), ("src/index.js", "")], "", &["Hono"]),
    ]);
}

#[test]
fn a_config_file_of_any_ending_wins_over_dependencies() {
    let (next, names) =
        (package("next"), ["js", "mjs", "cjs", "ts", "mts", "cts"].map(|ending| format!("astro.config.{ending}")));
    let files = names.each_ref().map(|name| [("package.json", &*next), (name, "")]);
    assert_plans(&files.each_ref().map(|files| (&files[..], "", &["detected: Astro"][..])));
}

#[test]
fn other_languages_are_detected() {
    let packaged = "[build-system]\n[project]\ndependencies = ['x']\nscripts = {serve = 'a:b'}";
    assert_plans(&[
        (
            &[("requirements.txt", "Flask==3"), ("app.py", "site = Flask(__name__)")],
            "",
            &["python3 -m venv .venv", "-r requirements.txt gunicorn", "4 app:site"],
        ),
        (&[("requirements.txt", "flask"), ("blog/__init__.py", "def create_app():")], "", &["'blog:create_app()'"]),
        (
            &[
                ("pyproject.toml", "[project]\ndependencies = ['fastapi>=0.1']"),
                ("app/main.py", "api: X = fastapi.FastAPI()"),
            ],
            "",
            &["'fastapi>=0.1' uvicorn", "app.main:api"],
        ),
        (
            &[("requirements.txt", "django"), ("manage.py", "django"), ("shop/wsgi.py", ""), EXPRESS],
            "",
            &["Django", "shop.wsgi"],
        ),
        (&[("pyproject.toml", packaged)], "", &["version-check .\n", "run: serve"]),
        (
            &[("Cargo.toml", "[package]\nname = 'api'"), ("src/main.rs", "")],
            "",
            &["cargo build --release --target-dir", "run: target/release/api"],
        ),
        (&[("go.mod", ""), ("cmd/api/main.go", "package main")], "", &["-o bin/app ./cmd/api/", "run: bin/app"]),
        (&[("index.html", "")], "", &["a static site", "static: ."]),
    ]);
}

#[test]
fn the_spec_wins_over_a_procfile_and_that_over_detection() {
    let procfile = ("Procfile", "\u{FEFF}# ours\r\nweb: node a.js\r\nrelease: migrate\r\nqueue: work\r\n");
    assert_plans(&[
        (
            &[EXPRESS, procfile],
            "",
            &[
                "a Procfile, and Express",
                "build: npm install",
                "before: migrate",
                "run: node a.js",
                "worker queue: work",
            ],
        ),
        (&[EXPRESS, procfile], "run: own", &["--no-fund\nrun: own\nwaiting"]),
        (
            &[EXPRESS, procfile],
            "hooks: {before: own}\nworkers: {w: own}\nbuild: make",
            &["build: make\nbefore: own\nrun: node a.js\nworker w: own"],
        ),
        (&[EXPRESS], "build: false", &["with npm\nrun: node bin/www"]),
        (&[("package.json", &package("parcel")), ("index.html", "")], "static: www", &["npm run build\nstatic: www"]),
    ]);
}

#[test]
fn what_cannot_be_detected_says_why() {
    assert_plans(&[
        (
            &[("notes.txt", "")],
            "",
            &["looked for a Procfile", "package.json", "pyproject.toml", "go.mod", "index.html", "Set `run`"],
        ),
        (&[EMPTY], "", &["no `start` script"]),
        (&[("package.json", "{\n,")], "", &["package.json is not valid JSON", "line 2"]),
        (&[("Procfile", "web: a\nnonsense")], "", &["Procfile:2"]),
        (&[("Cargo.toml", "[workspace]")], "", &["name a member in source.path"]),
        (&[("package.json", &package("vite"))], "env: {VITE_URL: x}", &["`env` has no effect", "under `build`"]),
    ]);
}

#[test]
fn detected_apps_run_and_their_build_log_says_how() {
    let node = Node::with(|repo| {
        repo.app("web", "v1", "")
            .write("web/package.json", r#"{"scripts": {"build": "echo built > version", "start": "node server.js"}}"#);
        repo.spec("web", "source: {path: web}\nroute: web");
        repo.app("old", "v1", "")
            .write("old/Procfile", "web: node server.js\nrelease: printf released > version\nqueue: sleep 731");
        repo.spec("old", "source: {path: old}\nroute: old");
        repo.write("site/index.html", "bare").spec("site", "source: {path: site}\nroute: site")
    });
    assert_eq!([node.text("web", "/"), node.text("old", "/"), node.text("site", "/")], ["built\n", "released", "bare"]);
    assert_eq!(node.variable("web", "NODE_ENV"), "production");
    assert_has(
        node.build_log("web"),
        &["detected: Node (package.json) with npm", "run: node server.js", "$ npm run build"],
    );
    assert_eq!((node.pids_of("npm").len(), node.pids_of("sleep 731").len()), (0, 1));
    assert_eq!(node.app("site")["instances"], serde_json::json!([]));

    node.repo.remove("site/index.html").write("site/README", "").push();
    assert_eq!(node.wait_for_failure()["apps"][1]["reason"], "DetectionFailed");
    assert_eq!(node.text("site", "/"), "bare");
}

#[test]
fn a_missing_tool_is_named_with_its_apt_or_pkg_line() {
    for (termux, node_line, go_line) in [
        (false, "`sudo apt install nodejs`", "`sudo apt install golang-go`"),
        (true, "`pkg install nodejs`", "`pkg install golang`"),
    ] {
        let mut node = Node::new();
        let prefix = node.folder().join("usr");
        fs::create_dir_all(prefix.join("bin")).unwrap();
        std::os::unix::fs::symlink(tool(&prefix, &["sh", "-c", "command -v sh"]).trim(), prefix.join("bin/sh"))
            .unwrap();
        node.set("PATH", prefix.join("bin").display()).set("PREFIX", prefix.display());
        if termux {
            node.set("TERMUX_VERSION", "0.119");
        }
        node.repo
            .app("web", "v1", "")
            .write("api/go.mod", "")
            .write("api/main.go", "package main")
            .spec("api", "source: {path: api}")
            .push();
        assert_has(&node.start().until_app("web", "state", "failed")["message"], &["node is not installed", node_line]);
        assert_has(&node.until_app("api", "reason", "ToolMissing")["message"], &["go is not installed", go_line]);
    }
}

#[test]
fn the_code_beside_an_index_is_never_served_as_a_site() {
    let index = ("index.html", "");
    assert_plans(&[
        (&[index, ("requirements.txt", ""), ("web.py", "")], "", &["not how to start it"]),
        (&[index, ("package.json", "{,}")], "", &["not valid JSON"]),
        (&[index, EMPTY, ("index.js", "server.listen(1)")], "", &["run: node index.js"]),
        (
            &[index, ("package.json", r#"{"devDependencies": {"prettier": "3"}}"#), ("app.js", "")],
            "",
            &["a static site"],
        ),
    ]);
}

#[test]
fn a_project_in_two_languages_is_built_for_the_one_that_starts_it() {
    let (vite, helper) = (package("vite"), [("requirements.txt", ""), ("main.py", "")]);
    assert_plans(&[
        (
            &[("Procfile", "web: gunicorn api:app"), ("requirements.txt", ""), ("package.json", &vite)],
            "",
            &["build: python3"],
        ),
        (&[helper[0], helper[1], EXPRESS], "", &["build: npm"]),
        (&[helper[0], helper[1], EXPRESS], "run: python main.py", &["build: python3"]),
    ]);
}

#[test]
fn less_usual_layouts_are_understood() {
    let next = r#"{"dependencies": {"next": "1"}, "scripts": {"prestart": "a", "start": "migrate && next start"}}"#;
    let kit = "import '@sveltejs/adapter-node'; {kit: {}, x: {layout: './Post.svelte'}}";
    assert_plans(&[
        (&[("package.json", next)], "", &["run: (a) && migrate && next start --hostname"]),
        (
            &[("package.json", r#"{"scripts": {"start": "node ws.js"}}"#), ("vite.config.js", "")],
            "",
            &["run: node ws.js"],
        ),
        (&[EMPTY, ("svelte.config.js", kit)], "", &["run: node build/index.js"]),
        (&[EMPTY, ("vite.config.js", "{root: 'src', build: {outDir: '../public'}}")], "", &["static: public"]),
        (
            &[
                ("requirements.txt", "-r all/prod.txt"),
                ("all/prod.txt", "flask"),
                ("wsgi.py", "app = create_app('live')"),
            ],
            "",
            &["4 wsgi:app"],
        ),
        (&[("requirements.txt", ""), ("manage.py", "django"), ("testsite/wsgi.py", "")], "", &["testsite.wsgi"]),
        (
            &[("pyproject.toml", "[tool.poetry]\npackage-mode = false\ndependencies = {flask = '3'}")],
            "run: x",
            &["pip cannot read"],
        ),
        (
            &[("go.mod", ""), ("gen.go", "//go:build ignore\npackage main"), ("cmd/a/a.go", "package main")],
            "",
            &["./cmd/a/"],
        ),
    ]);
}
