//! One round of the fetch helper: list the remote's refs, download what is new, and answer.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use git2::Oid;
use reconciler_spec::{Reference, redact_urls};

use super::cache::{self, Cache};
use super::inspect::Inspector;
use super::order::{Query, Report};
use super::submodules::Submodule;
use super::transport::{self, Connection, History, Refs};
use super::{Answer, Order, Remote, access};
use crate::space::{self, Space};

/// The merge of an old branch brings a pruned cache the whole history. Beyond this, only the newest commit is fetched.
const MAX_HISTORY_AFTER_PRUNING: u64 = 64 << 20;

enum Failure {
    Remote(git2::Error),
    /// It came after the remote had answered, and is not the network's.
    Local(anyhow::Error),
    /// The cache is sound, and there is no room to add to it.
    DiskFull,
}

impl Failure {
    fn explain(&self, remote: &Remote) -> String {
        redact_urls(&match self {
            Self::Remote(error) => access::explain(error, remote),
            Self::Local(error) => format!("{error:#}"),
            Self::DiskFull => "the disk is full; make room on it, or push a smaller commit".to_owned(),
        })
    }

    /// libgit2 does not always pass on why a write failed, so any local failure on a full disk is put down to that.
    fn considering_disk(self, order: &Order) -> Self {
        match self {
            Self::Local(error) if space::is_full_disk_error(&error) || space::is_full(&order.cache) => Self::DiskFull,
            other => other,
        }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Local(error.into())
    }
}

impl From<git2::Error> for Failure {
    fn from(error: git2::Error) -> Self {
        if transport::is_remote_fault(&error) {
            Self::Remote(error)
        } else {
            Self::Local(anyhow::anyhow!("{}", error.message()))
        }
    }
}

/// What each reference stands for, or why it stands for nothing.
type Resolved<'a> = BTreeMap<&'a Option<Reference>, Result<Oid, String>>;

pub fn run(order: &Order) -> Report {
    let mut report = Report { answers: vec![None; order.queries.len()], ..Report::default() };
    let mut attempt = || -> Result<(), Failure> {
        let (cache, damage) = Cache::open(&order.cache).map_err(Failure::Local)?;
        report.cache_damage = damage.or_else(|| (order.cached && cache.fresh).then(|| "it was deleted".to_owned()));
        match round(order, &cache, &mut report).map_err(|failure| failure.considering_disk(order)) {
            Err(Failure::Local(error)) if !cache.fresh => {
                report.cache_damage = Some(format!("{error:#}"));
                round(order, &cache.emptied().map_err(Failure::Local)?, &mut report)
            }
            done => done,
        }
    };
    let failure = attempt().err().map(|failure| failure.considering_disk(order));
    report.lacked_room |= matches!(failure, Some(Failure::DiskFull));
    Report { error: failure.map(|failure| failure.explain(&order.remote)), ..report }
}

fn round(order: &Order, cache: &Cache, report: &mut Report) -> Result<(), Failure> {
    let references: BTreeSet<_> = order.queries.iter().map(|(query, _)| &query.reference).collect();
    let mut resolved = Resolved::new();
    for (query, known) in &order.queries {
        if let Some(Reference::Commit(prefix)) = &query.reference
            && let Some(id) = cache.find_commit(prefix)
            && (known.as_ref() == Some(&id.to_string()) || cache.holds(id))
        {
            resolved.insert(&query.reference, Ok(id));
        }
    }
    // What is in the cache by its id is answered even when the remote is out of reach.
    let contacted =
        if resolved.len() < references.len() { contact(order, cache, &references, &mut resolved) } else { Ok(()) };
    let lacked_room = Cell::new(false);
    let provide = |submodule: &Submodule| provide(order, cache, submodule, &lacked_room);
    let inspector = Inspector { repo: &cache.repo, remote: &order.remote, provide: &provide };
    for ((query, known), answer) in order.queries.iter().zip(&mut report.answers) {
        *answer = match resolved.get(&query.reference) {
            Some(Ok(id)) => {
                let commit = cache.repo.find_object(*id, None)?.peel_to_commit()?;
                let is_new = known.as_ref() != Some(&commit.id().to_string());
                let mut answer = is_new.then(|| inspector.answer(&commit, query)).transpose()?;
                if query.moves() {
                    report.tips.push((query.reference.clone(), commit.id().to_string()));
                    if let Some(answer) = &mut answer {
                        answer.set_ancestors(cache.ancestors_of(commit.id()));
                    }
                }
                answer
            }
            Some(Err(why)) => Some(Answer::Missing(why.clone())),
            None => None,
        };
    }
    report.lacked_room = lacked_room.get();
    report.ahead.clear();
    for ((_, known), answer) in order.queries.iter().zip(&report.answers) {
        let (Some(known), Some(Answer::Specs(specs))) = (known, answer) else { continue };
        let (old, commit) =
            (Some(Reference::Commit(known.clone())), cache.repo.find_commit(Oid::from_str(&specs.origin.commit)?)?);
        // What takes another fetch, or is missing, can wait until the specs are known to ask for it.
        let inspector = Inspector { provide: &|_| Err(String::new()), ..inspector };
        for (query, _) in order.queries.iter().filter(|(query, _)| query.reference == old) {
            let query =
                Query { reference: Some(Reference::Commit(specs.origin.commit.clone())), part: query.part.clone() };
            report.ahead.extend(
                inspector
                    .answer(&commit, &query)
                    .ok()
                    .filter(|answer| answer.commit().is_some())
                    .map(|answer| (query, answer)),
            );
        }
    }
    contacted?;
    match cache.merge_small_packs().map_err(|error| Failure::Local(error).considering_disk(order)) {
        // All has been fetched, and merging can wait for room.
        Err(Failure::DiskFull) => Ok(()),
        merged => merged,
    }
}

/// A submodule has a cache of its own, as two histories in one would confuse shallow fetches.
fn provide(order: &Order, outer: &Cache, submodule: &Submodule, lacked_room: &Cell<bool>) -> Result<(), String> {
    let (remote, cache) = (submodule.remote.clone(), submodule.remote.cache_in(&cache::modules(&order.cache)));
    let order = Order { remote, access: order.access.clone(), cache, cached: false, queries: Vec::new() };
    let reference = Some(Reference::Commit(submodule.commit.to_string()));
    let mut resolved = Resolved::new();
    let mut fetch = || {
        let (cache, _) = Cache::open(&order.cache).map_err(Failure::Local)?;
        if !cache.holds(submodule.commit) {
            contact(&order, &cache, &[&reference].into(), &mut resolved)?;
        }
        Ok(cache::borrow_objects(&outer.repo, &order.cache)?)
    };
    if let Err(failure) = fetch().map_err(|failure: Failure| failure.considering_disk(&order)) {
        lacked_room.set(lacked_room.get() || matches!(failure, Failure::DiskFull));
        return Err(format!("cannot fetch {}: {}", order.remote, failure.explain(&order.remote)));
    }
    resolved.into_values().try_for_each(|found| found.map(drop))
}

/// Resolves every reference that is not resolved yet, with as little history as that takes.
fn contact<'a>(
    order: &Order,
    cache: &Cache,
    references: &BTreeSet<&'a Option<Reference>>,
    resolved: &mut Resolved<'a>,
) -> Result<(), Failure> {
    let attempt = |history: History, resolved: &mut Resolved<'a>| {
        let download =
            |connection: &mut dyn Connection| download(order, cache, connection, references, resolved, history);
        let downloaded = transport::connect(&order.remote, &order.access, cache, download).map_err(Failure::Remote)?;
        downloaded.map_err(|failure| failure.considering_disk(order))
    };
    let is_local = order.remote.local_path().is_some();
    let history = first_history(cache, !unresolved_commits(references, resolved).is_empty());
    // A huge file that was pushed and then reverted is in the history, and not in the newest commit.
    match attempt(history, resolved) {
        Err(Failure::DiskFull) if !is_local && history != History::Tips => attempt(History::Tips, resolved)?,
        Err(Failure::Remote(error)) if error.code() == transport::TOO_LARGE => attempt(History::Tips, resolved)?,
        done => done?,
    }
    let may_be_older = |(_, prefix): &(_, &String)| !cache.is_known_absent(prefix);
    let deepens =
        !is_local && cache.repo.is_shallow() && unresolved_commits(references, resolved).iter().any(may_be_older);
    if deepens {
        attempt(History::Whole, resolved)?;
    }
    for (reference, prefix) in unresolved_commits(references, resolved) {
        if deepens {
            cache.note_absence(prefix)?;
        }
        resolved.insert(reference, Err(format!("no branch or tag of {} contains the commit {prefix}", order.remote)));
    }
    Ok(())
}

fn first_history(cache: &Cache, seeks_commit: bool) -> History {
    if cache.remembered().is_empty() {
        return if seeks_commit && !cache.is_pruned() { History::New } else { History::Tips };
    }
    // What is fetched has yet to be checked out, and the apps need room too.
    let room = Space::at(cache.path()).map_or(u64::MAX, |space| space.free / 2);
    History::NewWithin(if cache.is_pruned() { room.min(MAX_HISTORY_AFTER_PRUNING) } else { room })
}

/// Returns the references to commits that have not been found, each with its digits.
fn unresolved_commits<'a>(
    references: &BTreeSet<&'a Option<Reference>>,
    resolved: &Resolved<'a>,
) -> Vec<(&'a Option<Reference>, &'a String)> {
    let mut commits = Vec::new();
    for reference in references.iter().copied().filter(|reference| !resolved.contains_key(*reference)) {
        if let Some(Reference::Commit(prefix)) = reference {
            commits.push((reference, prefix));
        }
    }
    commits
}

fn download<'a>(
    order: &Order,
    cache: &Cache,
    connection: &mut dyn Connection,
    references: &BTreeSet<&'a Option<Reference>>,
    resolved: &mut Resolved<'a>,
    history: History,
) -> Result<(), Failure> {
    let advertised = connection.refs()?;
    let mut found = Resolved::new();
    let mut wanted = Refs::new();
    for reference in references.iter().filter(|reference| !resolved.contains_key(**reference)) {
        let name = match reference {
            Some(Reference::Commit(prefix)) => {
                wanted.extend(connection.refs_for_commit(prefix, &branches_and_tags(&advertised)));
                continue;
            }
            Some(Reference::Branch(name)) => format!("refs/heads/{name}"),
            Some(Reference::Tag(name)) => format!("refs/tags/{name}"),
            _ => default_branch(&advertised).to_owned(),
        };
        let id = advertised.get(&name).copied();
        wanted.extend(id.map(|id| (name, id)));
        found.insert(*reference, id.ok_or_else(|| absence(order, reference.as_ref(), &advertised)));
    }
    download_missing(order, cache, connection, &wanted, history)?;
    for (name, id) in wanted {
        cache.remember(&name, id)?;
    }
    for (reference, prefix) in unresolved_commits(references, resolved) {
        if let Some(id) = cache.find_commit(prefix).filter(|id| cache.holds(*id)) {
            found.insert(reference, Ok(id));
        }
    }
    resolved.extend(found);
    Ok(())
}

fn download_missing(
    order: &Order,
    cache: &Cache,
    connection: &mut dyn Connection,
    wanted: &Refs,
    mut history: History,
) -> Result<(), Failure> {
    let remembered = cache.remembered();
    let is_pruned = cache.is_pruned();
    let mut missing = wanted.clone();
    if history != History::Whole {
        missing.retain(|_, id| if is_pruned { !remembered.contains(id) } else { !cache.has(*id) });
        // Pruning has left this commit, perhaps without its files. libgit2 asks for it only in a shallow fetch.
        if missing.values().any(|id| cache.has(*id)) {
            history = History::Tips;
        }
    }
    if missing.is_empty() {
        return Ok(());
    }
    let is_shallow_fetch = history == History::Tips && order.remote.local_path().is_none();
    if is_shallow_fetch {
        // The negotiation then takes a single round, however much history the cache has.
        cache.cut_history_at(&remembered)?;
    }
    connection.download(&missing, history)?;
    cache.repo.odb()?.refresh()?;
    if is_shallow_fetch {
        // libgit2 ignores a failure to write down where the history ends.
        cache.cut_history_at(&Vec::from_iter(missing.into_values()))?;
    }
    Ok(())
}

fn branches_and_tags(advertised: &Refs) -> Refs {
    let mut refs = advertised.clone();
    refs.retain(|name, _| {
        (name.starts_with("refs/heads/") || name.starts_with("refs/tags/")) && !name.ends_with("^{}")
    });
    refs
}

fn branches(advertised: &Refs) -> impl Iterator<Item = &str> {
    advertised.keys().filter_map(|name| name.strip_prefix("refs/heads/"))
}

/// A bare repo's HEAD often names `master` while the only branch ever pushed is `main`.
fn default_branch(advertised: &Refs) -> &str {
    let only =
        advertised.keys().find(|name| name.starts_with("refs/heads/")).filter(|_| branches(advertised).count() == 1);
    let usual =
        ["HEAD", "refs/heads/main", "refs/heads/master"].into_iter().find(|name| advertised.contains_key(*name));
    usual.or(only.map(String::as_str)).unwrap_or("HEAD")
}

fn absence(order: &Order, reference: Option<&Reference>, advertised: &Refs) -> String {
    let some_branches = branches(advertised).take(8).collect::<Vec<_>>().join(", ");
    match reference {
        _ if advertised.is_empty() => format!("{} is empty: nothing has been pushed to it", order.remote),
        Some(tag @ Reference::Tag(_)) => format!("{} has no {tag}", order.remote),
        Some(reference) => format!("{} has no {reference}; it has {some_branches}", order.remote),
        None => format!("{} has no default branch; name one of {some_branches}", order.remote),
    }
}
