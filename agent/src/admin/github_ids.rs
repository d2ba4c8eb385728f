//! Ties each dashboard user's name to the GitHub account that first logged in with it.
//!
//! A name is free for anyone once its owner has renamed or deleted the account. An account's id never changes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::Context;

use crate::files;
use crate::paths::Paths;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GitHubUser {
    /// In lower case.
    pub name: String,
    /// `None` in a session from before ids were kept, or if the server has told none.
    pub id: Option<u64>,
}

/// By site and name, the id. A name that was forgotten keeps an empty entry, which ends the sessions without an id.
type Ties = BTreeMap<String, BTreeMap<String, Option<u64>>>;

/// No method waits, so on the agent's one thread two logins cannot both be the first.
pub struct GitHubIds {
    folder: PathBuf,
    file: PathBuf,
}

impl GitHubIds {
    pub fn new(paths: &Paths) -> Self {
        Self { folder: paths.root().to_owned(), file: paths.root().join("github-users.json") }
    }

    /// Returns whether this account owns the name. The first to log in with a name becomes its owner.
    pub fn claim(&self, site: &str, user: &GitHubUser) -> anyhow::Result<bool> {
        let mut ties = self.read()?;
        let names = ties.entry(site.to_owned()).or_default();
        let is_free = names.get(&user.name).is_none_or(Option::is_none);
        if is_free && user.id.is_some() {
            names.insert(user.name.clone(), user.id);
            self.write(&ties)?;
        }
        Ok(owns(&ties, site, user))
    }

    /// Whether a session's account still owns its name. A file that cannot be read admits nobody.
    pub fn admits(&self, site: &str, user: &GitHubUser) -> bool {
        self.read().is_ok_and(|ties| owns(&ties, site, user))
    }

    /// Frees the name for the next account that logs in with it. Returns whether it was tied to one.
    pub fn forget(&self, name: &str) -> anyhow::Result<bool> {
        let mut ties = self.read()?;
        let mut was_tied = false;
        for id in ties.values_mut().filter_map(|names| names.get_mut(name)) {
            was_tied |= id.take().is_some();
        }
        if was_tied {
            self.write(&ties)?;
        }
        Ok(was_tied)
    }

    fn read(&self) -> anyhow::Result<Ties> {
        let file = self.file.display();
        match fs::read(&self.file) {
            Ok(text) => serde_json::from_slice(&text)
                .with_context(|| format!("{file} is damaged; mend it, or delete it to tie every name anew")),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Ties::new()),
            Err(error) => Err(error).with_context(|| format!("cannot read {file}")),
        }
    }

    fn write(&self, ties: &Ties) -> anyhow::Result<()> {
        files::write_atomically(&self.file, &serde_json::to_vec_pretty(ties)?, 0o600)
            .and_then(|()| File::open(&self.folder)?.sync_all())
            .with_context(|| format!("cannot write {}", self.file.display()))
    }
}

fn owns(ties: &Ties, site: &str, user: &GitHubUser) -> bool {
    let entry = ties.get(site).and_then(|names| names.get(&user.name));
    match user.id {
        Some(_) => entry == Some(&user.id),
        None => entry.is_none(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_kept_for_each_site_and_a_login_without_one_ends_at_the_first_with_one() {
        let folder = tempfile::tempdir().unwrap();
        let ids = GitHubIds::new(&Paths::new(folder.path().to_owned()));
        let ann = |id| GitHubUser { name: "ann".into(), id };
        assert!(ids.admits("a", &ann(None)));
        assert!(ids.claim("a", &ann(Some(1))).unwrap());
        assert!(!ids.claim("a", &ann(None)).unwrap());
        assert!(!ids.admits("b", &ann(Some(1))));
        assert!(ids.claim("b", &ann(Some(2))).unwrap());
        assert!(ids.forget("ann").unwrap());
        assert!(!ids.admits("a", &ann(None)));
    }
}
