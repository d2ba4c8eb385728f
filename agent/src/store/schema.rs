//! The database's format and its version.

use std::fmt;

use rusqlite::Connection;

/// Entry N takes the format from version N to N + 1. A released entry is never edited.
const MIGRATIONS: &[&str] = &[FORMAT_1, FORMAT_2];

const FORMAT_1: &str = "
    CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE apps (name TEXT PRIMARY KEY, record TEXT NOT NULL);
    CREATE TABLE jobs (name TEXT PRIMARY KEY, record TEXT NOT NULL);
    CREATE TABLE spec_files (path TEXT PRIMARY KEY, content BLOB NOT NULL);
    CREATE TABLE events (
        id INTEGER PRIMARY KEY,
        time INTEGER NOT NULL,
        app TEXT NOT NULL,
        reason TEXT NOT NULL,
        message TEXT NOT NULL
    );
    CREATE INDEX events_by_app ON events (app, id);
";

/// The tables stay as they are. Records now hold reasons that an agent of format 1 would take for damage.
const FORMAT_2: &str = "";

#[derive(Debug)]
pub struct Inconsistent(String);

impl fmt::Display for Inconsistent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the integrity check failed: {}", self.0)
    }
}

impl std::error::Error for Inconsistent {}

pub fn version(connection: &Connection) -> anyhow::Result<u32> {
    let version: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let known = MIGRATIONS.len();
    anyhow::ensure!(
        version as usize <= known,
        "it has format {version}, and this reconciler reads up to format {known}; upgrade reconciler"
    );
    Ok(version)
}

pub fn check_integrity(connection: &Connection) -> anyhow::Result<()> {
    let verdict: String = connection.pragma_query_value(None, "quick_check", |row| row.get(0))?;
    if verdict != "ok" {
        return Err(Inconsistent(verdict).into());
    }
    Ok(())
}

pub fn prepare(connection: &mut Connection) -> anyhow::Result<()> {
    let version = version(connection)?;
    check_integrity(connection)?;
    // A commit survives a killed agent without waiting for the disk. A power cut may take the last
    // few, and with them only the memory of processes that it has ended too.
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 256; PRAGMA cache_size = -64",
    )?;
    for (next, migration) in (1u32..).zip(MIGRATIONS).skip(version as usize) {
        let transaction = connection.transaction()?;
        transaction.execute_batch(migration)?;
        transaction.pragma_update(None, "user_version", next)?;
        transaction.commit()?;
    }
    Ok(())
}
