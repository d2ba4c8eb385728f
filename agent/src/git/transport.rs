//! Lists a remote's refs, and brings their objects into a cache.

use std::cell::Cell;
use std::collections::BTreeMap;

use git2::{
    AutotagOption, Direction, Error, ErrorClass, ErrorCode, FetchOptions, Oid, ProxyOptions, PushOptions,
    RemoteConnection, RemoteRedirect, Repository,
};

use super::cache::Cache;
use super::local::Local;
use super::{Access, Remote};
use crate::platform;

pub type Refs = BTreeMap<String, Oid>;

/// The error of a download that was given up for its size.
pub const TOO_LARGE: ErrorCode = ErrorCode::BufSize;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum History {
    /// Only the commits that the refs name, where a remote can leave the others out.
    Tips,
    /// Back to what the cache has.
    New,
    /// The same, unless it takes more than this many bytes.
    NewWithin(u64),
    /// All of it, which also deepens a shallow cache.
    Whole,
}

pub trait Connection {
    fn refs(&self) -> Result<Refs, Error>;
    fn download(&mut self, refs: &Refs, history: History) -> Result<(), Error>;

    /// Returns what to download to get a commit that one of these branches and tags may contain.
    ///
    /// Servers refuse a bare commit id by default, so it is looked for in everything.
    fn refs_for_commit(&self, _prefix: &str, heads: &Refs) -> Refs {
        heads.clone()
    }
}

/// The outer error is that of connecting.
pub fn connect<T>(
    remote: &Remote,
    access: &Access,
    cache: &Cache,
    work: impl FnOnce(&mut dyn Connection) -> T,
) -> Result<T, Error> {
    if let Some(path) = remote.local_path() {
        return Ok(work(&mut Local::open(path, cache)?));
    }
    let mut remote = open(&cache.repo, remote, access)?;
    let connection = remote.connect_auth(Direction::Fetch, Some(access.callbacks()), Some(proxy_options()))?;
    Ok(work(&mut Network { connection, access }))
}

pub fn force_push(repo: &Repository, branch: &str, remote: &Remote, access: &Access) -> Result<(), Error> {
    let mut callbacks = access.callbacks();
    // A push that the server declines returns no error by itself.
    callbacks.push_update_reference(|_, refusal| refusal.map_or(Ok(()), |why| Err(Error::from_str(why))));
    let mut options = PushOptions::new();
    options.remote_callbacks(callbacks).proxy_options(proxy_options()).follow_redirects(RemoteRedirect::None);
    open(repo, remote, access)?.push(&[format!("+{branch}:{branch}")], Some(&mut options))
}

/// Whether the cache is not to blame. libgit2 files a connection that breaks under the system's errors.
pub fn is_remote_fault(error: &Error) -> bool {
    match error.class() {
        ErrorClass::Net | ErrorClass::Http | ErrorClass::Ssl | ErrorClass::Ssh => true,
        ErrorClass::Os => ["SSL error", "failed to connect"].iter().any(|start| error.message().starts_with(start)),
        _ => false,
    }
}

fn open<'a>(repo: &'a Repository, remote: &Remote, access: &Access) -> Result<git2::Remote<'a>, Error> {
    if let Some(authorities) = access.authorities.as_ref().filter(|_| remote.url().starts_with("https:")) {
        platform::trust_in_libgit2(authorities)?;
    }
    repo.remote_anonymous(&remote.url())
}

fn proxy_options() -> ProxyOptions<'static> {
    let mut options = ProxyOptions::new();
    options.auto();
    options
}

struct Network<'repo, 'remote, 'access> {
    connection: RemoteConnection<'repo, 'remote, 'access>,
    access: &'access Access,
}

impl Connection for Network<'_, '_, '_> {
    fn refs(&self) -> Result<Refs, Error> {
        Ok(self.connection.list()?.iter().map(|head| (head.name().to_owned(), head.oid())).collect())
    }

    fn download(&mut self, refs: &Refs, history: History) -> Result<(), Error> {
        let is_too_large = Cell::new(false);
        let mut callbacks = self.access.callbacks();
        if let History::NewWithin(limit) = history {
            let is_too_large = &is_too_large;
            callbacks.transfer_progress(move |progress| {
                is_too_large.set(progress.received_bytes() as u64 > limit);
                !is_too_large.get()
            });
        }
        let mut options = FetchOptions::new();
        options.download_tags(AutotagOption::None).update_fetchhead(false).follow_redirects(RemoteRedirect::None);
        options.remote_callbacks(callbacks).proxy_options(proxy_options());
        options.depth(match history {
            History::Tips => 1,
            History::New | History::NewWithin(_) => 0,
            History::Whole => i32::MAX,
        });
        match self.connection.remote().download(&refs.keys().collect::<Vec<_>>(), Some(&mut options)) {
            Err(_) if is_too_large.get() => Err(Error::new(TOO_LARGE, ErrorClass::Net, "the history is too large")),
            downloaded => downloaded,
        }
    }
}

#[cfg(test)]
mod tests {
    use git2::{Error, ErrorClass, ErrorCode};

    #[test]
    fn a_connection_that_breaks_is_not_blamed_on_the_cache() {
        let remote = |message| super::is_remote_fault(&Error::new(ErrorCode::GenericError, ErrorClass::Os, message));
        assert!(remote("SSL error: syscall failure: Connection reset by peer"));
        assert!(remote("failed to connect to git.example: Connection refused"));
        assert!(!remote("failed to open 'objects/pack': Not a directory"));
    }
}
