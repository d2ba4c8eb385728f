//! Projects with a `Cargo.toml`.

use serde_json::Value;

use super::packages::{Layout, OwnPackages, entries};
use super::{Project, Serve, Stack};
use crate::shell::shell_word;

pub(super) fn stack(layout: Layout) -> Option<Stack> {
    let project = layout.release;
    let binary = project.toml("Cargo.toml")?.and_then(|manifest| binary(project, &manifest));
    let locked = if project.upwards().any(|(_, root)| root.has("Cargo.lock")) { " --locked" } else { "" };
    // The objects stay in one folder from build to build, and a release gets the programs alone.
    let install = format!(
        "cargo build --release{locked} --target-dir \"$RECONCILER_CACHE/target\" && mkdir -p target/release && \
         find \"$RECONCILER_CACHE/target/release\" -maxdepth 1 -type f -perm -100 -exec cp {{}} target/release ';'"
    );
    let run = binary.map(|binary| Serve::Run(shell_word(&format!("target/release/{binary}"))));
    let is_library = run.is_err() && project.has("src/lib.rs");
    Some(Stack {
        install: (!is_library).then_some(install),
        own_packages: lost_sources(layout),
        ..Stack::new("Rust (Cargo.toml)", run)
    })
}

/// Files above the working folder can send Cargo to a patched crate or another registry. Without them it asks the
/// public one. A path or a named registry that is missing only fails the build.
fn lost_sources(layout: Layout) -> Option<OwnPackages> {
    let mut lacking = Vec::new();
    for (_, above) in layout.repo.upwards() {
        for file in ["Cargo.toml", ".cargo/config.toml", ".cargo/config"] {
            let path = above.folder.join(file);
            let Some(Ok(config)) = above.toml(file).filter(|_| layout.lacks(&path)) else { continue };
            // A package with a lockfile of its own is no member of the workspace above it.
            let applies = file != "Cargo.toml" || config.get("workspace").is_some() && !layout.repo.has("Cargo.lock");
            if applies && redirects_crates(layout.repo, &config) {
                lacking.push(path);
            }
        }
    }
    (!lacking.is_empty()).then(|| OwnPackages::left_out("it patches crates or replaces their registry", &lacking))
}

fn redirects_crates(project: &Project, config: &Value) -> bool {
    let manifest = project.toml("Cargo.toml").and_then(Result::ok).unwrap_or_default();
    let is_dependency =
        |name: &String| ["dependencies", "build-dependencies"].iter().any(|list| manifest[list].get(name).is_some());
    let replacement = config["source"]["crates-io"]["replace-with"].as_str();
    // A folder of vendored crates holds the same ones as the registry.
    let replaces_registry = replacement.is_some_and(|name| config["source"][name].get("directory").is_none());
    replaces_registry || entries(&config["patch"]["crates-io"]).any(|(name, _)| is_dependency(name))
}

fn binary(project: &Project, manifest: &Value) -> Result<String, String> {
    let package = &manifest["package"];
    let declared = manifest["bin"].as_array().into_iter().flatten();
    let main_is_declared = declared.clone().any(|bin| bin["path"] == "src/main.rs");
    let main = package["name"].as_str().filter(|_| project.has("src/main.rs") && !main_is_declared);
    let mut names: Vec<_> = declared.filter_map(|bin| bin["name"].as_str()).map(str::to_owned).collect();
    if names.is_empty() {
        names.extend(project.list("src/bin").iter().map(|name| name.trim_end_matches(".rs").to_owned()));
    }
    match (package["default-run"].as_str().or(main), &names[..]) {
        (Some(name), _) => Ok(name.to_owned()),
        (None, [only]) => Ok(only.clone()),
        (None, []) => Err("Cargo.toml has no binary; for a workspace, name a member in source.path".to_owned()),
        (None, _) => Err(format!("Cargo.toml has no `default-run` to choose among {}", names.join(", "))),
    }
}
