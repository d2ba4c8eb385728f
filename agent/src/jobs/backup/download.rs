//! Chooses the snapshot for a restore, and downloads each part of it to the disk where that part lives.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::dump::DUMP;
use super::layout::{Elsewhere, Kind, Layout, is_mount};
use super::ledger::{Ledger, newest_of_others};
use super::linked_files::{self, COPIES};
use super::restic::{self, Opened, Repository, Snapshot};
use super::session::Session;
use super::swap::{self, Journal, Phase, Place, Side, is_folder};
use super::{Failure, Order, ownership, set_aside};
use crate::model::Reason;
use crate::{files, platform};

/// Returns the journal of a new restore, whose download is complete.
pub fn begin(session: &Session, wanted: &str, restore: &str) -> Result<Journal, Failure> {
    let order = session.order;
    let repository = open(session)?;
    let snapshot = choose(order, &repository, wanted)?;
    let mut ledger = Ledger::load(session.paths, &order.app)?;
    ledger.assess(&repository, &order.location, &order.node);
    session.say(&format!(
        "Restoring snapshot {} of {}, from {:.0}.",
        snapshot.short_id(),
        snapshot.node,
        snapshot.time
    ));
    ledger.note_restore(&repository, &order.location, &order.node, snapshot);
    for warning in ownership::predecessor_warnings(order, &ledger, &repository) {
        session.complain(&format!("warning: {warning}"));
    }

    let layout = Layout::survey(session)?;
    let elsewhere = reachable(order, &layout)?;
    // The journal of a restore that was given up halfway is replaced, and what that set aside stays on the index.
    Journal::discard(session)?;
    let name = format!("{}{}", set_aside::PREFIX, jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S%.3fZ"));
    let mut places = vec![root_place(session, &layout.root, &name)];
    places.extend(elsewhere.iter().map(|found| session.as_user(|| place_of(found, &name))));
    let mut journal = Journal {
        restore: restore.to_owned(),
        name,
        snapshot: snapshot.id.clone(),
        phase: Phase::Downloading,
        places,
        fixed: elsewhere.iter().map(|found| found.path.clone()).collect(),
        ledger,
    };
    journal.enter(session, Phase::Downloading)?;
    if let Err(failure) = fetch(session, &journal) {
        let _ = Journal::discard(session);
        return Err(failure);
    }
    drop_unaffected(session, &mut journal);
    // The next backup overwrites a dump that nobody has loaded, and then this snapshot is its only copy.
    if order.load.is_none() && order.run.is_some() && journal.places[0].on(Side::Staged).join(DUMP).exists() {
        journal.ledger.spare(&repository, &order.node, snapshot);
    }
    journal.enter(session, Phase::Downloaded)?;
    Ok(journal)
}

fn open(session: &Session) -> Result<Repository, Failure> {
    let location = &session.order.shown_location;
    session.say(&format!("Opening the repository {location}."));
    match restic::open(session)? {
        Opened::Found(repository) => Ok(repository),
        Opened::Absent(why) => {
            let message = format!("there is no repository at {location}, or it is out of reach. restic says: {why}");
            Err(Failure::new(Reason::RepositoryMissing, message))
        }
    }
}

/// `wanted` is `latest`, or the beginning of an id.
fn choose<'a>(order: &'a Order, repository: &'a Repository, wanted: &str) -> Result<&'a Snapshot, Failure> {
    let app = &order.app;
    let candidates: Vec<_> = if wanted != "latest" {
        let prefix = wanted.to_ascii_lowercase();
        repository.snapshots.iter().filter(|snapshot| snapshot.id.starts_with(&prefix)).collect()
    } else if let Some(newest) = repository.snapshots_of(&order.node).next_back() {
        vec![newest]
    } else {
        newest_of_others(repository, &order.node).collect()
    };
    let message = match candidates[..] {
        [snapshot] => return Ok(snapshot),
        [] if wanted == "latest" => format!("{} has no snapshot of {app}", order.shown_location),
        [] => format!("{app} has no such snapshot; `reconciler backup list {app}` shows them"),
        _ => {
            let describe = |snapshot: &&Snapshot| {
                format!("{} of {} from {:.0}", snapshot.short_id(), snapshot.node, snapshot.time)
            };
            let choices = candidates.iter().map(describe).collect::<Vec<_>>().join(", ");
            format!("choose a snapshot with `reconciler backup restore {app} ID`: {choices}")
        }
    };
    Err(Failure::failed(message))
}

/// Returns the links and mounts that a restore writes through. It fails where the disk of one is missing.
fn reachable(order: &Order, layout: &Layout) -> Result<Vec<Elsewhere>, Failure> {
    let mut found = layout.elsewhere.clone();
    for link in &layout.dangling {
        let is_lost_file = link.kind == Kind::LinkedFile && link.real.parent().is_some_and(Path::is_dir);
        if is_lost_file {
            found.push(link.clone());
        } else if link.kind == Kind::LinkedFile || order.declares_folder(&link.path) {
            return Err(Failure::failed(format!(
                "`{}` in the shared folder is a link to {}, which cannot be found; mount its disk, create the folder, \
                 or remove the link",
                link.path.display(),
                link.real.display()
            )));
        }
    }
    Ok(found)
}

fn root_place(session: &Session, root: &Path, name: &str) -> Place {
    let own = session.paths.app(&session.order.app);
    if session.paths.shared(&session.order.app).is_symlink() || is_mount(root) {
        let shared =
            Elsewhere { path: PathBuf::new(), real: root.to_owned(), kind: Kind::LinkedFolder, is_excluded: false };
        return place_of(&shared, name);
    }
    Place {
        path: PathBuf::new(),
        live: root.to_owned(),
        is_file: false,
        staging: own.join("restored"),
        kept: own.join(name),
    }
}

/// Puts the download and the old data beside the live data, out of the app's sight, or else hidden within it.
fn place_of(found: &Elsewhere, name: &str) -> Place {
    let is_file = found.kind == Kind::LinkedFile;
    let beside = |suffix: &str| found.real.with_added_extension(suffix);
    let mut place = Place {
        path: found.path.clone(),
        live: found.real.clone(),
        is_file,
        staging: beside("reconciler-restored"),
        kept: beside(name),
    };
    if !is_file && (is_mount(&found.real) || !can_create(&place.kept)) {
        place.staging = found.real.join(swap::STAGED);
        place.kept = found.real.join(format!("{}{}", swap::KEPT, name.trim_start_matches(set_aside::PREFIX)));
    }
    place
}

fn can_create(folder: &Path) -> bool {
    fs::create_dir(folder).and_then(|()| fs::remove_dir(folder)).is_ok()
}

/// Fills the staging folder of each place, and returns once that would outlast a power cut.
pub fn fetch(session: &Session, journal: &Journal) -> Result<(), Failure> {
    journal.remove_downloads(session)?;
    let folders: Vec<_> = journal.places.iter().filter(|place| !place.is_file).collect();
    for place in &folders {
        create_staging(session, place)?;
        let filters = if place.is_root() {
            folders[1..].iter().map(|other| restic::filter("exclude", &other.path)).collect()
        } else {
            vec![restic::filter("include", &place.path)]
        };
        restic::restore(session, &journal.snapshot, &place.staging, &filters)?;
    }
    session.as_user(|| distribute_files(journal, &folders))?;
    for place in &journal.places {
        if let Ok(staging) = File::open(&place.staging) {
            platform::flush_file_system(&staging).context("cannot write the download to the disk")?;
        }
    }
    Ok(())
}

fn create_staging(session: &Session, place: &Place) -> anyhow::Result<()> {
    let create = || {
        files::create_closed(&place.staging)?;
        if place.is_root() { session.give_to_user(&place.staging) } else { Ok(()) }
    };
    place.with_rights(session, create).with_context(|| format!("cannot create {}", place.staging.display()))
}

/// Puts the copies of linked files in the places of their links, and then moves out those that are linked here too.
fn distribute_files(journal: &Journal, folders: &[&Place]) -> anyhow::Result<()> {
    let staged = |path: &Path| {
        let holder = folders.iter().rfind(|place| path.starts_with(&place.path)).unwrap_or(&folders[0]);
        holder.staging.join(path)
    };
    let copies = staged(Path::new(COPIES));
    for path in linked_files::list(&copies).context("cannot list the snapshot's linked files")? {
        linked_files::relocate(&copies.join(&path), &staged(&path))
            .with_context(|| format!("cannot restore `{}`", path.display()))?;
    }
    for place in journal.places.iter().filter(|place| place.is_file) {
        let downloaded = staged(&place.path);
        let is_plain_file = fs::symlink_metadata(&downloaded).is_ok_and(|metadata| metadata.is_file());
        if !is_plain_file || is_unchanged(&downloaded, &place.live) {
            continue;
        }
        let targets = linked_files::with_journals(&place.on(Side::Staged));
        for (from, to) in linked_files::with_journals(&downloaded).iter().zip(targets) {
            if from.is_file() {
                linked_files::relocate(from, &to).with_context(|| {
                    format!("cannot restore {}, which `{}` links to", place.live.display(), place.path.display())
                })?;
            }
        }
    }
    Ok(())
}

/// A link may lead to a file of the system that the app cannot write, such as a certificate.
fn is_unchanged(downloaded: &Path, live: &Path) -> bool {
    const MAX_COMPARED: u64 = 1 << 20;
    let read_small = |file: &Path| {
        let has_journal = linked_files::with_journals(file)[1..].iter().any(|journal| journal.exists());
        let is_small = fs::metadata(file).ok()?.len() <= MAX_COMPARED;
        if is_small && !has_journal { fs::read(file).ok() } else { None }
    };
    read_small(live).is_some_and(|content| read_small(downloaded) == Some(content))
}

/// Leaves a link or a mount alone where the snapshot has nothing for it, unless `load` is to fill it anew.
fn drop_unaffected(session: &Session, journal: &mut Journal) {
    let order = session.order;
    journal.places.retain(|place| {
        let staged = place.on(Side::Staged);
        let is_declared = order.declares_folder(&place.path) || order.declares_file(&place.path);
        let is_loaded = order.load.is_some() && is_declared && order.excludes(&place.path);
        let is_downloaded = if place.is_file { staged.is_file() } else { is_folder(&staged) };
        if place.is_root() || is_loaded || is_downloaded {
            return true;
        }
        if !place.is_file {
            session.say(&format!("The snapshot has no data for `{}`, which stays as it is.", place.path.display()));
        }
        let _ = session.as_user(|| files::remove_tree(&place.staging));
        false
    });
}

/// Brings back the app's `env_file` alone, if it is missing. Without it no release is made for `load` to run in.
pub fn fetch_env_file(session: &Session, wanted: &str) -> Result<(), Failure> {
    let Some(file) = session.order.env_file.as_deref().map(Path::new) else { return Ok(()) };
    let root = session.shared()?;
    if fs::symlink_metadata(root.join(file)).is_ok() {
        return Ok(());
    }
    let repository = open(session)?;
    let snapshot = choose(session.order, &repository, wanted)?;
    let place = root_place(session, &root, "replaced");
    files::remove_tree(&place.staging).context("cannot clear an earlier download")?;
    create_staging(session, &place)?;
    let candidates = [Path::new(COPIES).join(file), file.to_owned()];
    let filters: Vec<_> = candidates.iter().map(|path| restic::filter("include", path)).collect();
    restic::restore(session, &snapshot.id, &place.staging, &filters)?;
    if let Some(found) = candidates.iter().map(|path| place.staging.join(path)).find(|path| path.is_file()) {
        session.as_user(|| linked_files::relocate(&found, &root.join(file))).context("cannot restore the env_file")?;
        session.say(&format!("Its env_file, {}, is restored first.", file.display()));
    }
    Ok(files::remove_tree(&place.staging).context("cannot clear the download")?)
}
