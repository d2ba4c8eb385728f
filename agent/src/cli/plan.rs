//! `reconciler plan`: the agent's own planner, on a working tree and this node's present state.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::process::ExitCode;
use std::rc::Rc;

use reconciler_spec::{Reference, Revision};
use serde::Serialize;

use super::client::Client;
use super::config::Config;
use super::output::Colour;
use super::validate::{self, Options};
use super::{Outcome, output};
use crate::fleet::audit::stranger_warning;
use crate::git::{self, Answer, Lookup, Query, Remote, WorkingTree};
use crate::model::{ProcessId, Reason, Record, State};
use crate::paths::Paths;
use crate::plan::{self, AppPlan, Desired, Front, Life, Observed, Process, World};
use crate::reconcile::{self, NodeSupply, Placed};
use crate::report::{Change, Error};
use crate::secrets::{Mask, Vault};
use crate::store::{Clock, Store};
use crate::{changes, data, process, release};

#[derive(Serialize)]
struct Preview {
    node: String,
    /// Those that would change, or cannot.
    apps: Vec<AppPreview>,
    unchanged: Vec<String>,
    /// What the push would leave behind, and what is probably not as it was meant.
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct AppPreview {
    name: String,
    changes: Vec<String>,
    /// From what runs to what the working tree asks for.
    diff: Vec<Change>,
    /// What was detected, and the commands that follow from it.
    recipe: Vec<String>,
    /// The first steps. Later ones depend on how these go.
    actions: Vec<String>,
    state: State,
    reason: Option<Reason>,
    message: String,
}

#[derive(clap::Args)]
pub struct PlanOptions {
    #[command(flatten)]
    options: Options,
    /// Show what another node would get, as if it had nothing yet
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
}

pub async fn run(config: &Config, PlanOptions { options, node }: &PlanOptions) -> Outcome {
    let Some(revision) = validate::read(config, options)? else { return Ok(ExitCode::FAILURE) };
    let own = reconcile::node_name(&config.paths()?, config.node.clone());
    let node = node.as_ref().map_or(own.clone(), |node| node.to_ascii_lowercase());
    stranger_warning(&revision, &node).inspect(|warning| output::complain(&format!("warning: {warning}")));
    // Neither this node's state nor its keys say anything of another.
    let paths = if node == own { config.paths()? } else { Paths::new(config.paths()?.root().join("elsewhere")) };
    let stored = Store::open_read_only(&paths.database())?.map(|store| store.load()).transpose()?.unwrap_or_default();
    let in_force = stored.revision.as_ref().and_then(|stored| Revision::read(&stored.files).ok());
    let emptied = in_force.map(|in_force| revision.guards_emptied_since(&in_force)).unwrap_or_default();
    if !emptied.is_empty() {
        validate::print_errors(&emptied.iter().map(Error::from).collect::<Vec<_>>(), options.json)?;
        return Ok(ExitCode::FAILURE);
    }
    let desired = resolve(&revision.on(&node), (&node, node == own), config, &options.dir).await?;
    // Which hosts get a certificate depends on a flag that only a running agent knows for sure.
    let https = match Client::new(&paths).next_status().await {
        Ok(status) => status.gateway.https.and_then(|address| address.parse().ok()),
        Err(_) => config.https.as_ref().map(|address| address.0.0),
    };
    let now = Clock::resume(stored.clock.as_ref()).now();
    let observed = observe(&paths, https)?;
    let world = World {
        now,
        wall_time: jiff::Timestamp::now(),
        desired: Some(&desired),
        observed: &observed,
        records: &stored.records,
        jobs: &BTreeMap::new(),
        gateway: "",
        halting: false,
    };
    let plan = plan::plan(
        &world,
        &mut NodeSupply {
            paths: &paths,
            records: &stored.records,
            certificates: None,
            meter: None,
            fleet: None,
            own_mask: &Mask::default(),
            now,
            last_id: ProcessId::default(),
        },
    );
    let is_quiet = |app: &AppPlan| app.events.is_empty() && app.actions.is_empty() && app.condition.settled;
    let (unchanged, changed): (BTreeMap<_, _>, BTreeMap<_, _>) =
        plan.apps.into_iter().partition(|(_, app)| is_quiet(app));
    let preview = Preview {
        node,
        apps: changed.into_iter().map(|(name, app)| preview(name, app, &world)).collect(),
        unchanged: unchanged.into_keys().collect(),
        warnings: data_warnings(&paths, &desired, &stored.records),
    };
    if options.json {
        output::json(&preview)?;
    } else {
        print(&preview, desired.apps.is_empty() && !stored.records.is_empty())?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Other repos are fetched into a scratch folder, so that planning changes nothing on the node.
async fn resolve(
    revision: &Revision,
    (node, is_own): (&str, bool),
    config: &Config,
    folder: &Path,
) -> anyhow::Result<Desired> {
    let origin = WorkingTree::origin();
    // Before libgit2 starts here, and changes the environment.
    let access = config.access();
    let repo = Remote::new(
        &config.repo.clone().or_else(|| WorkingTree::origin_url(folder)).unwrap_or(folder.display().to_string()),
    );
    let placed = Placed { revision, repo: &repo, origin: &origin };
    let in_working_tree = |query: &Query| query.reference == Some(Reference::Commit(origin.commit.clone()));
    let mut known: BTreeMap<(Remote, Query), Result<Rc<Answer>, String>> = BTreeMap::new();
    for (remote, queries) in placed.queries() {
        let (local, fetched): (Vec<_>, Vec<_>) = queries.into_iter().partition(in_working_tree);
        if !fetched.is_empty() {
            let answers = git::ask_once(&remote, &access, &fetched).await?;
            known.extend(
                fetched.into_iter().zip(answers).map(|(query, answer)| ((remote.clone(), query), answer.map(Rc::new))),
            );
        }
        if !local.is_empty() {
            let tree = WorkingTree::read(folder)?;
            for query in local {
                let answer = Rc::new(tree.answer(&query.part)?);
                known.insert((remote.clone(), query), Ok(answer));
            }
        }
    }
    let lookup = |remote: &Remote, query: &Query| match known.get(&(remote.clone(), query.clone())) {
        Some(Ok(answer)) => Lookup::Answered(answer.clone()),
        Some(Err(error)) => Lookup::Unreachable(error.clone()),
        None => Lookup::Pending,
    };
    let vault = Vault::read_only(config.paths()?);
    Ok(placed.resolve(node, lookup, |spec| if is_own { vault.admit(spec) } else { Ok(None) }, |_, _| Ok(())))
}

fn observe(paths: &Paths, https: Option<SocketAddr>) -> anyhow::Result<Observed> {
    let processes = process::registered(paths)?.into_iter().map(|(tag, identity)| {
        let pid = identity.filter(|identity| identity.stat().is_some()).map(|identity| identity.pid);
        let life = match pid {
            Some(_) => Life::Running,
            None => Life::Ended(process::Ending::Unwitnessed.interpret(&tag.role, &paths.outcome(tag.id))),
        };
        (tag.id, Process::new(tag, pid, life))
    });
    Ok(Observed {
        processes: processes.collect(),
        releases: release::Inventory::default().survey(paths)?,
        unfinished_moves: data::unfinished_moves(paths)?,
        front: Front { https, ..Front::default() },
        ..Observed::default()
    })
}

/// Judges the data on the node by the specs of the working tree.
fn data_warnings(paths: &Paths, desired: &Desired, records: &BTreeMap<String, Record>) -> Vec<String> {
    let new_apps = desired.apps.iter().filter(|(name, _)| !records.contains_key(*name));
    let heirs: Vec<_> = new_apps.map(|(_, wanted)| &*wanted.spec).collect();
    let mut warnings = Vec::new();
    for (name, record) in records {
        let view = data::AppView::new(name, desired.apps.get(name).map(|wanted| wanted.spec.clone()), Some(record));
        let found = [data::warn_of_live_release(paths, &view), data::warn_of_the_rest(paths, &view, &heirs)].concat();
        warnings.extend(found.iter().map(|warning| format!("{name}: {}", warning.message)));
    }
    warnings
}

fn preview(name: String, app: AppPlan, world: &World) -> AppPreview {
    let running = world.records.get(&name).and_then(Record::active_target);
    let desired = world.desired.and_then(|desired| desired.apps.get(&name)?.target());
    AppPreview {
        name,
        diff: desired.map(|desired| changes::between(running.map(AsRef::as_ref), desired)).unwrap_or_default(),
        recipe: app
            .record
            .iter()
            .flat_map(|record| &record.attempt)
            .flat_map(|attempt| attempt.target.recipe.describe())
            .collect(),
        changes: app.events.iter().map(|event| format!("{}: {}", event.reason, event.message)).collect(),
        actions: app.actions.iter().map(ToString::to_string).collect(),
        state: app.condition.state,
        reason: app.condition.reason,
        message: app.condition.message,
    }
}

fn print(preview: &Preview, removes_all: bool) -> anyhow::Result<()> {
    let say = |colour, line: &str| {
        output::wrap(line, 2, output::width()).iter().try_for_each(|line| output::say_in(colour, line))
    };
    for app in &preview.apps {
        output::say_in((app.reason == Some(Reason::Removing)).then_some(Colour::Red), &app.name)?;
        for Change { field, running, desired } in &app.diff {
            running.iter().try_for_each(|value| say(Some(Colour::Red), &format!("- {field}: {value}")))?;
            desired.iter().try_for_each(|value| say(Some(Colour::Green), &format!("+ {field}: {value}")))?;
        }
        let next = app.actions.iter().map(|action| format!("next: {action}"));
        let waits = app
            .reason
            .filter(|reason| app.actions.is_empty() && *reason != Reason::Removing)
            .map(|reason| format!("{}, {reason}: {}", app.state, app.message));
        app.changes
            .iter()
            .chain(&app.recipe)
            .cloned()
            .chain(next)
            .chain(waits)
            .try_for_each(|line| say(None, &line))?;
        output::say("")?;
    }
    for warning in &preview.warnings {
        for line in output::wrap(&format!("warning: {warning}"), 0, output::width()) {
            output::say_in(Some(Colour::Yellow), &line)?;
        }
    }
    let mut lines = Vec::new();
    if removes_all {
        lines.push("This removes every app, so it is held until `reconciler sync --allow-empty`.".to_owned());
    }
    lines.push(match preview.apps.len() {
        0 => format!("No changes on {}.", preview.node),
        changed => format!(
            "On {}: {} to change, {} unchanged.",
            preview.node,
            output::count(changed, "app"),
            preview.unchanged.len()
        ),
    });
    output::say(&lines.join("\n"))
}
