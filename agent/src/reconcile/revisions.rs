//! Accepts or refuses each fetched revision whole, and keeps the last good one in force.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use reconciler_spec::{App, Reference, Revision};

use super::Upstream;
use super::memory::Memory;
use super::sources::{Admission, Placed};
use super::trust::Trust;
use crate::edge;
use crate::fleet::audit::{spec_warnings, stranger_warning};
use crate::git::{Answer, Lookup, Part, Query, Remote, Sources, Specs, Tracker};
use crate::model::{Event, Origin, Reason};
use crate::plan::Desired;
use crate::report::{Error, SyncOptions};
use crate::secrets::Vault;
use crate::store::StoredRevision;

const REMEMBERED_COMMITS: usize = 500;

pub struct Revisions {
    upstream: Option<Upstream>,
    node: String,
    applied: Option<(Origin, Revision)>,
    fetched: Option<Rc<Answer>>,
    /// Why what was fetched is not applied.
    errors: Vec<Error>,
    /// The commits that the fetched one contains or has followed.
    passed: VecDeque<String>,
    vault: Vault,
    /// By app, for the applied revision.
    admissions: BTreeMap<String, Admission>,
    desired: Option<Desired>,
    stale: bool,
    allowed: SyncOptions,
    /// The trusted keys have changed, so what was fetched is judged anew.
    reconsider: bool,
    /// About the applied revision.
    pub warnings: Vec<String>,
}

impl Revisions {
    pub fn new(upstream: Option<Upstream>, node: String, vault: Vault, stored: Option<&StoredRevision>) -> Self {
        let whole = stored.and_then(|stored| Some((stored.origin.clone(), Revision::read(&stored.files).ok()?)));
        let warnings = whole.as_ref().map(|(_, revision)| warnings_for(revision, &node)).unwrap_or_default();
        let applied = whole.map(|(origin, revision)| (origin, revision.on(&node)));
        let (errors, passed) = (Vec::new(), VecDeque::new());
        Self {
            upstream,
            node,
            applied,
            fetched: None,
            errors,
            passed,
            vault,
            admissions: BTreeMap::new(),
            desired: None,
            stale: true,
            allowed: SyncOptions::default(),
            reconsider: false,
            warnings,
        }
    }

    pub fn desired(&self) -> Option<&Desired> {
        self.desired.as_ref()
    }

    pub fn spec_repo(&self) -> Option<&Remote> {
        self.upstream.as_ref().map(|upstream| &upstream.remote)
    }

    pub fn node(&self) -> &str {
        &self.node
    }

    pub fn errors(&self) -> &[Error] {
        &self.errors
    }

    pub fn fetched(&self) -> Option<&String> {
        self.fetched.as_ref()?.commit()
    }

    pub fn applied(&self) -> Option<&String> {
        self.applied.as_ref().map(|(origin, _)| &origin.commit)
    }

    /// Whether a commit, of the specs or of an app's source, has reached this node.
    pub fn has_reached(&self, prefix: &str, tracker: &Tracker) -> bool {
        let queries =
            self.spec_repo().and_then(|repo| self.placed(repo)).map(|placed| placed.queries()).unwrap_or_default();
        let mut sources =
            queries.iter().flat_map(|(remote, queries)| queries.iter().map(|query| tracker.lookup(remote, query)));
        self.passed.iter().any(|commit| commit.starts_with(prefix))
            || sources.any(|lookup| matches!(lookup, Lookup::Answered(answer) if answer.contains(prefix)))
    }

    /// The commit that git asks of an app, also where it cannot be deployed.
    pub fn source_commit(&self, app: &str, tracker: &Tracker) -> Option<String> {
        let placed = self.placed(self.spec_repo()?)?;
        match placed.locate(placed.revision.apps.get(app)?).map(|(remote, query)| tracker.lookup(&remote, &query)) {
            Some(Lookup::Answered(answer)) => answer.commit().cloned(),
            Some(_) => None,
            None => self.applied().cloned(),
        }
    }

    fn placed<'a>(&'a self, repo: &'a Remote) -> Option<Placed<'a>> {
        self.applied.as_ref().map(|(origin, revision)| Placed { revision, repo, origin })
    }

    /// Looks again at what the specs need of the node: an `env_file` changes with no push.
    pub fn survey(&mut self) {
        if self.upstream.as_mut().and_then(|upstream| upstream.trust.as_mut()).is_some_and(Trust::read_again) {
            (self.reconsider, self.stale) = (true, true);
        }
        let before = self.admissions.len();
        self.admissions.retain(|name, known| known.is_ok() || !crate::model::is_job_key(name));
        self.stale |= self.admissions.len() != before;
        for spec in self.applied.iter().flat_map(|(_, revision)| revision.apps.values()) {
            if let Some(known) = self.admissions.get_mut(&spec.name).filter(|known| **known != Ok(None)) {
                let now = self.vault.admit(spec);
                self.stale |= std::mem::replace(known, now.clone()) != now;
            }
        }
    }

    /// Holds for the revision that the fetch now under way finds.
    pub fn allow(&mut self, options: SyncOptions) {
        self.allowed.allow_empty |= options.allow_empty;
        self.allowed.allow_older |= options.allow_older;
    }

    pub fn refresh(&mut self, tracker: &Tracker, memory: &mut Memory, has_apps: bool) {
        let Some(Upstream { remote, branch, path, .. }) = &self.upstream else { return self.refresh_offline(memory) };
        let (remote, path) = (remote.clone(), path.clone());
        let query = Query { reference: branch.clone().map(Reference::Branch), part: Part::Specs(path.clone()) };
        let permitted = self.allowed != SyncOptions::default() && !tracker.is_fetching();
        if let Lookup::Answered(answer) = tracker.lookup(&remote, &query)
            && (std::mem::take(&mut self.reconsider)
                || self.fetched.as_ref().is_none_or(|known| !Rc::ptr_eq(known, &answer))
                || permitted && !self.errors.is_empty())
        {
            self.consider(&answer, &path, has_apps && !self.allowed.allow_empty, memory);
            self.fetched = Some(answer);
        }
        if self.stale {
            let mut queries = self.placed(&remote).map(|placed| placed.queries()).unwrap_or_default();
            queries.entry(remote.clone()).or_default().insert(query);
            tracker.follow(queries);
        }
        if std::mem::take(&mut self.stale) | tracker.take_changed() | permitted {
            self.resolve(&remote, memory, |remote, query| tracker.lookup(remote, query));
        }
        if permitted {
            self.allowed = SyncOptions::default();
        }
    }

    /// An agent that only takes the node down still wants to know what needs what.
    fn refresh_offline(&mut self, memory: &Memory) {
        if std::mem::take(&mut self.stale) {
            self.resolve(&Remote::new("/"), memory, |_, _| Lookup::Pending);
        }
    }

    fn resolve(&mut self, repo: &Remote, memory: &Memory, lookup: impl Fn(&Remote, &Query) -> Lookup) {
        let admit =
            |spec: &App| self.admissions.entry(spec.name.clone()).or_insert_with(|| self.vault.admit(spec)).clone();
        let mut trust =
            self.upstream.as_mut().and_then(|upstream| upstream.trust.as_mut()).filter(|trust| trust.covers_sources);
        let check = |spec: &App, sources: &Sources| {
            let deployed = memory.records.get(&spec.name).and_then(|record| Some(&record.history.last()?.target));
            let last = deployed
                .or_else(|| memory.jobs.get(&spec.name)?.target.as_ref())
                .filter(|last| last.spec.source == spec.source);
            trust.as_mut().map_or(Ok(()), |trust| {
                trust.check(
                    last.map(|last| &last.origin),
                    &sources.origin,
                    &sources.ancestors,
                    self.allowed.allow_older,
                )
            })
        };
        self.desired = self
            .applied
            .as_ref()
            .map(|(origin, revision)| Placed { revision, repo, origin }.resolve(&self.node, lookup, admit, check));
    }

    fn consider(&mut self, answer: &Answer, path: &str, guard_apps: bool, memory: &mut Memory) {
        let verdict = match answer {
            Answer::Specs(specs) => {
                self.remember(specs);
                self.accept(specs, path, guard_apps, memory)
            }
            Answer::Missing(why) => Err(vec![Error::plain(why.clone())]),
            Answer::Source(_) => unreachable!("a query for specs is not answered with a source"),
        };
        self.errors = verdict.err().unwrap_or_default();
        if !self.errors.is_empty() {
            let commit =
                answer.commit().map(|commit| format!("commit {commit:.7} is not applied: ")).unwrap_or_default();
            let problems: Vec<_> = self.errors.iter().take(10).map(|error| error.rendered.as_str()).collect();
            memory.report(None, Event::new(Reason::RevisionRefused, format!("{commit}{}", problems.join("\n"))));
        }
    }

    fn accept(&mut self, specs: &Specs, path: &str, guard_apps: bool, memory: &mut Memory) -> Result<(), Vec<Error>> {
        let (origin, files) = (&specs.origin, specs.files());
        if let Some(trust) = self.upstream.as_mut().and_then(|upstream| upstream.trust.as_mut()) {
            let verdict = trust.check(
                self.applied.as_ref().map(|(applied, _)| applied),
                origin,
                &specs.ancestors,
                self.allowed.allow_older,
            );
            verdict.map_err(|(reason, message)| vec![Error { reason: Some(reason), ..Error::plain(message) }])?;
        }
        let is_applied = self.applied() == Some(&origin.commit);
        // Git drops a folder with its last file, so a missing one may be meant.
        let missing = (files.is_none() && !self.allowed.allow_empty && !is_applied)
            .then(|| format!("the repo has no `{}/` folder", path));
        let stored = StoredRevision { origin: origin.clone(), files: files.unwrap_or_default() };
        if is_applied && memory.revision.as_ref() == Some(&stored) {
            return Ok(());
        }
        let revision =
            Revision::read(&stored.files).map_err(|problems| problems.iter().map(Error::from).collect::<Vec<_>>())?;
        let mut errors = edge::template_errors(&revision);
        if let Some((_, in_force)) = &self.applied {
            errors.extend(revision.guards_emptied_since(in_force).iter().map(Error::from));
        }
        if !errors.is_empty() {
            return Err(errors);
        }
        let warnings = warnings_for(&revision, &self.node);
        let revision = revision.on(&self.node);
        let refusal = match missing {
            cause if guard_apps && revision.apps.is_empty() => Some(format!(
                "{}, which would remove every app; if that is meant, run `reconciler sync --allow-empty`",
                cause.as_deref().unwrap_or("this revision has no apps for this node")
            )),
            Some(cause) => Some(format!("{cause}; specs go there, unless --path names another")),
            None => None,
        };
        if let Some(message) = refusal {
            return Err(vec![Error::plain(message)]);
        }
        memory.report(
            None,
            Event::new(Reason::RevisionApplied, format!("commit {:.7}: {}", origin.commit, origin.subject)),
        );
        memory.set_revision(stored);
        self.warnings = warnings;
        let unchanged = |name: &String| {
            self.applied.as_ref().is_some_and(|(_, applied)| {
                applied.apps.get(name).is_some_and(|app| Some(app) == revision.apps.get(name))
            })
        };
        self.admissions.retain(|name, _| unchanged(name));
        (self.applied, self.stale) = (Some((origin.clone(), revision)), true);
        Ok(())
    }

    fn remember(&mut self, specs: &Specs) {
        for commit in specs.ancestors.iter().rev().chain([&specs.origin.commit]) {
            if !self.passed.contains(commit) {
                self.passed.push_front(commit.clone());
            }
        }
        self.passed.truncate(REMEMBERED_COMMITS);
    }
}

fn warnings_for(revision: &Revision, node: &str) -> Vec<String> {
    stranger_warning(revision, node).into_iter().chain(spec_warnings(&revision.on(node))).collect()
}
