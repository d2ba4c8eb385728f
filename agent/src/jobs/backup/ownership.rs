//! Holds a repository against the ledger before a backup, and `backup reset`.

use super::ledger::{Ledger, Standing};
use super::restic::{self, Opened, Repository};
use super::session::Session;
use super::{Failure, Order, keep_warnings, swap};
use crate::files;
use crate::model::Reason;

/// Opens the repository, and fails unless the node may back up to it. `None`: there is none yet, and one may be made.
pub fn open_for_backup(session: &Session, ledger: &mut Ledger) -> Result<Option<Repository>, Failure> {
    let Order { app, node, location, shown_location, .. } = session.order;
    let repository = match restic::open(session)? {
        Opened::Found(repository) => repository,
        Opened::Absent(_) if !is_location_in_use(session) => return Ok(None),
        Opened::Absent(why) => {
            let message = format!(
                "the repository that earlier backups went to, {shown_location}, is gone or out of reach; mount its \
                 disk or mend the connection and run `reconciler backup run {app}`, or start a new one with \
                 `reconciler backup reset {app}`. restic says: {why}"
            );
            return Err(Failure::new(Reason::RepositoryMissing, message));
        }
    };
    let standing = ledger.assess(&repository, location, node);
    ledger.store(session.paths, app)?;
    match standing {
        Standing::MayBackUp => Ok(Some(repository)),
        Standing::RestoreWaiting(newest) => {
            let message = format!(
                "a restore is waiting: {shown_location} has snapshots of {app} on {node}, the newest from {:.0}, that \
                 this node has neither made nor restored. It makes no backup until `reconciler backup restore {app}` \
                 brings the data back, or `reconciler backup reset {app}` starts afresh",
                newest.time
            );
            Err(Failure::new(Reason::RestoreWaiting, message))
        }
        Standing::Replaced => {
            let message = format!(
                "the repository that earlier backups went to is gone, and {shown_location} is another; mount the \
                 right disk and run `reconciler backup run {app}`, or use this one with `reconciler backup reset {app}`"
            );
            Err(Failure::new(Reason::RepositoryMissing, message))
        }
    }
}

/// Other apps count too. Otherwise a new app would create a repository where their disk should be mounted.
fn is_location_in_use(session: &Session) -> bool {
    let apps = files::names_in(&session.paths.apps()).unwrap_or_default();
    let mut ledgers = apps.iter().filter_map(|app| Ledger::load(session.paths, app).ok());
    ledgers.any(|ledger| ledger.has_used(&session.order.location))
}

/// A node with a new name may replace a lost one, or may be one more of a fleet, so this stops no backup.
pub fn predecessor_warnings(order: &Order, ledger: &Ledger, repository: &Repository) -> Vec<String> {
    let app = &order.app;
    let mut warnings = Vec::new();
    for last in ledger.predecessors(repository, &order.node) {
        warnings.push(format!(
            "if this node replaces {}, a restore is waiting: `reconciler backup restore {app} {}` brings back its \
             snapshot from {:.0}. If not, `reconciler backup reset {app}` ends this warning",
            last.node,
            last.short_id(),
            last.time
        ));
    }
    warnings
}

pub fn check(session: &Session) -> Result<(), Failure> {
    keep_warnings(session, &[]);
    swap::Journal::clear_for_backup(session)?;
    let mut ledger = Ledger::load(session.paths, &session.order.app)?;
    if let Some(repository) = open_for_backup(session, &mut ledger)? {
        keep_warnings(session, &predecessor_warnings(session.order, &ledger, &repository));
    }
    Ok(())
}

pub fn reset(session: &Session) -> Result<(), Failure> {
    let Order { app, node, location, shown_location, .. } = session.order;
    let mut ledger = Ledger::load(session.paths, app)?;
    let repository = match restic::open(session)? {
        Opened::Found(repository) => repository,
        Opened::Absent(_) => restic::create(session)?,
    };
    ledger.assess(&repository, location, node);
    let spared = ledger.reset(&repository, location, node);
    ledger.followed.clear();
    ledger.store(session.paths, app)?;
    swap::Journal::discard(session)?;
    keep_warnings(session, &[]);
    session.say(&format!("The next backup of {app} saves its data as it is on this node, to {shown_location}."));
    if spared > 0 {
        session.say(&format!("Earlier snapshots that `keep_for` will never delete: {spared}."));
    }
    Ok(())
}
