//! Decides which files of a detected site are not published.
//!
//! The gateway applies these rules to the release on disk, so they hold for a deployment of any age. Detection
//! applies the same rules to a commit, to warn of what will be withheld.

mod contents;
mod generators;
mod names;
mod project;

use std::path::Path;

use reconciler_spec::{App, Static};
use serde::{Deserialize, Serialize};

use names::Name;
pub use project::{NotASite, not_a_site};

/// How much of a file the rules read.
pub const HEAD_SIZE: usize = 64 << 10;

const INDEX: &str = "index.html";

/// The files of a folder that is served, or might be. Paths are relative to it.
pub trait SiteFiles {
    fn exists(&self, path: &Path) -> bool;
    /// Returns the names at the top of the folder.
    fn top_names(&self) -> Vec<String>;
    /// Returns the first [`HEAD_SIZE`] bytes of a file.
    fn head(&self, file: &Path) -> Option<Vec<u8>>;

    fn text(&self, file: &Path) -> String {
        String::from_utf8_lossy(&self.head(file).unwrap_or_default()).into_owned()
    }
}

/// What a served folder is, which decides how much of it is withheld.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FolderKind {
    /// The spec names it, so nothing is withheld.
    Named,
    /// A detected framework builds it. Only what a web server would run, and private keys, are withheld.
    Built,
    /// It is the project's own folder, taken for a site because of its `index.html`. This is also assumed of a
    /// folder that an older gateway reports without its kind.
    #[default]
    Guessed,
}

impl FolderKind {
    /// This follows from what every deployment has stored, so it also holds for one that an older agent made.
    pub fn of(spec: &App, served: &Static) -> Self {
        if spec.static_files.is_some() {
            Self::Named
        } else if served.dir.is_empty() {
            Self::Guessed
        } else {
            Self::Built
        }
    }
}

/// Why a file is not published.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Private {
    SecretKey,
    Credentials,
    /// A script that a web server would run in place of sending it, such as PHP.
    ServerPage,
    ServerCode,
    Data,
    Draft,
    Config,
    GeneratorSource,
}

impl Private {
    /// Judges a file without reading it.
    pub fn by_name(path: &Path) -> Option<Self> {
        Name::of(path).private()
    }

    pub fn is_withheld_from(self, kind: FolderKind) -> bool {
        match kind {
            FolderKind::Named => false,
            FolderKind::Built => matches!(self, Self::SecretKey | Self::ServerPage),
            FolderKind::Guessed => true,
        }
    }
}

/// The rules, with what they need to know of a site as a whole.
pub struct Rules {
    /// The beginning of `index.html`.
    page: String,
    /// The folder holds an app or a generator's input, which detection refuses. An earlier deployment may still serve.
    is_app: bool,
}

impl Rules {
    pub fn of(files: &dyn SiteFiles) -> Self {
        Self { is_app: not_a_site(files).is_some(), ..Self::for_site(files) }
    }

    /// Returns the rules for a folder that is taken to be a site, whatever else it holds.
    pub fn for_site(files: &dyn SiteFiles) -> Self {
        Self { page: files.text(Path::new(INDEX)), is_app: false }
    }

    /// Returns why a file is private, or `None` for one that may be published.
    pub fn judge(&self, files: &dyn SiteFiles, path: &Path) -> Option<Private> {
        if path == Path::new(INDEX) {
            return None;
        }
        let name = Name::of(path);
        if name.is_derived() {
            return self.judge(files, &path.with_extension("")).or_else(|| name.private_archive());
        }
        // The name goes first where it already gives the gravest reason.
        let by_name = name.private();
        if by_name == Some(Private::ServerPage) {
            return by_name;
        }
        let text = if name.is_media() { String::new() } else { files.text(path) };
        if self.is_loaded_by_page(&name, &text) {
            return None;
        }
        contents::private(&name, &text)
            .or(by_name)
            .or_else(|| generators::private(files, path, &name, &text).filter(|_| !self.shows(&name)))
            .or_else(|| self.private_in_app(&name, &text))
    }

    /// Returns whether the browser runs this file, so that the page would break without it.
    fn is_loaded_by_page(&self, name: &Name, text: &str) -> bool {
        if name.is_script() {
            let mut scripts = self.page.split("<script").skip(1).filter_map(|rest| rest.split('>').next());
            return scripts.any(|tag| name.is_mentioned_in(tag));
        }
        if name.file.starts_with("appsettings.") && self.page.contains("blazor.webassembly.js") {
            return !self.is_app && contents::private(name, text).is_none();
        }
        let runs_python = ["pyscript", "pyodide", "brython"].iter().any(|runtime| self.page.contains(runtime));
        let is_for_python = name.extension() == "py" || name.file == "pyscript.toml";
        runs_python && is_for_python && !self.is_app && contents::private(name, text).is_none()
    }

    fn shows(&self, name: &Name) -> bool {
        name.is_media() && name.is_mentioned_in(&self.page)
    }

    /// Of an app, only what is plainly made for a browser is published.
    fn private_in_app(&self, name: &Name, text: &str) -> Option<Private> {
        if !self.is_app || name.is_media() || name.is_for_crawlers() {
            return None;
        }
        let is_module = name.is_script() && (text.contains("process.env") || contents::exports_for_node(text));
        if is_module || name.is_in_any(&["templates", "views"]) {
            return Some(Private::ServerCode);
        }
        (!name.is_page() && !name.is_script()).then_some(Private::Config)
    }
}
