//! The history that `reconciler events` shows.

use std::collections::BTreeSet;

use jiff::Timestamp;
use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};

use super::Store;

/// For each app and for the node, so that one crash loop does not push out the others' history.
const KEPT: u32 = 500;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LoggedEvent {
    pub time: Timestamp,
    /// `None` for the node's own.
    pub app: Option<String>,
    pub reason: String,
    pub message: String,
}

pub fn append(connection: &Connection, events: &[LoggedEvent]) -> rusqlite::Result<()> {
    let mut apps = BTreeSet::new();
    for event in events {
        let app = event.app.as_deref().unwrap_or_default();
        let mut insert =
            connection.prepare_cached("INSERT INTO events (time, app, reason, message) VALUES (?, ?, ?, ?)")?;
        insert.execute(params![event.time.as_millisecond(), app, event.reason, event.message])?;
        apps.insert(app);
    }
    for app in apps {
        let trim = "DELETE FROM events WHERE app = ?1
                    AND id <= (SELECT id FROM events WHERE app = ?1 ORDER BY id DESC LIMIT 1 OFFSET ?2)";
        connection.prepare_cached(trim)?.execute(params![app, KEPT])?;
    }
    Ok(())
}

impl Store {
    /// The newest events, oldest first.
    pub fn events(&self, app: Option<&str>, limit: u32) -> anyhow::Result<Vec<LoggedEvent>> {
        let select =
            "SELECT time, app, reason, message FROM events WHERE ?1 IS NULL OR app = ?1 ORDER BY id DESC LIMIT ?2";
        let Some(connection) = &self.connection else { return self.without_writing()?.events(app, limit) };
        let mut select = connection.prepare(select)?;
        let rows = select.query_map(params![app, limit], |row| {
            Ok(LoggedEvent {
                time: Timestamp::from_millisecond(row.get(0)?).unwrap_or_default(),
                app: Some(row.get::<_, String>(1)?).filter(|app| !app.is_empty()),
                reason: row.get(2)?,
                message: row.get(3)?,
            })
        })?;
        let mut events = rows.collect::<Result<Vec<_>, _>>()?;
        events.reverse();
        Ok(events)
    }

    pub fn delete_events(&mut self, app: &str) -> anyhow::Result<()> {
        self.writable()?.execute("DELETE FROM events WHERE app = ?", [app])?;
        Ok(())
    }
}
