//! Projects from the frameworks' own generators and packages, deployed from a three-line spec.
//!
//! These download packages. The long ones use the newer tools that `scripts/test --long` installs.

mod own_packages;

use std::process::Command;

use crate::harness::*;

struct Project {
    node: Node,
    repo: Repo,
}

impl Project {
    fn new() -> Self {
        let mut node = Node::new();
        let passed = |name: &str| {
            ["CERT", "PROXY", "CA_BUNDLE", "PIP_", "NPM_CONFIG_REGISTRY"]
                .iter()
                .any(|part| name.to_uppercase().contains(part))
        };
        node.env.extend(std::env::vars().filter(|(name, _)| passed(name)));
        let home = std::env::home_dir().unwrap();
        for (name, usual) in [("CARGO_HOME", ".cargo"), ("RUSTUP_HOME", ".rustup"), ("npm_config_cache", ".npm")] {
            node.set(name, std::env::var(name).unwrap_or(home.join(usual).display().to_string()));
        }
        Self { repo: Repo::new(node.folder(), "app"), node }
    }

    /// Runs a script in the project's folder.
    fn sh(self, script: &str) -> Self {
        let mut shell = Command::new("sh");
        shell
            .args(["-ec", script])
            .current_dir(&self.repo.work)
            .env("CI", "1")
            .env("NG_CLI_ANALYTICS", "false")
            .env("NEXT_TELEMETRY_DISABLED", "1");
        Output::of(shell.stdin(std::process::Stdio::null())).ok();
        self
    }

    /// `generator` makes the project in the folder `new`.
    fn generated(generator: &str) -> Self {
        Self::new().sh(&format!("npx --yes {generator}; rm -rf new/.git; cp -R new/. .; rm -rf new"))
    }

    fn file(self, path: &str, content: &str) -> Self {
        self.repo.write(path, content);
        self
    }

    fn packages(self, packages: &str) -> Self {
        self.file("package.json", r#"{"type": "module"}"#).sh(&format!("npm install --package-lock-only {packages}"))
    }

    #[track_caller]
    fn serves(self, preset: &str, text: &str) -> Node {
        let Self { mut node, repo } = self;
        repo.write(".git/info/exclude", "node_modules").push();
        node.repo.spec("app", &format!("source: {{repo: {}}}\nroute: app", repo.url())).push();
        node.start().run(&["wait", "--timeout", "10m"]).ok();
        assert_has(node.build_log("app"), &[&format!("detected: {preset}")]);
        assert_has(node.text("app", "/"), &[text]);
        node
    }
}

/// Another loopback address reaches whatever listens on all of them.
fn assert_only_on_loopback(node: &Node) {
    let port = node.app("app")["instances"][0]["port"].as_u64().unwrap() as u16;
    assert!(std::net::TcpStream::connect(("127.0.0.2", port)).is_err());
}

fn assert_has_no_process(node: &Node) {
    assert_eq!(node.processes().len(), 2, "{:?}", node.processes());
}

const VITE: &str = "create-vite@9.4.1 new --no-interactive --no-immediate --template";

#[test]
fn express() {
    Project::generated("express-generator@4.16.1 --no-view new").serves("Express", "Welcome to Express");
}

#[test]
fn vite_with_react() {
    let node = Project::generated(&format!("{VITE} react")).serves("Vite", "/assets/index-");
    assert_has(node.text("app", "/some/page"), &["<div id=\"root\">"]);
    assert_has_no_process(&node);
}

#[test]
fn flask() {
    let app = "from flask import Flask\napp = Flask(__name__)\n@app.get('/')\ndef index():\n    return 'from flask'\n";
    assert_only_on_loopback(
        &Project::new().file("requirements.txt", "flask~=3.1\n").file("app.py", app).serves("Flask", "from flask"),
    );
}

#[test]
#[ignore = "downloads and builds a framework"]
fn vite_with_each_other_package_manager() {
    for (template, manager) in [("vue", "pnpm"), ("svelte", "yarn"), ("preact", "bun")] {
        let project = Project::generated(&format!("{VITE} {template}")).sh(&format!("{manager} install"));
        assert_has_no_process(&project.serves(&format!("Vite (vite.config.js) with {manager}"), "/assets/index-"));
    }
}

#[test]
#[ignore = "downloads and builds a framework"]
fn next() {
    let project = Project::generated("create-next-app@16.4.3 new --yes --empty --skip-install --disable-git");
    assert_only_on_loopback(&project.serves("Next.js", "/_next/"));
}

#[test]
#[ignore = "downloads and builds a framework"]
fn astro() {
    let page = "<h1>{'from ' + 'astro'}</h1>";
    assert_has_no_process(
        &Project::new().packages("astro@7").file("src/pages/index.astro", page).serves("Astro", "from astro"),
    );
    let config = "import node from '@astrojs/node';\nexport default { output: 'server', adapter: node({ mode: 'standalone' }) };";
    let project = Project::new()
        .packages("astro@7 @astrojs/node")
        .file("src/pages/index.astro", page)
        .file("astro.config.mjs", config);
    assert_only_on_loopback(&project.serves("Astro", "from astro"));
}

#[test]
#[ignore = "downloads and builds a framework"]
fn sveltekit() {
    let project = Project::generated("sv@0.17.1 create new --template minimal --types ts --no-add-ons --no-install");
    assert_only_on_loopback(&project.serves("SvelteKit", "Welcome to SvelteKit"));
}

#[test]
#[ignore = "downloads and builds a framework"]
fn nuxt() {
    let project =
        Project::new().packages("nuxt@4").file("app/app.vue", "<template><p>{{ 'from ' + 'nuxt' }}</p></template>");
    assert_only_on_loopback(&project.serves("Nuxt", "from nuxt"));
}

#[test]
#[ignore = "downloads and builds a framework"]
fn react_router() {
    let project = Project::new()
        .packages(
            "react react-dom react-router@8 @react-router/dev@8 @react-router/node@8 @react-router/serve@8 isbot vite",
        )
        .file(
            "vite.config.js",
            "import { reactRouter } from '@react-router/dev/vite';\nexport default { plugins: [reactRouter()] };",
        )
        .file("app/routes.js", "export default [];")
        .file("app/root.jsx", "export default function Root() { return <html><body>from the router</body></html>; }");
    assert_only_on_loopback(&project.serves("React Router", "from the router"));
}

#[test]
#[ignore = "downloads and builds a framework"]
fn nest() {
    Project::generated("@nestjs/cli@12.0.15 new new --skip-install --skip-git -p npm").serves("NestJS", "Hello World!");
}

#[test]
#[ignore = "downloads and builds a framework"]
fn angular() {
    assert_has_no_process(
        &Project::generated("@angular/cli@22.3.1 new new --skip-install --skip-git --defaults")
            .serves("Angular", "<app-root>"),
    );
}

#[test]
#[ignore = "downloads and builds a framework"]
fn fastapi_and_django() {
    let app = "from fastapi import FastAPI\napp = FastAPI()\n@app.get('/')\ndef index():\n    return 'from fastapi'\n";
    let project = Project::new()
        .file("pyproject.toml", "[project]\nname = 'a'\nversion = '1'\ndependencies = ['fastapi']")
        .file("main.py", app);
    assert_only_on_loopback(&project.serves("FastAPI", "from fastapi"));
    let project = Project::new().file("requirements.txt", "django~=5.2\n");
    let project = project.sh("python3 -m venv ../tool; ../tool/bin/pip install -r requirements.txt; ../tool/bin/django-admin startproject shop .");
    assert_only_on_loopback(&project.serves("Django", "The install worked successfully"));
}

#[test]
#[ignore = "downloads and builds a framework"]
fn axum() {
    let main = r#"#[tokio::main]
        async fn main() {
            let address = format!("{}:{}", std::env::var("HOST").unwrap(), std::env::var("PORT").unwrap());
            let app = axum::Router::new().fallback(async || "from axum");
            axum::serve(tokio::net::TcpListener::bind(address).await.unwrap(), app).await.unwrap();
        }"#;
    let project = Project::new()
        .sh("cargo init --vcs none; cargo add axum tokio -F tokio/macros,tokio/rt-multi-thread")
        .file("src/main.rs", main);
    let source = Repo { bare: project.repo.bare.clone(), work: project.repo.work.clone() };
    let node = project.serves("Rust", "from axum");
    source.write("src/main.rs", main.replace("from axum", "again")).push();
    node.wait();
    assert_eq!(node.text("app", "/"), "again");
    assert_lacks(node.build_log("app"), "Compiling axum");
}

#[test]
#[ignore = "needs Go"]
fn go() {
    let main = r#"package main
        import ("net/http"; "os")
        func main() {
            http.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { w.Write([]byte("from go")) })
            http.ListenAndServe(os.Getenv("HOST")+":"+os.Getenv("PORT"), nil)
        }"#;
    Project::new().sh("go mod init example.com/app").file("main.go", main).serves("Go", "from go");
}
