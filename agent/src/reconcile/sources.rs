//! From a revision and what is known of its sources to the desired state.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use reconciler_spec::{App, Job, Reference, Revision};

use crate::detect;
use crate::git::{Answer, Lookup, Part, Query, Remote, Sources};
use crate::model::{Origin, Reason, Recipe, Target, backup_key, is_job_key, job_key};
use crate::plan::{Desired, Resolution, Wanted, WantedJob};

/// Whether the node has what a spec needs of it, and the digest of its `env_file`.
pub type Admission = Result<Option<String>, (Reason, String)>;

/// A revision, and where it came from.
pub struct Placed<'a> {
    pub revision: &'a Revision,
    pub repo: &'a Remote,
    pub origin: &'a Origin,
}

impl Placed<'_> {
    /// Where an app's files are to be found, if it has any.
    pub fn locate(&self, spec: &App) -> Option<(Remote, Query)> {
        let (source, part) = (spec.source.as_ref()?, Part::source_of(spec)?);
        let with_the_specs = || source.repo.is_none().then(|| Reference::Commit(self.origin.commit.clone()));
        let remote = source.repo.as_deref().map_or_else(|| self.repo.clone(), Remote::new);
        Some((remote, Query { reference: source.reference.clone().or_else(with_the_specs), part }))
    }

    fn jobs(&self) -> impl Iterator<Item = (String, &Arc<Job>)> {
        let backups = self.revision.backups.iter().map(|(app, job)| (backup_key(app), job));
        self.revision.jobs.iter().map(|(name, job)| (job_key(name), job)).chain(backups)
    }

    pub fn queries(&self) -> BTreeMap<Remote, BTreeSet<Query>> {
        let mut queries: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        let of_jobs = self.jobs().map(|(key, job)| Arc::new(as_app(key, job)));
        for (remote, query) in self.revision.apps.values().cloned().chain(of_jobs).filter_map(|spec| self.locate(&spec))
        {
            queries.entry(remote).or_default().insert(query);
        }
        queries
    }

    pub fn resolve(
        &self,
        node: &str,
        lookup: impl Fn(&Remote, &Query) -> Lookup,
        mut admit: impl FnMut(&App) -> Admission,
        mut trust: impl FnMut(&App, &Sources) -> Result<(), (Reason, String)>,
    ) -> Desired {
        let mut wanted = |spec: &Arc<App>| {
            let resolution = admit(spec).and_then(|env_file| self.target(spec, env_file, &lookup, &mut trust));
            Wanted {
                spec: spec.clone(),
                resolution: resolution.unwrap_or_else(|(reason, why)| Resolution::Unavailable(reason, why)),
            }
        };
        Desired {
            jobs: self
                .jobs()
                .map(|(key, job)| {
                    (
                        key.clone(),
                        WantedJob { spec: job.clone(), resolution: wanted(&Arc::new(as_app(key, job))).resolution },
                    )
                })
                .collect(),
            templates: self.revision.templates.clone(),
            commit: self.origin.commit.clone(),
            rollouts: self.revision.rollouts.clone(),
            node: self.revision.node(node),
            apps: self.revision.apps.iter().map(|(name, spec)| (name.clone(), wanted(spec))).collect(),
        }
    }

    fn target(
        &self,
        spec: &Arc<App>,
        env_file: Option<String>,
        lookup: impl Fn(&Remote, &Query) -> Lookup,
        mut trust: impl FnMut(&App, &Sources) -> Result<(), (Reason, String)>,
    ) -> Result<Resolution, (Reason, String)> {
        let found = self.locate(spec).map(|(remote, query)| (lookup(&remote, &query), query));
        // A commit that is named by its id is as trusted as the spec that names it.
        if let Some((Lookup::Answered(answer), query)) = &found
            && let Answer::Source(sources) = &**answer
            && query.moves()
        {
            trust(spec, sources)?;
        }
        let (origin, recipe) = match found.map(|(lookup, _)| lookup) {
            None => (self.origin.clone(), Recipe::from_spec(spec)),
            Some(Lookup::Pending) => return Ok(Resolution::Pending),
            Some(Lookup::Unreachable(why)) => return Err((Reason::FetchFailed, why)),
            Some(Lookup::Answered(answer)) => match &*answer {
                Answer::Source(sources) if is_job_key(&spec.name) => (sources.origin.clone(), Recipe::default()),
                Answer::Source(sources) => (
                    sources.origin.clone(),
                    detect::recipe(spec, &sources.findings).map_err(|why| (Reason::DetectionFailed, why))?,
                ),
                Answer::Missing(why) => return Err((Reason::SourceUnavailable, why.clone())),
                Answer::Specs(_) => unreachable!("a query for a source is not answered with specs"),
            },
        };
        Ok(Resolution::Ready(Arc::new(Target::new(spec.clone(), origin, recipe, env_file))))
    }
}

/// Returns the warnings of the deployment that serves. Where git still asks for that deployment they are the present
/// ones, since an older agent may have stored it with fewer.
pub fn detection_warnings(desired: Option<&Desired>, active: &Target) -> Vec<String> {
    let wanted = desired.and_then(|desired| desired.apps.get(&active.spec.name)).and_then(Wanted::target);
    match wanted {
        Some(wanted) if wanted.same_as(active) => wanted.recipe.warnings.clone(),
        _ => active.recipe.warnings.clone(),
    }
}

/// What a job has in common with an app.
fn as_app(key: String, job: &Job) -> App {
    let mut app = App::default();
    (app.name, app.source, app.secrets) = (key, job.source.clone(), job.secrets.clone());
    app
}
