//! What a folder would expose if it were served as files, and what to tell its owner.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::model::withholding::{FolderKind, NotASite, Private, Rules, SiteFiles, not_a_site};

/// How many files a warning names.
const MAX_NAMED: usize = 6;
/// The findings travel with every answer, so they keep only so many files of one kind from one folder.
const MAX_KEPT_OF_A_KIND: usize = MAX_NAMED + 1;
/// Frameworks copy these folders into what they build.
const COPIED_FOLDERS: [&str; 2] = ["public", "static"];
const USUAL_SITE_FOLDERS: [&str; 7] = ["public", "docs", "dist", "site", "www", "public_html", "_site"];
const APP_REMEDY: &str = "Serving the folder would publish its code and config. Set `run` to the command that starts \
                          it, or `static` to a folder that holds only public files";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Site {
    not_a_site: Option<NotASite>,
    /// Paths from the working folder, the gravest first.
    private: BTreeSet<(Private, PathBuf)>,
    /// A folder below the working folder that has an `index.html`.
    inner_site: Option<String>,
}

impl Site {
    /// `paths` are all the files of the working folder.
    pub fn examine(files: &dyn SiteFiles, paths: &[PathBuf]) -> Self {
        let has_index = |folder: &Path| files.exists(&folder.join("index.html"));
        let mut site = Self {
            not_a_site: not_a_site(files),
            private: BTreeSet::new(),
            inner_site: USUAL_SITE_FOLDERS.into_iter().find(|folder| has_index(Path::new(folder))).map(str::to_owned),
        };
        let rules = Rules::for_site(files);
        let mut kept: BTreeMap<_, usize> = BTreeMap::new();
        for path in paths {
            // Files that no page lies beside or above are hardly ever served, and are not worth reading.
            let is_in_a_site = path.ancestors().skip(1).any(has_index);
            let private = if is_in_a_site { rules.judge(files, path) } else { Private::by_name(path) };
            let Some(private) = private else { continue };
            let folder: PathBuf = path.parent().into_iter().flatten().take(2).collect();
            let count = kept.entry((private, folder)).or_default();
            if *count < MAX_KEPT_OF_A_KIND {
                *count += 1;
                site.private.insert((private, path.clone()));
            }
        }
        site
    }

    /// Returns why the working folder is not to be taken for a site.
    pub fn refusal(&self) -> Option<String> {
        Some(match self.not_a_site.as_ref()? {
            NotASite::App { language, file } => {
                format!("found an index.html, but it belongs to an app in {language} ({file}). {APP_REMEDY}")
            }
            NotASite::Redirect { file } => format!("found an index.html, but it only leads to {file}. {APP_REMEDY}"),
            NotASite::Template { generator: Some(generator) } => format!(
                "found the sources of a {} site, whose index.html is a template. Serving them would publish its \
                 drafts. Build it, as with `build: {}` and `static: {}`",
                generator.name, generator.command, generator.output
            ),
            NotASite::Template { generator: None } => "found an index.html that is a template and no finished page. \
                 Set `build` and `static` for its generator, or `run` for its server"
                .to_owned(),
        })
    }

    /// Returns a sentence for a project in which nothing was detected.
    pub fn hint(&self) -> String {
        let Some(folder) = &self.inner_site else { return String::new() };
        if self.not_a_site.is_some() {
            return String::new();
        }
        format!(". If {folder}/ is the site, add that folder to `source.path`")
    }

    /// Returns the warning for a site that is served from `dir`.
    pub fn warning(&self, kind: FolderKind, dir: &str) -> Option<String> {
        match kind {
            FolderKind::Guessed => {
                let files = self.name_files(|_, _| true)?;
                Some(format!(
                    "these files are not served, since they look like server code, config, data or drafts: {files}. \
                     Move them out of the site's folder, or set `static: .` to publish every file"
                ))
            }
            FolderKind::Built => {
                let is_copied = |path: &Path| COPIED_FOLDERS.iter().any(|folder| path.starts_with(folder));
                let files = self.name_files(|private, path| private.is_withheld_from(kind) && is_copied(path))?;
                Some(format!(
                    "these files are not served, since they look like server code or private keys: {files}. \
                     Move them elsewhere, or set `static: {dir}` to publish every file"
                ))
            }
            FolderKind::Named => {
                let is_plain = |private| !matches!(private, Private::Config | Private::GeneratorSource);
                let files = self.name_files(|private, path| is_plain(private) && path.starts_with(dir))?;
                Some(format!(
                    "`static` publishes files that look like server code, secrets, data or drafts: {files}. \
                     Move them out of that folder, and change any password that is in them"
                ))
            }
        }
    }

    fn name_files(&self, is_meant: impl Fn(Private, &Path) -> bool) -> Option<String> {
        let meant = self.private.iter().filter(|(private, path)| is_meant(*private, path));
        let mut names: Vec<_> = meant.map(|(_, path)| path.to_string_lossy().replace(char::is_control, "?")).collect();
        if names.is_empty() {
            return None;
        }
        let more = if names.len() > MAX_NAMED { " and more" } else { "" };
        names.truncate(MAX_NAMED);
        Some(format!("{}{more}", names.join(", ")))
    }
}
