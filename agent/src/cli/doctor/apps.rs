//! Whether the specs can be had, and what they ask for is there and works.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;
use reconciler_spec::{Reference, Revision};

use super::Doctor;
use crate::cli::{output, status};
use crate::git::{self, Answer, Part, Query, Remote};
use crate::model::{Reason, Recipe};
use crate::platform;
use crate::shell::{programs, shell_word};

impl Doctor {
    pub(super) async fn check_repo(&mut self) {
        let troubles: Vec<_> = match (&self.status, self.config.repo.as_deref().map(Remote::new)) {
            (Some(status), _) => {
                status.errors.iter().map(|error| error.rendered.clone()).filter(|error| !is_of_front(error)).collect()
            }
            (None, Some(remote)) => self.fetch(&remote).await.err().into_iter().collect(),
            (None, None) => return self.fail("repo", "no spec repo is set", self.install_line()),
        };
        for trouble in troubles {
            let fix = match trouble
                .split('`')
                .find(|part| part.starts_with("ssh-keyscan") || part.starts_with("reconciler "))
            {
                Some(command) => command.to_owned(),
                None if trouble.starts_with("cannot save the state") => {
                    format!("df -h {}   # and make room there", shell_word(&self.paths.root().to_string_lossy()))
                }
                None if trouble.contains("ssh key") || trouble.contains("these keys") => {
                    "reconciler service install --ssh-key FILE".to_owned()
                }
                None if trouble.contains("login") => "reconciler service install --credentials FILE".to_owned(),
                None if trouble.starts_with("cannot fetch") => {
                    format!(
                        "git ls-remote {}   # if the address is wrong, mend `source.repo`, or --repo for the specs",
                        shell_word(trouble.split(' ').nth(2).unwrap_or_default().trim_end_matches(':'))
                    )
                }
                None => "reconciler validate   # in a clone of the spec repo; then mend it and push".to_owned(),
            };
            self.fail("repo", trouble, fix);
        }
        self.otherwise("repo", format!("it can be fetched, and has {}", output::count(self.specs().len(), "app")));
    }

    async fn fetch(&mut self, remote: &Remote) -> Result<(), String> {
        let query = Query {
            reference: self.config.branch.clone().map(Reference::Branch),
            part: Part::Specs(self.config.spec_folder().to_owned()),
        };
        match git::ask_once(remote, &self.config.access(), &[query])
            .await
            .map_err(|error| error.to_string())?
            .remove(0)?
        {
            Answer::Specs(specs) => {
                let files =
                    specs.files().ok_or_else(|| format!("the repo has no `{}/` folder", self.config.spec_folder()))?;
                self.revision = Some((
                    specs.origin,
                    Revision::read(&files).map_err(|problems| problems[0].to_string())?.on(&self.node_name()),
                ));
                Ok(())
            }
            Answer::Missing(why) => Err(why),
            Answer::Source(_) => unreachable!("a query for specs is not answered with a source"),
        }
    }

    pub(super) fn check_tools(&mut self) {
        let mut users: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
        // Those that begin a `run`, and so are surely meant as programs.
        let mut simple = BTreeSet::new();
        for spec in self.specs() {
            let record = self.records.get(&spec.name);
            let newest = record
                .and_then(|record| record.failure.as_ref().map(|failure| &failure.target).or(record.targets().last()));
            let recipe = newest.map_or_else(|| Recipe::from_spec(&spec), |target| target.recipe.clone());
            let first = recipe
                .run
                .as_ref()
                .filter(|_| recipe.path.is_empty())
                .and_then(|run| Some(programs(&run.to_string()).next()?.to_owned()));
            simple.extend(first.filter(|word| {
                word.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') && !crate::process::is_shell_word(word)
            }));
            for command in
                [&recipe.build, &recipe.before, &recipe.run].into_iter().flatten().chain(recipe.workers.values())
            {
                // A virtual environment brings its own.
                let needed = programs(&command.to_string())
                    .filter(|program| recipe.path.is_empty() || !["python", "pip"].contains(program))
                    .map(str::to_owned)
                    .collect::<Vec<_>>();
                needed.into_iter().for_each(|program| _ = users.entry(program).or_default().insert(spec.name.clone()));
            }
        }
        for app in self.revision.iter().flat_map(|(_, revision)| revision.backups.keys()) {
            users.entry("restic".to_owned()).or_default().insert(app.clone());
        }
        let node = self.node();
        let of_node = node
            .edge
            .map(|edge| edge.server.to_string())
            .into_iter()
            .chain(node.tunnel.map(|_| "cloudflared".to_owned()));
        of_node.for_each(|program| _ = users.entry(program).or_default().insert("the node".to_owned()));
        for (program, users) in users.into_iter().filter(|(program, _)| platform::find_program(program).is_none()) {
            let users = Vec::from_iter(users).join(", ");
            if let Some(line) = platform::install_line(&program) {
                self.fail("tools", format!("{program} is not installed, and needed by {users}"), line);
            } else if simple.contains(&program) {
                self.warn(
                    "tools",
                    format!("{program} is not in this PATH, and needed by {users}"),
                    format!("apt search {}", shell_word(&program)),
                );
            }
        }
        self.otherwise("tools", "those that the specs are known to need are installed");
    }

    pub(super) async fn check_names(&mut self) {
        let node = self.node();
        let routes = self
            .specs()
            .into_iter()
            .flat_map(|spec| spec.routes.clone())
            .chain(node.dashboard.route.clone())
            .filter(|route| route.listen.is_none());
        let hosts: BTreeSet<_> = routes
            .map(|route| route.full_host(&node.domain))
            .filter(|host| host.rsplit('.').next() != Some("localhost"))
            .collect();
        for host in hosts {
            let found =
                tokio::time::timeout(Duration::from_secs(5), tokio::net::lookup_host((host.replace('*', "any"), 0)))
                    .await;
            if !matches!(found, Ok(Ok(_))) {
                let fix = match node.tunnel {
                    Some(_) => format!("cloudflared tunnel route dns TUNNEL {}", shell_word(&host)),
                    None => format!(
                        "dig +short {}   # once your DNS provider has an A record with this node's address",
                        shell_word(&host)
                    ),
                };
                self.fail("dns", format!("{host} does not resolve"), fix);
            }
        }
        self.otherwise("dns", "every routed host resolves");
    }

    pub(super) fn check_front(&mut self) {
        let Some(status) = self.status.take() else { return };
        for certificate in &status.certificates {
            let host = &certificate.host;
            let app = self
                .specs()
                .into_iter()
                .find(|spec| spec.routes.iter().any(|route| route.full_host(&self.node().domain) == *host));
            let fix = format!(
                "reconciler retry {}   # once the cause is mended",
                app.as_ref().map_or("APP", |app| &app.name)
            );
            match (certificate.expires.filter(|expires| *expires > Timestamp::now()), &certificate.error) {
                (Some(expires), None) => self.ok("certificates", format!("{host} until {expires}")),
                (Some(expires), Some(error)) => {
                    self.warn("certificates", format!("{host} ends at {expires}: {error}"), fix)
                }
                (None, error) => self.fail(
                    "certificates",
                    format!("{host} has none that is valid: {}", error.as_deref().unwrap_or("it is being ordered")),
                    fix,
                ),
            }
        }
        for error in status.errors.iter().filter(|error| is_of_front(&error.message)) {
            self.fail(
                "edge",
                error.message.clone(),
                "reconciler logs _gateway; reconciler sync --wait   # once the cause is mended",
            );
        }
        if status.tunnel.as_ref().is_some_and(|tunnel| !tunnel.ready) {
            self.warn("edge", "the tunnel is not connected", "reconciler logs _gateway");
        }
        if status.edge.is_some() || status.tunnel.is_some() {
            self.otherwise("edge", "no trouble is reported");
        }
        self.status = Some(status);
    }

    pub(super) fn check_apps(&mut self) {
        let Some(status) = self.status.take() else { return };
        for app in &status.apps {
            let name = &app.name;
            if app.has_failed() {
                let built =
                    matches!(app.reason, Some(Reason::BuildFailed | Reason::BuildTimedOut | Reason::HookFailed));
                let fix = format!(
                    "reconciler logs {name}{}   # then push a fix, or: reconciler retry {name}",
                    if built { " --build" } else { "" }
                );
                self.fail(
                    "apps",
                    format!("{name}: {}", status::explanation(app).lines().next().unwrap_or_default()),
                    fix,
                );
            }
            for warning in &app.warnings {
                let fix = if warning.contains("--http") {
                    format!(
                        "reconciler service install --http 0.0.0.0:{}",
                        if self.is_system_service() { 80 } else { 8080 }
                    )
                } else if warning.contains("bypasses its route") {
                    format!(
                        "reconciler exec {name} -- grep -rn listen . --exclude-dir=node_modules   # and pass it $HOST"
                    )
                } else {
                    remedy_in(warning)
                };
                self.warn("apps", format!("{name}: {warning}"), fix);
            }
        }
        self.otherwise("apps", "none has failed");
        for warning in &status.warnings {
            self.warn("node", warning, remedy_in(warning));
        }
        self.status = Some(status);
    }
}

/// Returns the command that a warning quotes. One that quotes none says itself what is to be changed.
fn remedy_in(warning: &str) -> String {
    let command = warning.split('`').skip(1).step_by(2).find(|quoted| quoted.starts_with("reconciler "));
    command.unwrap_or("reconciler sync --wait   # once that is changed").to_owned()
}

fn is_of_front(error: &str) -> bool {
    ["edge:", "the edge ", "the tunnel "].iter().any(|beginning| error.starts_with(beginning))
}
