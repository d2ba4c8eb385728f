//! Makes a snapshot, if it would hold the app's data, and deletes those that have expired.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;

use super::dump::{self, Content, DUMP};
use super::layout::{Kind, LOST_AND_FOUND, Layout};
use super::ledger::Ledger;
use super::linked_files::{self, COPIES};
use super::restic::{self, Repository, Snapshot};
use super::session::{Session, word};
use super::swap::{self, Journal};
use super::{Failure, Order, keep_warnings, ownership};
use crate::files;
use crate::model::Reason;

/// The ids go on a command line. The next backup deletes the rest.
const MAX_FORGOTTEN: usize = 1000;

pub fn save(session: &Session) -> Result<(), Failure> {
    let root = session.shared()?;
    Journal::clear_for_backup(session)?;
    let mut ledger = Ledger::load(session.paths, &session.order.app)?;
    let repository = ownership::open_for_backup(session, &mut ledger)?;
    let saved = dump_and_save(session, &root, ledger, repository);
    session.as_user(|| {
        let _ = files::remove_tree(&root.join(COPIES));
        if session.order.run.is_some() {
            let _ = files::remove_tree(&root.join(DUMP));
        }
    });
    saved
}

fn dump_and_save(
    session: &Session,
    root: &Path,
    mut ledger: Ledger,
    repository: Option<Repository>,
) -> Result<(), Failure> {
    let order = session.order;
    let mut warnings = Vec::new();
    let has_dump = make_dump(session, &root.join(DUMP), &mut warnings)?;
    let layout = Layout::survey(session)?;
    require_links(order, &layout, &ledger)?;
    if !has_dump && layout.some_files.is_empty() && layout.included(Kind::LinkedFile).next().is_none() {
        return Err(nothing_to_back_up(order));
    }
    warnings.extend(layout_warnings(order, &layout));
    session.as_user(|| linked_files::copy_in(&layout))?;

    let mut repository = match repository {
        Some(repository) => repository,
        None => restic::create(session)?,
    };
    restic::remove_dead_locks(session)?;
    let selection = session.as_user(|| Selection::of(order, &layout));
    let arguments = selection.arguments(order, &repository);
    let has_wildcards = order.exclude.iter().any(|path| path.contains(['*', '?', '[']));
    if has_wildcards && !has_dump && restic::count_files(session, &arguments)? == 0 {
        return Err(nothing_to_back_up(order));
    }

    ledger.begin_backup(&repository, &order.location, &order.node);
    ledger.followed = layout.elsewhere.iter().map(|found| found.path.clone()).collect();
    ledger.store(session.paths, &order.app)?;
    let made = make_snapshot(session, &mut repository, &mut ledger, arguments)?;
    if made.paths.len() < selection.targets.len() {
        return Err(Failure::failed("the snapshot may lack a linked folder, which changed as it began".to_owned()));
    }
    warnings.extend(ownership::predecessor_warnings(order, &ledger, &repository));
    if let Err(failure) = forget_expired(session, &repository, &ledger, &made) {
        warnings.push(format!("the backup is made, but old ones are not deleted: {}", failure.message));
    }
    keep_warnings(session, &warnings);
    Ok(())
}

/// Returns whether there is a dump with something in it.
fn make_dump(session: &Session, file: &Path, warnings: &mut Vec<String>) -> Result<bool, Failure> {
    let Some(run) = &session.order.run else { return Ok(false) };
    if dump::hides_failures(session, run) {
        warnings
            .push("a failure inside a pipe of backup.run goes unnoticed, as sh has no pipefail; install bash".into());
    }
    dump::dump(session, run, file)?;
    match session.as_user(|| dump::content_of(file)).context("cannot read the dump")? {
        Content::Data => Ok(true),
        // Such a command may only prepare a file in the shared folder.
        Content::Empty if session.order.load.is_none() => {
            session.as_user(|| files::remove_tree(file)).context("cannot remove the empty dump")?;
            warnings.push("backup.run printed nothing, so the backup has the shared files and no dump".to_owned());
            Ok(false)
        }
        Content::Empty | Content::CompressedNothing => {
            let message = "the dump is empty, so no snapshot is made; backup.run must print it to standard output";
            Err(Failure::new(Reason::NothingToBackUp, message.to_owned()))
        }
    }
}

fn nothing_to_back_up(order: &Order) -> Failure {
    let cause = if !order.exclude.is_empty() {
        "its shared folder has no file outside `backup.exclude`"
    } else {
        "its shared folder has no file"
    };
    Failure::new(
        Reason::NothingToBackUp,
        format!(
            "there is nothing to back up: {cause}, and there is no dump; name the paths that the app writes to under \
             `shared`, or print a dump with `backup.run`"
        ),
    )
}

/// Programs also make links that lead nowhere, as locks, so only those count that are known to stand for data.
fn require_links(order: &Order, layout: &Layout, ledger: &Ledger) -> Result<(), Failure> {
    for link in layout.dangling.iter().filter(|link| !link.is_excluded) {
        let lacks_its_folder = link.kind == Kind::LinkedFile && !link.real.parent().is_some_and(Path::exists);
        if lacks_its_folder || order.declares_folder(&link.path) || ledger.followed.contains(&link.path) {
            return Err(Failure::failed(format!(
                "`{}` in the shared folder is a link to {}, which cannot be found; mount its disk, or remove the link",
                link.path.display(),
                link.real.display()
            )));
        }
    }
    match layout.unfollowed.iter().find(|link| !link.is_excluded && order.declares_folder(&link.path)) {
        Some(link) => Err(Failure::failed(unfollowed_message(&link.path, &link.real))),
        None => Ok(()),
    }
}

fn unfollowed_message(link: &Path, target: &Path) -> String {
    format!(
        "the backup cannot hold what is behind the link `{}`, as {} overlaps the state folder, the repository or other \
         data of the app; link to a folder of its own, or add the link to `backup.exclude`",
        link.display(),
        target.display()
    )
}

fn layout_warnings(order: &Order, layout: &Layout) -> Vec<String> {
    let mut warnings = Vec::new();
    for link in layout.unfollowed.iter().filter(|link| !link.is_excluded) {
        warnings.push(unfollowed_message(&link.path, &link.real));
    }
    if let ([only], Some(env_file)) = (&layout.some_files[..], &order.env_file)
        && only == Path::new(env_file)
        && layout.included(Kind::LinkedFile).next().is_none()
    {
        warnings
            .push("the backup holds only the env_file; name the paths that the app writes to under `shared`".into());
    }
    warnings
}

/// What restic is to save, from within the shared folder.
struct Selection {
    targets: Vec<PathBuf>,
    excluded: Vec<String>,
}

impl Selection {
    /// restic saves a link as a link, unless a target lies within it. Then it saves the whole folder instead.
    fn of(order: &Order, layout: &Layout) -> Self {
        let root = restic::literal_pattern(&layout.root);
        let mut targets = vec![PathBuf::from(".")];
        let mut excluded = vec![format!("{}*", swap::STAGED), format!("{}*", swap::KEPT), LOST_AND_FOUND.to_owned()];
        excluded.extend(order.exclude.iter().map(|path| format!("{root}/{path}")));
        for link in layout.included(Kind::LinkedFolder) {
            let mut entries = layout.entries_of(&link.path);
            entries.retain(|(path, _)| !order.excludes(path));
            // A folder is the least likely to vanish meanwhile.
            match entries.iter().find(|(_, kind)| kind.is_dir()).or(entries.first()) {
                Some((path, _)) => targets.push(path.clone()),
                None => excluded.push(restic::literal_pattern(&layout.root.join(&link.path))),
            }
        }
        if order.run.is_some() {
            excluded.push(format!("!{root}/{DUMP}"));
        }
        Self { targets, excluded }
    }

    fn arguments(&self, order: &Order, repository: &Repository) -> Vec<String> {
        let mut arguments = vec![format!("--host={}", order.node), format!("--tag={}", order.app)];
        // restic would look for one with the same targets, and without one reads every file again.
        if let Some(parent) = repository.snapshots_of(&order.node).next_back() {
            arguments.push(format!("--parent={}", parent.id));
        }
        arguments.extend(self.excluded.iter().map(|pattern| format!("--exclude={pattern}")));
        arguments.push("--".to_owned());
        arguments.extend(self.targets.iter().map(|target| word(target)));
        arguments
    }
}

/// Brings `repository` and `ledger` up to date with the new snapshot, even if that is incomplete.
fn make_snapshot(
    session: &Session,
    repository: &mut Repository,
    ledger: &mut Ledger,
    arguments: Vec<String>,
) -> Result<Snapshot, Failure> {
    let order = session.order;
    let mut words = restic::command(&["backup"]);
    words.extend(arguments);
    let incomplete = match session.run("restic backup", words, &session.shared()?) {
        Ok(()) => None,
        Err(failure) if failure.code == restic::INCOMPLETE => Some(failure),
        Err(failure) => return Err(failure),
    };
    let before = std::mem::replace(&mut repository.snapshots, restic::snapshots(session)?);
    ledger.assess(repository, &order.location, &order.node);
    ledger.store(session.paths, &order.app)?;
    if let Some(failure) = incomplete {
        return Err(Failure {
            message: "the snapshot is made, but lacks files that could not be read".into(),
            ..failure
        });
    }
    let is_new = |snapshot: &&Snapshot| before.iter().all(|old| old.id != snapshot.id);
    let made = repository.snapshots_of(&order.node).rfind(is_new);
    Ok(made.context("the repository does not list the new snapshot")?.clone())
}

fn forget_expired(session: &Session, repository: &Repository, ledger: &Ledger, made: &Snapshot) -> Result<(), Failure> {
    const HOUR: u64 = 3600;
    let Some(keep_for) = session.order.keep_for else { return Ok(()) };
    let whole_hours = Duration::from_secs(keep_for.as_secs().div_ceil(HOUR).max(1) * HOUR);
    let expired = ledger.expired(repository, made, whole_hours);
    if expired.is_empty() {
        return Ok(());
    }
    let mut words = restic::command(&["forget", "--quiet", "--prune"]);
    words.extend(expired.iter().take(MAX_FORGOTTEN).map(|snapshot| snapshot.id.clone()));
    session.run("restic forget", words, &session.shared()?)
}
