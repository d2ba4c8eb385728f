//! `reconciler init`.

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{anyhow, bail};
use clap::Args;
use reconciler_spec::{App, Reference, SpecFile};
use serde_json::json;

use super::config::{Config, SpecFolder, UsageError};
use super::spec_repo::{self, Location, SpecRepo};
use super::spec_text::Draft;
use super::{Outcome, output};
use crate::detect::{self, Findings};
use crate::git::{self, Answer, Part, Query, Remote, WorkingTree};
use crate::model::Recipe;

const EXAMPLES: [(&str, &str); 6] = [
    ("postgres", include_str!("../../../examples/specs/postgres.yaml")),
    ("mariadb", include_str!("../../../examples/specs/mariadb.yaml")),
    ("redis", include_str!("../../../examples/specs/redis.yaml")),
    ("sqlite", include_str!("../../../examples/specs/sqlite.yaml")),
    ("photos", include_str!("../../../examples/specs/photos.yaml")),
    ("tunnel", include_str!("../../../examples/specs/tunnel.yaml")),
];

#[derive(Args)]
pub struct Options {
    /// The app to add: a project's folder, or a git URL [default: none, only the spec repo is started]
    #[arg(value_name = "FOLDER|URL")]
    project: Option<String>,
    #[command(flatten)]
    location: Location,
    /// The app's name [default: the project's]
    #[arg(long, requires = "project")]
    name: Option<String>,
    /// The host that it is served at [default: its name]
    #[arg(long, requires = "project", value_name = "HOST")]
    route: Option<String>,
    /// It takes no requests
    #[arg(long, requires = "project", conflicts_with = "route")]
    no_route: bool,
    /// The branch to follow [default: the repo's default branch]
    #[arg(long, requires = "project")]
    branch: Option<String>,
    /// The app's folder in the project
    #[arg(long, requires = "project", value_name = "DIR")]
    source_path: Option<SpecFolder>,
    /// The command that builds it [default: detected]
    #[arg(long, requires = "project", value_name = "CMD")]
    build: Option<String>,
    /// The command that starts it [default: detected]
    #[arg(long, requires = "project", value_name = "CMD")]
    run: Option<String>,
    /// Instead of a command, a folder to serve
    #[arg(long = "static", requires = "project", conflicts_with = "run", value_name = "DIR")]
    static_dir: Option<String>,
    /// Instead of a project, add one of the examples
    #[arg(long, conflicts_with = "project", value_name = "NAME", value_parser = EXAMPLES.map(|(name, _)| name))]
    example: Option<String>,
    /// Also add a GitHub Actions workflow that validates each push
    #[arg(long)]
    github_actions: bool,
    /// Never ask, as when there is no terminal
    #[arg(long)]
    no_input: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(config: &Config, options: Options) -> Outcome {
    // Before libgit2 starts here, and changes the environment.
    let access = config.access();
    let repo = SpecRepo::at(&options.location, config)?;
    let (mut made, app) = match &options.project {
        None => match EXAMPLES.iter().find(|(name, _)| Some(*name) == options.example.as_deref()) {
            Some((name, text)) => (repo.add_texts(&[(name, (*text).to_owned())])?, None),
            None => (repo.start()?, None),
        },
        Some(project) => {
            let (mut draft, findings) = examine(project, &repo, &options, &access).await?;
            let recipe = complete(&mut draft, &findings, &options)?;
            (repo.add(std::slice::from_ref(&draft))?, Some((draft.name, recipe.describe())))
        }
    };
    if options.github_actions {
        made.extend(repo.add_workflow()?);
    }
    let (name, recipe) = app.unzip();
    if options.json {
        output::json(&json!({"created": made, "app": name, "recipe": recipe.unwrap_or_default()}))?;
    } else {
        recipe.iter().flatten().try_for_each(|line| output::say(line))?;
        repo.tell(&made)?;
    }
    Ok(ExitCode::SUCCESS)
}

async fn examine(
    project: &str,
    repo: &SpecRepo,
    options: &Options,
    access: &git::Access,
) -> anyhow::Result<(Draft, Findings)> {
    let (remote, inner) = (Remote::new(project), options.source_path.as_ref().map_or("", |path| &path.0));
    let is_bare = |folder: &&Path| folder.join("HEAD").is_file() && folder.join("objects").is_dir();
    let folder = remote.local_path().filter(|folder| !is_bare(folder)).map(|folder| folder.join(inner));
    let whole = folder
        .as_ref()
        .and_then(|folder| folder.canonicalize().ok())
        .map_or(format!("{project}/{inner}"), |folder| folder.display().to_string());
    let last = whole.rsplit(['/', ':']).find(|segment| !segment.is_empty()).unwrap_or_default();
    let mut draft = options.name.clone().map_or_else(|| Draft::named_after(last.trim_end_matches(".git")), Draft::new);
    match &folder {
        Some(folder) => repo.source_of(folder, &mut draft)?,
        None => draft.set("source.repo", remote.without_login()),
    }
    let given = [
        ("source.branch", options.branch.as_deref()),
        ("source.path", Some(inner).filter(|inner| !inner.is_empty() && folder.is_none())),
    ];
    given.into_iter().for_each(|(key, value)| value.into_iter().for_each(|value| draft.set(key, value)));

    let source = draft.get("source").cloned().unwrap_or_default();
    let path = source["path"].as_str().unwrap_or_default();
    let query = |whole_repo: bool| Query {
        reference: options.branch.clone().map(Reference::Branch),
        part: Part::Source {
            path: path.to_owned(),
            include: if whole_repo { vec![String::new()] } else { Vec::new() },
        },
    };
    if folder.as_ref().is_some_and(|folder| WorkingTree::root_of(folder).is_none()) {
        WorkingTree::create(&repo.root)?;
    }
    let working_tree = folder.as_ref().and_then(|folder| WorkingTree::root_of(folder));
    let read = |query| read_findings(query, working_tree.as_deref(), &remote, access);
    let mut findings = read(query(source.get("include").is_some())).await?;
    if findings.needs_whole_repo() && options.build.is_none() {
        draft.set("source.include", ["."].as_slice());
        findings = read(query(true)).await?;
    }
    Ok((draft, findings))
}

async fn read_findings(
    query: Query,
    working_tree: Option<&Path>,
    remote: &Remote,
    access: &git::Access,
) -> anyhow::Result<Findings> {
    let answer = match working_tree {
        Some(root) if query.reference.is_none() => WorkingTree::read(root)?.answer(&query.part)?,
        root => {
            let remote = root.map_or_else(|| remote.clone(), |root| Remote::new(&root.to_string_lossy()));
            git::ask_once(&remote, access, &[query]).await?.remove(0).map_err(|error| anyhow!(error))?
        }
    };
    match answer {
        Answer::Source(sources) => Ok(sources.findings),
        Answer::Missing(why) => bail!(why),
        Answer::Specs(_) => unreachable!("a query for a source is not answered with specs"),
    }
}

/// What is detected stays out of the spec, so that it follows the project.
fn complete(draft: &mut Draft, findings: &Findings, options: &Options) -> anyhow::Result<Recipe> {
    let route = (!options.no_route).then(|| options.route.clone().unwrap_or(draft.name.clone()));
    for (key, value) in
        [("build", &options.build), ("run", &options.run), ("static", &options.static_dir), ("route", &route)]
    {
        value.iter().for_each(|value| draft.set(key, value.as_str()));
    }
    loop {
        let why = match detect::recipe(&as_app(draft)?, findings) {
            Ok(recipe) => return Ok(recipe),
            Err(why) => why,
        };
        if options.no_input || !io::stdin().is_terminal() {
            bail!(UsageError(format!("{why}\nThe flags for that are --run, --build and --static.")));
        }
        output::complain(&why);
        let _ = write!(io::stderr(), "Which command starts {}, listening on $PORT? ", draft.name);
        match io::stdin().lines().next().transpose()?.filter(|line| !line.trim().is_empty()) {
            Some(command) => draft.set("run", command.trim()),
            None => bail!("no command was given, and nothing was written"),
        }
    }
}

fn as_app(draft: &Draft) -> anyhow::Result<App> {
    let revision =
        spec_repo::read(&[SpecFile { path: "the new spec".to_owned(), content: draft.to_string().into_bytes() }])?;
    Ok(App::clone(&revision.apps[&draft.name]))
}
