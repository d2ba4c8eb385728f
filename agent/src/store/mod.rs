//! The SQLite file that holds records, events and the last good revision.

mod clock;
mod events;
mod mirror;
mod schema;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
pub use clock::Clock;
pub use events::LoggedEvent;
pub use mirror::{Mirror, mirrored_part};
use reconciler_spec::SpecFile;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, params};
use serde::de::DeserializeOwned;

use crate::model::{JobRecord, Origin, Record};
use crate::space;

/// On a disk that is nearly full, the write-ahead log is kept to this many pages.
const SMALL_LOG_PAGES: u32 = 16;

pub struct Store {
    /// `None` while the file cannot be opened for writing, as on a full disk. Each write tries again.
    connection: Option<Connection>,
    path: PathBuf,
    inode: u64,
}

/// The spec files of an accepted commit. They are kept as text, which every version can read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredRevision {
    pub origin: Origin,
    pub files: Vec<SpecFile>,
}

#[derive(Default)]
pub struct Contents {
    pub records: BTreeMap<String, Record>,
    pub jobs: BTreeMap<String, JobRecord>,
    pub revision: Option<StoredRevision>,
    pub clock: Option<clock::Saved>,
    /// That of the last transaction that was mirrored.
    pub serial: u64,
    /// The records that could not be read, by the name of their app or job.
    pub unreadable: BTreeMap<String, Vec<u8>>,
}

/// What one transaction writes.
pub struct Changes<'a> {
    /// `None` deletes.
    pub records: Vec<(String, Option<&'a Record>)>,
    pub jobs: Vec<(String, Option<&'a JobRecord>)>,
    pub revision: Option<&'a StoredRevision>,
    pub events: &'a [LoggedEvent],
    pub clock: clock::Saved,
    pub serial: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// The transaction survives a killed agent. A power cut may take it.
    Written,
    Synced,
}

impl Store {
    /// A damaged file is set aside, and where it went is returned. A file on a full disk is only read.
    pub fn open(path: &Path) -> anyhow::Result<(Self, Contents, Option<PathBuf>)> {
        let mut store = Self { connection: None, path: path.to_owned(), inode: 0 };
        let cannot_open = || format!("cannot open {}", path.display());
        match store.connect_and_load() {
            Err(error) if is_damage(&error) => {
                let aside = store.start_afresh()?;
                let contents = store.connect_and_load().with_context(cannot_open)?;
                Ok((store, contents, Some(aside)))
            }
            loaded => Ok((store, loaded.with_context(cannot_open)?, None)),
        }
    }

    fn connect_and_load(&mut self) -> anyhow::Result<Contents> {
        match self.writable().map(drop) {
            Ok(()) => self.load(),
            Err(error) if !lacks_room(&error, &self.path) => Err(error),
            Err(_) if !self.path.exists() => Ok(Contents::default()),
            Err(_) => {
                let reader = self.without_writing()?;
                schema::check_integrity(reader.readable()?)?;
                if reader.is_created()? { reader.load() } else { Ok(Contents::default()) }
            }
        }
    }

    /// For commands that run beside the agent. `None` on a node that has never run.
    pub fn open_read_only(path: &Path) -> anyhow::Result<Option<Self>> {
        if !path.exists() {
            return Ok(None);
        }
        let open = || -> anyhow::Result<_> {
            let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
            let mut store = Self { connection: Some(connection), path: path.to_owned(), inode: 0 };
            if store.is_created().is_err_and(|error| lacks_room(&error, path)) {
                store = store.without_writing()?;
            }
            Ok(store.is_created()?.then_some(store))
        };
        open().with_context(|| format!("cannot read {}", path.display()))
    }

    /// Opens the file in a way that needs no room on the disk, and still reads its write-ahead log.
    ///
    /// In exclusive mode SQLite keeps the log's index in memory instead of in a file. Without locks, that mode shuts
    /// nobody out. There is no writer to wait for, since a writer would have made the index file.
    fn without_writing(&self) -> anyhow::Result<Self> {
        let connection =
            Connection::open_with_flags_and_vfs(&self.path, OpenFlags::SQLITE_OPEN_READ_ONLY, "unix-none")?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
        Ok(Self { connection: Some(connection), path: self.path.clone(), inode: 0 })
    }

    fn is_created(&self) -> anyhow::Result<bool> {
        Ok(schema::version(self.readable()?)? > 0)
    }

    fn readable(&self) -> anyhow::Result<&Connection> {
        self.connection.as_ref().context("the state file is not open")
    }

    fn writable(&mut self) -> anyhow::Result<&mut Connection> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect()?,
        };
        Ok(self.connection.insert(connection))
    }

    fn connect(&mut self) -> anyhow::Result<Connection> {
        // An attempt would fail, and keep the last blocks from the apps.
        ensure!(!space::is_full(&self.path), "the disk is full");
        let mut connection = Connection::open(&self.path)?;
        // The specs in it may hold private values. SQLite gives its side files the same mode.
        fs::set_permissions(&self.path, fs::Permissions::from_mode(0o640))?;
        schema::prepare(&mut connection)?;
        if space::is_low(&self.path) {
            connection.pragma_update(None, "wal_autocheckpoint", SMALL_LOG_PAGES)?;
        }
        self.inode = fs::metadata(&self.path)?.ino();
        Ok(connection)
    }

    /// Empties the write-ahead log and keeps it short, so that writes fit in the blocks that it already has.
    pub fn reuse_log(&self) {
        if let Some(connection) = &self.connection {
            // Where this fails, so does the next write, which reports it.
            let _ = connection.pragma_update(None, "wal_autocheckpoint", SMALL_LOG_PAGES);
            let _ = connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)");
        }
    }

    pub fn is_writable(&self) -> bool {
        self.connection.is_some()
    }

    /// False once the file has been deleted or replaced, as writes then go nowhere.
    pub fn is_in_place(&self) -> bool {
        self.connection.is_none() || fs::metadata(&self.path).is_ok_and(|file| file.ino() == self.inode)
    }

    /// Continues in an empty file from the next write on, and returns where the old one went.
    pub fn start_afresh(&mut self) -> anyhow::Result<PathBuf> {
        let aside = set_aside(&self.path)?;
        // Closing deletes the write-ahead log by name, so it must come before there is a new one.
        self.connection = None;
        Ok(aside)
    }

    pub fn load(&self) -> anyhow::Result<Contents> {
        let snapshot = self.readable()?.unchecked_transaction()?;
        let mut select = snapshot.prepare("SELECT path, content FROM spec_files ORDER BY path")?;
        let files = select.query_map([], |row| Ok(SpecFile { path: row.get(0)?, content: row.get(1)? }))?;
        let files = files.collect::<Result<_, _>>()?;
        let mut unreadable = BTreeMap::new();
        Ok(Contents {
            records: read_records(&snapshot, "apps", &mut unreadable)?,
            jobs: read_records(&snapshot, "jobs", &mut unreadable)?,
            revision: read_setting(&snapshot, "revision")?.map(|origin| StoredRevision { origin, files }),
            clock: read_setting(&snapshot, "clock")?,
            serial: read_setting(&snapshot, "serial")?.unwrap_or(0),
            unreadable,
        })
    }

    pub fn save(&mut self, changes: &Changes, durability: Durability) -> anyhow::Result<()> {
        let connection = self.writable()?;
        if durability == Durability::Written {
            return Self::write(connection, changes);
        }
        connection.pragma_update(None, "synchronous", "FULL")?;
        let written = Self::write(connection, changes);
        connection.pragma_update(None, "synchronous", "NORMAL")?;
        written
    }

    fn write(connection: &mut Connection, changes: &Changes) -> anyhow::Result<()> {
        let transaction = connection.transaction()?;
        let set = |key: &str, value: String| {
            transaction.prepare_cached("INSERT OR REPLACE INTO settings VALUES (?, ?)")?.execute([key, &value])
        };
        put_records(&transaction, "apps", &changes.records)?;
        put_records(&transaction, "jobs", &changes.jobs)?;
        if let Some(revision) = changes.revision {
            set("revision", serde_json::to_string(&revision.origin)?)?;
            transaction.execute("DELETE FROM spec_files", [])?;
            for file in &revision.files {
                transaction
                    .prepare_cached("INSERT INTO spec_files VALUES (?, ?)")?
                    .execute(params![file.path, file.content])?;
            }
        }
        events::append(&transaction, changes.events)?;
        set("clock", serde_json::to_string(&changes.clock)?)?;
        set("serial", changes.serial.to_string())?;
        Ok(transaction.commit()?)
    }
}

fn read_records<T: DeserializeOwned>(
    connection: &Connection,
    table: &str,
    unreadable: &mut BTreeMap<String, Vec<u8>>,
) -> anyhow::Result<BTreeMap<String, T>> {
    let mut select = connection.prepare(&format!("SELECT name, CAST(record AS BLOB) FROM {table}"))?;
    let mut rows = select.query([])?;
    let mut records = BTreeMap::new();
    while let Some(row) = rows.next()? {
        let name: String = row.get(0)?;
        let text: Vec<u8> = row.get(1)?;
        match serde_json::from_slice(&text) {
            Ok(record) => _ = records.insert(name, record),
            Err(_) => _ = unreadable.insert(name, text),
        }
    }
    Ok(records)
}

/// A setting that cannot be read counts as absent.
fn read_setting<T: DeserializeOwned>(connection: &Connection, key: &str) -> anyhow::Result<Option<T>> {
    let select = "SELECT CAST(value AS BLOB) FROM settings WHERE key = ?";
    let value: Option<Vec<u8>> = connection.query_row(select, [key], |row| row.get(0)).optional()?;
    Ok(value.and_then(|value| serde_json::from_slice(&value).ok()))
}

fn put_records(
    connection: &Connection,
    table: &str,
    records: &[(String, Option<&impl serde::Serialize>)],
) -> anyhow::Result<()> {
    for (name, record) in records {
        match record {
            Some(record) => connection
                .prepare_cached(&format!("INSERT OR REPLACE INTO {table} VALUES (?, ?)"))?
                .execute([name, &serde_json::to_string(record)?])?,
            None => connection.execute(&format!("DELETE FROM {table} WHERE name = ?"), [name])?,
        };
    }
    Ok(())
}

/// Whether a failure to use the file may be due to a full disk. SQLite reports a full quota as any other I/O error.
pub fn lacks_room(error: &anyhow::Error, path: &Path) -> bool {
    let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
    matches!(code, Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure)) || space::is_full(path)
}

/// Whether the file's content is at fault, as opposed to the disk or the permissions.
pub fn is_damage(error: &anyhow::Error) -> bool {
    use rusqlite::Error::{InvalidColumnType, SqliteFailure};
    match error.downcast_ref() {
        // `Unknown` is SQLite's plain error, which here means a missing table or column.
        Some(SqliteFailure(failure, _)) => {
            matches!(failure.code, ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt | ErrorCode::Unknown)
        }
        Some(InvalidColumnType(..) | rusqlite::Error::Utf8Error(..)) => true,
        _ => error.is::<schema::Inconsistent>(),
    }
}

fn set_aside(path: &Path) -> anyhow::Result<PathBuf> {
    let aside = path.with_added_extension(format!("damaged-{}", jiff::Timestamp::now().as_millisecond()));
    for suffix in ["-wal", "-shm", ""] {
        let suffixed = |path: &Path| PathBuf::from_iter([[path.as_os_str(), suffix.as_ref()].join("".as_ref())]);
        if suffixed(path).exists() {
            fs::rename(suffixed(path), suffixed(&aside))
                .with_context(|| format!("cannot set {} aside", path.display()))?;
        }
    }
    Ok(aside)
}
