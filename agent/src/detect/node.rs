//! Projects with a `package.json`.

mod own_packages;
mod registries;
mod workspace;

use std::path::Path;

use serde_json::Value;

use self::own_packages::Sources;
use super::packages::Layout;
use super::presets::{Facts, Filling, PRESETS, inner_folder};
use super::{Evidence, Project, Stack};
use crate::shell::{programs, shell_word};

const LOCKFILES: [(&str, &str); 6] = [
    ("pnpm-lock.yaml", "pnpm"),
    ("yarn.lock", "yarn"),
    ("bun.lock", "bun"),
    ("bun.lockb", "bun"),
    ("package-lock.json", "npm"),
    ("npm-shrinkwrap.json", "npm"),
];

const ENTRIES: [&str; 7] =
    ["server.js", "index.js", "app.js", "server.mjs", "index.mjs", "src/server.js", "src/index.js"];

pub(super) fn stack(layout: Layout) -> Option<Stack> {
    let project = layout.release;
    let package = match project.json("package.json")? {
        Ok(package) => package,
        Err(error) => return Some(Stack::flawed("Node (package.json)", error)),
    };
    let sources = Sources::of(layout, &package);
    let mut manager = Manager::of(project, &package);
    if !manager.locked && declared_manager(&package).is_none() {
        manager.name = sources.needed_manager().unwrap_or(manager.name);
    }
    let lists = ["dependencies", "devDependencies"].into_iter().filter_map(|list| package[list].as_object());
    let facts = Facts {
        project,
        manifest: "package.json",
        dependencies: lists.flat_map(|list| list.keys().cloned()).collect(),
        build_script: package["scripts"]["build"].as_str(),
        placeholder: &|name| placeholder(name, project, &package, manager.name),
    };
    let (mut stack, _) = facts.choose(&PRESETS.node)?;
    stack.description += &format!(" with {}", manager.name);
    stack.install = (manager.locked || !facts.dependencies.is_empty()).then(|| manager.install());
    stack.own_packages = sources.check(&manager);
    stack.build = facts.build_script.map(|_| format!("{} run build", manager.name)).or(stack.build);
    let listens = || ENTRIES.iter().any(|entry| project.code(entry).is_some_and(|code| code.contains(".listen(")));
    if stack.evidence == Evidence::Weak
        && stack.build.is_none()
        && package["scripts"].get("start").is_none()
        && !listens()
    {
        stack.evidence = Evidence::OnlyTools;
    }
    stack.programs = ["node", "npm", "npx", "pnpm", "yarn", "bun", "tsx", "next", "vite"].map(str::to_owned).to_vec();
    stack.path = project.upwards().map(|(way, _)| format!("{way}node_modules/.bin")).collect();
    stack.env.insert("NODE_ENV".to_owned(), "production".to_owned());
    if manager.is_modern_yarn {
        // The app is then started without yarn around it.
        stack.build_env.insert("YARN_NODE_LINKER".to_owned(), "node-modules".to_owned());
    }
    Some(stack)
}

struct Manager {
    name: &'static str,
    locked: bool,
    is_modern_yarn: bool,
    /// From the working folder to the workspace's root.
    way: String,
}

impl Manager {
    fn of(project: &Project, package: &Value) -> Self {
        let declared = declared_manager(package);
        let mut roots = project.upwards().filter(|(way, root)| way.is_empty() || is_member(project, root));
        let locked = roots.find_map(|(way, root)| {
            let mut present = LOCKFILES
                .iter()
                .filter(|(file, name)| root.has(file) && declared.is_none_or(|declared| declared == *name));
            let (file, name) = present.next()?;
            let is_modern_yarn = *name == "yarn"
                && (root.has(".yarnrc.yml") || root.code(file).is_some_and(|lock| lock.contains("__metadata:")));
            Some(Self { name, locked: true, is_modern_yarn, way })
        });
        locked.unwrap_or(Self {
            name: declared.unwrap_or("npm"),
            locked: false,
            is_modern_yarn: false,
            way: String::new(),
        })
    }

    fn install(&self) -> String {
        let command = match (self.name, self.locked) {
            ("npm", true) => "npm ci --include=dev --no-audit --no-fund".to_owned(),
            ("npm", false) => "npm install --include=dev --no-audit --no-fund".to_owned(),
            (name, true) if self.is_modern_yarn => format!("{name} install --immutable"),
            (name, true) => format!("{name} install --frozen-lockfile"),
            (name, false) => format!("{name} install"),
        };
        if self.way.is_empty() { command } else { format!("(cd {} && {command})", self.way) }
    }
}

fn declared_manager(package: &Value) -> Option<&'static str> {
    let declared = package["packageManager"].as_str()?.split('@').next()?;
    LOCKFILES.iter().map(|(_, name)| *name).find(|name| *name == declared)
}

fn is_member(project: &Project, root: &Project) -> bool {
    let of_pnpm = || serde_saphyr::from_str(&root.code("pnpm-workspace.yaml")?).ok();
    let workspaces: Value =
        of_pnpm().or_else(|| Some(root.json("package.json")?.ok()?.get("workspaces")?.clone())).unwrap_or_default();
    let patterns =
        workspaces.get("packages").unwrap_or(&workspaces).as_array().into_iter().flatten().filter_map(Value::as_str);
    let inner = project.folder.strip_prefix(root.folder).unwrap_or(project.folder);
    // All that follows a pattern's first star is taken to match.
    patterns.map(|pattern| pattern.trim_start_matches("./")).any(|pattern| match pattern.split_once('*') {
        Some((before, _)) => inner.to_string_lossy().starts_with(before),
        None => inner == Path::new(pattern),
    })
}

fn placeholder(name: &str, project: &Project, package: &Value, manager: &str) -> Option<Filling> {
    let scripts = &package["scripts"];
    let line = |name: &str| {
        let script = scripts[name].as_str().filter(|script| !script.trim().is_empty())?;
        Some(
            scripts[format!("pre{name}")]
                .as_str()
                .map_or(script.to_owned(), |before| format!("({before}) && {script}")),
        )
    };
    // Run directly where that is the same, as a package manager would sit in memory beside it.
    let script = |name: &str| {
        line(name)
            .map(|line| if line.contains("npm_") { format!("{manager} run {}", shell_word(name)) } else { line })
            .map(Filling::Script)
    };
    let last_program = || programs(scripts["start"].as_str()?).last();
    match name.split_once(':').unwrap_or((name, "")) {
        ("start", _) => script("start"),
        ("script", name) => script(name),
        // A start script that runs the project's own server, and not its framework's tool.
        ("server", _) => {
            ["node", "bun", "tsx", "ts-node", "cross-env"].contains(&last_program()?).then(|| script("start"))?
        }
        ("start_ending_in", program) => line("start")
            .filter(|line| last_program() == Some(program) && line.contains(&format!("{program} start")))
            .map(Filling::Script),
        ("main", _) => {
            let main = package["main"]
                .as_str()
                .and_then(inner_folder)
                .filter(|main| project.has(main) || scripts.get("build").is_some());
            main.or_else(|| ENTRIES.into_iter().find(|entry| project.has(entry)).map(str::to_owned)).map(Filling::Word)
        }
        ("angular", side) => angular_output(&project.json("angular.json")?.ok()?, side).map(Filling::Word),
        _ => None,
    }
}

/// `side` is `browser` or `server`.
fn angular_output(workspace: &Value, side: &str) -> Option<String> {
    let (name, app) = workspace["projects"].as_object()?.iter().find(|(_, app)| app["projectType"] == "application")?;
    let build = &app.get("architect").or(app.get("targets"))?["build"];
    let output = &build["options"]["outputPath"];
    let base = output.as_str().or(output["base"].as_str()).map_or_else(|| format!("dist/{name}"), str::to_owned);
    // Only the newer builder has a folder for each side.
    let split = build["builder"].as_str()?.ends_with(":application");
    inner_folder(&format!("{base}/{}", output[side].as_str().unwrap_or(if split { side } else { "" })))
}
