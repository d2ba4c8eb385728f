//! Projects with a `requirements.txt` or a `pyproject.toml`. Each release has its own virtual environment.

mod installer;
mod requirements;
mod uv;

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;

use self::installer::Installer;
use self::requirements::{Requirements, normal_name};
use super::packages::{Layout, entries, strings};
use super::presets::{Facts, Filling, PRESETS, inner_folder};
use super::{Project, Stack};
use crate::shell::shell_word;

const ENTRIES: [&str; 4] = ["main.py", "app.py", "server.py", "wsgi.py"];

pub(super) fn stack(layout: Layout) -> Option<Stack> {
    let project = layout.release;
    let manifest = ["requirements.txt", "pyproject.toml"].into_iter().find(|name| project.has(name))?;
    let read = || {
        Ok((
            project.text("requirements.txt").transpose()?,
            project.toml("pyproject.toml").transpose()?.unwrap_or_default(),
        ))
    };
    let (requirements, pyproject) = match read() {
        Ok(manifests) => manifests,
        Err(error) => return Some(Stack::flawed(format!("Python ({manifest})"), error)),
    };
    let declared: Vec<_> =
        pyproject["project"]["dependencies"].as_array().into_iter().flatten().filter_map(Value::as_str).collect();
    let poetry = &pyproject["tool"]["poetry"];
    let of_poetry = poetry["dependencies"].as_object().into_iter().flat_map(|table| table.keys().map(String::as_str));
    let included = requirements.iter().flat_map(|text| text.lines()).filter_map(|line| line.trim().strip_prefix("-r"));
    let included: Vec<_> = included.filter_map(|file| project.code(&inner_folder(file.trim())?)).collect();
    let listed = requirements
        .iter()
        .chain(&included)
        .flat_map(|text| text.lines())
        .chain(declared.iter().copied())
        .chain(of_poetry);
    let is_package =
        requirements.is_none() && pyproject.get("build-system").is_some() && poetry["package-mode"] != false;
    let script = pyproject["project"]["scripts"]
        .as_object()
        .filter(|scripts| is_package && scripts.len() == 1)
        .and_then(|scripts| scripts.keys().next());
    let facts = Facts {
        project,
        manifest,
        dependencies: listed.map(package_name).collect(),
        build_script: None,
        placeholder: &|name| placeholder(name, project, script, is_package).map(Filling::Word),
    };
    let (mut stack, server) = facts.choose(&PRESETS.python)?;

    let server = server.filter(|server| !facts.dependencies.contains(*server));
    let installer = Installer::new(layout, &pyproject, is_package, server);
    stack.own_packages = installer.own_packages();
    stack.install_warning = installer.warning();
    if requirements.is_none() && !is_package && declared.is_empty() && poetry.get("dependencies").is_some() {
        // pip is no way out here, whatever index the spec gives it.
        stack.own_packages = stack.own_packages.map(|own| own.unless_set(&[]));
        let flaw = "pip cannot read [tool.poetry.dependencies]; move them to [project], or commit a requirements.txt";
        if stack.own_packages.is_none() {
            return Some(Stack::flawed(stack.description, flaw.to_owned()));
        }
        stack.flaw = Some(flaw.to_owned());
    }
    let mut wanted = match requirements {
        Some(_) => vec!["-r", "requirements.txt"],
        None if is_package => vec!["."],
        None => declared,
    };
    wanted.extend(server);
    let wanted: Vec<_> = wanted.into_iter().map(shell_word).collect();
    let pip = if wanted.is_empty() {
        String::new()
    } else {
        format!(" && .venv/bin/pip install --disable-pip-version-check {}", wanted.join(" "))
    };
    stack.install = Some(format!("python3 -m venv .venv{pip}"));
    stack.path = vec![".venv/bin".to_owned()];
    stack.programs =
        ["python", "python3", "gunicorn", "uvicorn", "hypercorn", "daphne", "flask", "celery", "streamlit"]
            .map(str::to_owned)
            .to_vec();
    // Its output is a file, so it would otherwise reach the log in blocks.
    stack.env.insert("PYTHONUNBUFFERED".to_owned(), "1".to_owned());
    Some(stack)
}

/// Returns a folder's pyproject.toml, or null. The folder is from the repo's root.
fn pyproject_in(layout: Layout, folder: &Path) -> Value {
    layout.at(folder).toml("pyproject.toml").and_then(Result::ok).unwrap_or_default()
}

/// Returns the packages that pip looks up in an index to build and install a project.
fn declared_names(layout: Layout, pyproject: &Value) -> BTreeSet<String> {
    let project = &pyproject["project"];
    let mut requirements = Requirements::default();
    let lists = [
        &project["dependencies"],
        &pyproject["build-system"]["requires"],
        &pyproject["tool"]["uv"]["override-dependencies"],
    ];
    for requirement in lists.into_iter().flat_map(strings) {
        requirements.add(layout, requirement);
    }
    // A project that depends on itself asks for some of its extras.
    if requirements.by_name.contains(&normal_name(project["name"].as_str().unwrap_or_default())) {
        for requirement in entries(&project["optional-dependencies"]).flat_map(|(_, extra)| strings(extra)) {
            requirements.add(layout, requirement);
        }
    }
    requirements.by_name
}

fn package_name(requirement: &str) -> String {
    requirement
        .trim()
        .chars()
        .take_while(|c| c.is_ascii_alphanumeric() || "-_.".contains(*c))
        .collect::<String>()
        .to_ascii_lowercase()
}

fn placeholder(name: &str, project: &Project, script: Option<&String>, is_package: bool) -> Option<String> {
    let find = |found: &dyn Fn(&str) -> Option<String>| {
        modules(project, is_package)
            .into_iter()
            .find_map(|(module, file)| Some(format!("{module}:{}", project.code(&file)?.lines().find_map(found)?)))
    };
    match name.split_once(':').unwrap_or((name, "")) {
        ("app", class) => find(&|line| {
            let (variable, value) = line.split_once('=')?;
            let (variable, called) = (variable.split(':').next()?.trim_end(), value.split_once('(')?.0.trim());
            (is_identifier(variable) && called.rsplit('.').next() == Some(class)).then(|| variable.to_owned())
        }),
        ("factory", _) => find(&|line| line.starts_with("def create_app(").then(|| "create_app()".to_owned())),
        ("wsgi", _) => packages(project, "")
            .find(|package| project.has(&format!("{package}/wsgi.py")))
            .map(|package| format!("{package}.wsgi")),
        ("script", _) => script.cloned(),
        ("main", _) => ENTRIES[..3].iter().find(|entry| project.has(entry)).map(|entry| (*entry).to_owned()),
        _ => None,
    }
}

/// The modules in which an app is usually made, with their files.
fn modules(project: &Project, is_package: bool) -> Vec<(String, String)> {
    let stem = |entry: &str| entry.trim_end_matches(".py").to_owned();
    let mut modules: Vec<_> = ENTRIES.iter().map(|entry| (stem(entry), (*entry).to_owned())).collect();
    // What is under `src` can be imported only once it is installed.
    for root in ["", "src/"].into_iter().take(1 + usize::from(is_package)) {
        for package in packages(project, root) {
            modules.push((package.clone(), format!("{root}{package}/__init__.py")));
            modules.extend(
                ENTRIES.iter().map(|entry| (format!("{package}.{}", stem(entry)), format!("{root}{package}/{entry}"))),
            );
        }
    }
    modules
}

fn packages(project: &Project, root: &str) -> impl Iterator<Item = String> {
    project.list(root).into_iter().filter(|name| is_identifier(name) && !matches!(&**name, "test" | "tests"))
}

fn is_identifier(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_')
}
