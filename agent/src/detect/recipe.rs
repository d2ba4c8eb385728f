//! Joins a spec with what was found. The spec wins over a Procfile, and that over detection.

use reconciler_spec::{App, BuildStep, Command, Health, Limits, Port, Static};

use super::packages::{is_private_index, sets_variable};
use super::{Evidence, Findings, Procfile, Serve, Stack};
use crate::model::Recipe;
use crate::model::withholding::FolderKind;
use crate::shell::programs;

const LOOKED_FOR: &str =
    "a Procfile with `web:`, package.json, requirements.txt, pyproject.toml, Cargo.toml, go.mod and index.html";

pub fn recipe(spec: &App, findings: &Findings) -> Result<Recipe, String> {
    let mut recipe = Recipe::from_spec(spec);
    // With workers or redirects alone, nothing is missing.
    let is_complete =
        (!spec.workers.is_empty() || !spec.routes.is_empty()) && spec.port.is_none() && spec.health.check.is_none();
    let needs_start = spec.run.is_none() && spec.static_files.is_none() && !is_complete;
    let mut sources = Vec::new();
    if let Some(procfile) = findings.procfile.as_ref().filter(|_| needs_start) {
        follow_procfile(&mut recipe, procfile.as_ref()?);
        sources.push("a Procfile".to_owned());
    }
    let builds = spec.build.step == BuildStep::Unspecified;
    let stacks: Vec<_> = findings.stacks.iter().map(|stack| stack.settle_flaw(builds)).collect();
    let stack = choose(&recipe, &stacks);
    if needs_start && recipe.run.is_none() && (spec.port.is_some() || recipe.workers.is_empty()) {
        // Any other manifest means that the folder holds code, which must not be served as text.
        let is_bare_site = findings.has_index && stacks.iter().all(|stack| stack.evidence == Evidence::OnlyTools);
        match stack.map(|stack| (&stack.description, &stack.serve)) {
            _ if is_bare_site => {
                if let Some(refusal) = findings.site.refusal() {
                    return Err(refusal);
                }
                recipe.static_files = Some(Static::default());
                sources.push("a static site (index.html)".to_owned());
            }
            Some((_, Ok(Serve::Run(command)))) => recipe.run = Some(Command::Shell(command.clone())),
            Some((_, Ok(Serve::Static(files)))) => recipe.static_files = Some(files.clone()),
            Some((found, Err(why))) => {
                return Err(format!("found {found}, but not how to start it: {why}. Set `run` or `static`"));
            }
            None => {
                let hint = findings.site.hint();
                return Err(format!(
                    "found nothing to start it by: looked for {LOOKED_FOR}. Set `run` or `static`{hint}"
                ));
            }
        }
    }
    // Files are served as they are, unless some build step makes them.
    if let Some(stack) = stack.filter(|stack| {
        recipe.static_files.is_none() || stack.build.is_some() || stack.flaw.is_some() || !recipe.workers.is_empty()
    }) {
        if let Some(flaw) = stack.flaw.as_ref().filter(|_| builds) {
            return Err(format!(
                "found {}, but not how to build it: {flaw}. Mend that, or set `build`",
                stack.description
            ));
        }
        let mut description = stack.description.clone();
        let mut install = stack.install.as_ref();
        if builds && install.is_some() {
            if let Some(own) = stack.own_packages.as_ref().filter(|own| own.applies_to(&spec.build)) {
                let refuse = |why| format!("found {description}, but not how to build it: {why}. Or set `build`");
                let own = own.install.as_ref().map_err(refuse)?;
                description += &format!(" with {}, for packages that are not in the public index", own.tool);
                install = Some(&own.command);
            }
            recipe.warnings.extend(stack.install_warning.clone());
            recipe.warnings.extend(install.and_then(|install| extra_index_warning(spec, install)));
        }
        let steps: Vec<_> = install.into_iter().chain(&stack.build).map(String::as_str).collect();
        if builds && !steps.is_empty() {
            recipe.build = Some(Command::Shell(steps.join(" && ")));
        }
        if needs_start {
            (recipe.env, recipe.build_env) = (stack.env.clone(), stack.build_env.clone());
        } else if builds {
            recipe.build_env = stack.build_env.clone();
        }
        recipe.path = stack.path.clone();
        if recipe.cache.is_empty() {
            recipe.cache = stack.cache.clone();
        }
        sources.extend((needs_start || builds && !steps.is_empty()).then_some(description));
    }
    if let Some(files) = &recipe.static_files {
        recipe.warnings.extend(findings.site.warning(FolderKind::of(spec, files), &files.dir));
    }
    recipe.detected = (!sources.is_empty()).then(|| sources.join(", and "));
    match misfit(spec, &recipe).filter(|_| needs_start) {
        Some(misfit) => Err(format!("found {}, {misfit}", sources.join(", and "))),
        None => Ok(recipe),
    }
}

/// The spec's own variables are obeyed, but this one makes pip take the highest version of two indexes.
fn extra_index_warning(spec: &App, install: &str) -> Option<String> {
    let build = &spec.build;
    let is_private = match build.env.get("PIP_EXTRA_INDEX_URL") {
        Some(urls) => urls.split_whitespace().any(is_private_index),
        None => sets_variable(build, "PIP_EXTRA_INDEX_URL"),
    };
    let asks_both = is_private && !sets_variable(build, "PIP_INDEX_URL") && install.contains("bin/pip install");
    asks_both.then(|| {
        "with PIP_EXTRA_INDEX_URL, pip also asks the public index for private packages, and a higher version there \
         wins. Set PIP_INDEX_URL instead, to an index that has all of the packages"
            .to_owned()
    })
}

fn follow_procfile(recipe: &mut Recipe, procfile: &Procfile) {
    recipe.run = procfile.web.clone().map(Command::Shell);
    recipe.before = recipe.before.take().or(procfile.release.clone().map(Command::Shell));
    if recipe.workers.is_empty() {
        recipe.workers =
            procfile.workers.iter().map(|(name, command)| (name.clone(), Command::Shell(command.clone()))).collect();
    }
}

/// The language of the commands that are known, else the one that best knows how to serve.
fn choose<'a>(recipe: &Recipe, stacks: &'a [Stack]) -> Option<&'a Stack> {
    let commands: Vec<_> = recipe.run.iter().chain(recipe.workers.values()).map(Command::to_string).collect();
    let rank = |stack: &&Stack| {
        let is_named = commands
            .iter()
            .flat_map(|command| programs(command))
            .any(|program| stack.programs.iter().any(|own| own == program));
        let fits = if recipe.static_files.is_some() {
            stack.build.is_some()
        } else {
            stack.serve.is_ok() || stack.evidence == Evidence::Strong && stack.install.is_some()
        };
        (!is_named, !fits, stack.evidence)
    };
    stacks.iter().min_by_key(rank)
}

/// What the reader of specs would have refused, had the spec said what was detected.
fn misfit(spec: &App, recipe: &Recipe) -> Option<String> {
    if recipe.static_files.is_none() {
        let listens = recipe.run.as_ref().is_some_and(|command| command.to_string().contains("$PORT"));
        return (listens && spec.port.is_none())
            .then(|| "which listens on $PORT: add a `route` or a `port`".to_owned());
    }
    if spec.routes.is_empty() {
        return Some("which is static: nothing reaches its files without a `route`".to_owned());
    }
    let no_workers = recipe.workers.is_empty();
    let no_process = no_workers && recipe.before.is_none() && spec.hooks.after.is_none();
    let unused = [
        ("port", spec.port != Some(Port::Auto)),
        ("health", spec.health.check.is_some() || no_workers && spec.health != Health::default()),
        ("limits", no_workers && spec.limits != Limits::default()),
        ("env", no_process && !spec.env.is_empty()),
        ("env_file", no_process && spec.env_file.is_some()),
        ("secrets", no_process && !spec.secrets.is_empty()),
    ];
    let (key, _) = unused.iter().find(|(_, unused)| *unused)?;
    Some(format!(
        "which is static and has no process, so `{key}` has no effect; variables for its build go under `build`"
    ))
}
