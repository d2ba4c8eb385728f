//! Where an app's data lies: which paths of a release lead into the shared folder, and the names that `data` uses.

use std::fmt;
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;

use reconciler_spec::Shared;
use serde::{Deserialize, Serialize};

use super::Moment;

/// The endings of the files that SQLite keeps beside a database. They hold committed rows, so they move with it.
const SIDE_FILE_SUFFIXES: [&str; 3] = ["-wal", "-shm", "-journal"];

/// Returns the folders and files that a spec shares, relative to the working folder.
pub fn shared_paths(shared: &Shared) -> Vec<String> {
    shared.dirs.iter().chain(&shared.files).cloned().collect()
}

/// Returns the paths that the side files of this database would have.
pub fn side_files(database: &Path) -> [PathBuf; 3] {
    SIDE_FILE_SUFFIXES.map(|suffix| {
        let mut name = database.as_os_str().to_owned();
        name.push(suffix);
        name.into()
    })
}

/// Returns the database that `path` would be a side file of, or else `path` itself.
pub fn without_side_suffix(path: &str) -> &str {
    SIDE_FILE_SUFFIXES.iter().find_map(|suffix| path.strip_suffix(suffix)).unwrap_or(path)
}

/// Returns whether `path` is one of `roots`, lies inside one, or is a side file of one.
pub fn is_covered(path: &str, roots: &[String]) -> bool {
    roots.iter().any(|root| Path::new(path).starts_with(root) || without_side_suffix(path) == root)
}

/// Sorts the paths, and drops those that lie inside another.
pub fn outermost(mut paths: Vec<String>) -> Vec<String> {
    paths.sort();
    let mut kept: Vec<String> = Vec::new();
    for path in paths {
        if !kept.iter().any(|outer| Path::new(&path).starts_with(outer)) {
            kept.push(path);
        }
    }
    kept
}

/// How one release is connected to the shared folder now. All paths are relative to its working folder.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Links {
    /// The paths that are links into the shared folder.
    pub linked: Vec<String>,
    /// The paths where the app has put a file in the place of its link, as saving by rename does.
    pub replaced: Vec<String>,
    /// The paths that were shared once, and whose data is still linked.
    pub merged: Vec<String>,
}

/// The links that a release has, or is to get, beyond those of its own spec.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ExtraLinks {
    /// Each of these paths is one link.
    pub whole: Vec<String>,
    /// The paths that were shared once. Each is linked if it has data. Where a part of it is still shared, the files
    /// from git stay, and the rest of the data is linked in between them.
    pub merged: Vec<String>,
}

impl ExtraLinks {
    pub fn is_empty(&self) -> bool {
        self.whole.is_empty() && self.merged.is_empty()
    }
}

/// Names some data on the node, as `APP`, `APP:PATH`, `APP@COPY` or `APP@COPY:PATH`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct DataId {
    pub app: String,
    pub folder: DataFolder,
    /// A path inside that folder. It is empty for all of it.
    pub path: String,
}

/// One of the places in which an app can have data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DataFolder {
    Shared,
    /// The files that the app wrote into the release whose id begins so.
    Release(String),
    /// Files that were moved aside, by the number of their folder.
    Rescued(u32),
    /// The shared folder as it was before the restore at this time.
    Replaced(String),
}

impl DataId {
    pub fn new(app: &str, folder: DataFolder) -> Self {
        Self { app: app.to_owned(), folder, path: String::new() }
    }

    pub fn in_shared(app: &str, path: &str) -> Self {
        Self { path: path.to_owned(), ..Self::new(app, DataFolder::Shared) }
    }

    pub fn in_release(app: &str, release: &str) -> Self {
        Self::new(app, DataFolder::Release(format!("{release:.8}")))
    }
}

impl fmt::Display for DataId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.app)?;
        match &self.folder {
            DataFolder::Shared => {}
            DataFolder::Release(release) => write!(f, "@release-{release}")?,
            DataFolder::Rescued(number) => write!(f, "@rescued-{number}")?,
            DataFolder::Replaced(time) => write!(f, "@replaced-{time}")?,
        }
        if self.path.is_empty() { Ok(()) } else { write!(f, ":{}", self.path) }
    }
}

/// Every part becomes part of a path that is moved or deleted, so none can lead out of the app's folder.
impl FromStr for DataId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || format!("`{text}` is not an id as `reconciler data list` shows them, such as blog:uploads");
        let is_name = |name: &str| {
            name.starts_with(|c: char| c.is_ascii_alphanumeric())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '.')
        };
        let (head, path) = text.split_once(':').unwrap_or((text, ""));
        let (app, folder) = match head.split_once('@') {
            None => (head, DataFolder::Shared),
            Some((app, copy)) => match copy.split_once('-') {
                Some(("release", release)) if is_name(release) => (app, DataFolder::Release(release.to_owned())),
                Some(("rescued", number)) => (app, DataFolder::Rescued(number.parse().map_err(|_| invalid())?)),
                Some(("replaced", time)) if is_name(time) => (app, DataFolder::Replaced(time.to_owned())),
                _ => return Err(invalid()),
            },
        };
        let mut segments = Vec::new();
        for component in Path::new(path).components() {
            match component {
                Component::Normal(segment) => segments.push(segment.to_string_lossy()),
                Component::CurDir => {}
                _ => return Err(invalid()),
            }
        }
        if !is_name(app) {
            return Err(invalid());
        }
        Ok(Self { app: app.to_owned(), folder, path: segments.join("/") })
    }
}

impl TryFrom<String> for DataId {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<DataId> for String {
    fn from(id: DataId) -> Self {
        id.to_string()
    }
}

/// A change to an app's shared folder that a person has asked for. The app is paused while it is made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DataRequest {
    /// Moves the data to this path of the shared folder. With an empty path, it keeps the paths that it has.
    Move { from: DataId, to: String },
    /// Rescues what the spec does not share at this path. The app was linked to it, and so may still have used it.
    Remove { path: String },
}

/// Why the last task that moved an app's data did not finish.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MoveFailure {
    pub message: String,
    /// How many tasks in a row have not finished.
    pub count: u32,
    pub retry_at: Moment,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_read_as_it_is_printed_and_cannot_leave_its_folder() {
        for text in ["web", "job.x", "web:a b/c:d@e", "web@release-ab12", "web@rescued-3:a", "web@replaced-1T2.3Z"] {
            assert_eq!(text.parse::<DataId>().unwrap().to_string(), text);
        }
        assert_eq!("web:./a//b/".parse(), Ok(DataId::in_shared("web", "a/b")));
        for text in ["", "..", "a/b", "web:../x", "web:/etc", "web@", "web@rescued-x", "web@replaced-a/../b"] {
            assert!(text.parse::<DataId>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_path_covers_what_is_inside_it_and_its_side_files() {
        let roots = outermost(["data/x", "app.db", "data", "data-2"].map(str::to_owned).to_vec());
        assert_eq!(roots, ["app.db", "data", "data-2"]);
        assert!(["data/a/b", "app.db-wal"].iter().all(|path| is_covered(path, &roots)));
        assert!(["database", "app.db2"].iter().all(|path| !is_covered(path, &roots)));
    }
}
