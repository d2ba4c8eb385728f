//! The two halves of a restore: the download while the app runs, and the replacement of its data while it is stopped.

use std::fs::{self, File};

use anyhow::Context;

use super::dump::{self, DUMP};
use super::session::Session;
use super::swap::{self, Journal, Phase, Side};
use super::{Failure, download, keep_warnings, set_aside};
use crate::{files, platform};

pub fn download(session: &Session, snapshot: &str, restore: &str) -> Result<(), Failure> {
    download::begin(session, snapshot, restore)?;
    let order = session.order;
    // A load may overwrite a database elsewhere, so that is dumped into the folder that is about to be set aside.
    if let Some(run) = &order.run
        && order.load.is_some()
        && order.has_release
    {
        session.say("Dumping the present data, to keep it.");
        let file = session.shared()?.join(DUMP);
        if let Err(failure) = dump::dump(session, run, &file) {
            session.complain(&format!("The restore goes on without that dump: {}.", failure.message));
            let _ = session.as_user(|| files::remove_tree(&file));
        }
    }
    Ok(())
}

pub fn replace(session: &Session, snapshot: &str, restore: &str) -> Result<(), Failure> {
    let mut journal = match Journal::load(session.paths, &session.order.app) {
        Ok(Some(journal)) if journal.restore == restore && journal.phase != Phase::Downloading => journal,
        // An older agent has begun this restore.
        _ => download::begin(session, snapshot, restore)?,
    };
    match advance(session, &mut journal) {
        Ok(()) => finish(session, &journal),
        // The next try goes on from the journal.
        Err(failure) if session.is_interrupted() => Err(failure),
        Err(failure) => Err(undo(session, &mut journal, failure)),
    }
}

/// Goes through the phases that are left.
fn advance(session: &Session, journal: &mut Journal) -> Result<(), Failure> {
    if journal.phase == Phase::Loading {
        session.say("The last try was cut off, and may have loaded half the dump. Starting over.");
        delete_live(session, journal)?;
        download::fetch(session, journal)?;
        journal.enter(session, Phase::MovingIn)?;
    }
    loop {
        let next = match &journal.phase {
            Phase::Downloading | Phase::Downloaded => {
                let folders = journal.places.iter().map(|place| place.kept.clone()).collect();
                set_aside::note(session.paths, &session.order.app, &journal.name, folders)?;
                Phase::SettingAside
            }
            Phase::SettingAside => {
                journal.move_all(session, Side::Live, Side::Kept)?;
                Phase::MovingIn
            }
            Phase::MovingIn => {
                journal.move_all(session, Side::Staged, Side::Live)?;
                create_shared_dirs(session)?;
                if session.order.load.is_some() { Phase::Loading } else { Phase::Done }
            }
            Phase::Loading => {
                load(session, journal)?;
                Phase::Done
            }
            Phase::PuttingBack(why) | Phase::PutBack(why) => return Err(Failure::failed(why.clone())),
            Phase::Done => return Ok(()),
        };
        journal.enter(session, next)?;
    }
}

/// Those that were excluded are missing, and the release has links to them.
fn create_shared_dirs(session: &Session) -> anyhow::Result<()> {
    let root = session.shared()?;
    for dir in &session.order.shared.dirs {
        if let Err(error) = session.as_user(|| fs::create_dir_all(root.join(dir))) {
            session.complain(&format!("warning: cannot create the shared folder `{dir}`: {error}"));
        }
    }
    Ok(())
}

fn load(session: &Session, journal: &Journal) -> Result<(), Failure> {
    let file = session.shared()?.join(DUMP);
    let Some(command) = &session.order.load else { return Ok(()) };
    if !file.exists() {
        session.complain("warning: the snapshot has no dump, so backup.load is not run");
        return Ok(());
    }
    session.say("Loading the dump.");
    dump::load(session, command, &file).map_err(|mut failure| {
        if !session.order.has_release {
            failure.message += " (it ran in the shared folder, since the app has no release; see `reconciler status`)";
        }
        failure
    })?;
    session.as_user(|| files::remove_tree(&file)).context("cannot remove the dump")?;
    for place in journal.places.iter().filter(|place| !place.is_file) {
        let flushed = File::open(&place.live).and_then(|folder| platform::flush_file_system(&folder));
        flushed.context("cannot write the loaded data to the disk")?;
    }
    Ok(())
}

/// Deletes what was restored and loaded. It is for the phase `Loading` alone, in which the app's own data is aside.
fn delete_live(session: &Session, journal: &Journal) -> anyhow::Result<()> {
    journal.remove_downloads(session)?;
    journal.move_all(session, Side::Live, Side::Staged)?;
    journal.remove_downloads(session)
}

fn finish(session: &Session, journal: &Journal) -> Result<(), Failure> {
    journal.ledger.store(session.paths, &session.order.app)?;
    keep_warnings(session, &[]);
    if let Err(error) = journal.remove_downloads(session) {
        session.complain(&format!("warning: {error:#}"));
    }
    let dump = session.shared()?.join(DUMP);
    if session.order.run.is_some() && dump.exists() {
        session.say(&format!("There is no backup.load, so load {} yourself before the next backup.", dump.display()));
    }
    session.say(&format!("What was there before is kept in {}", journal.kept_folders()));
    Ok(())
}

fn undo(session: &Session, journal: &mut Journal, failure: Failure) -> Failure {
    let message = match put_back(session, journal, &failure.message) {
        Ok(()) => format!("{}, so the shared folder is as it was", failure.message),
        Err(error) => format!("{}, and {} cannot be put back: {error:#}", failure.message, journal.kept_folders()),
    };
    Failure { message, ..failure }
}

fn put_back(session: &Session, journal: &mut Journal, why: &str) -> anyhow::Result<()> {
    if journal.phase == Phase::MovingIn {
        journal.enter(session, Phase::Loading)?;
    }
    if journal.phase == Phase::Loading {
        delete_live(session, journal)?;
    }
    if !matches!(journal.phase, Phase::PutBack(_)) {
        journal.enter(session, Phase::PuttingBack(why.to_owned()))?;
        journal.move_all(session, Side::Kept, Side::Live)?;
        journal.enter(session, Phase::PutBack(why.to_owned()))?;
    }
    for place in journal.places.iter().filter(|place| swap::is_hollow(&place.kept)) {
        place.with_rights(session, || files::remove_tree(&place.kept))?;
    }
    set_aside::note(session.paths, &session.order.app, &journal.name, Vec::new())?;
    journal.remove_downloads(session)
}
