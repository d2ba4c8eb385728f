//! Carries out a plan: first its intent is stored, then its actions are taken.

use super::Agent;
use crate::data::DataOrder;
use crate::model::{Backend, Event, Reason, Record, Role, Tag};
use crate::plan::{Action, AppPlan, Exit, Plan, ProbeOrder, Process};
use crate::process::{CommandSource, Launch};
use crate::{edge, release};

impl Agent {
    /// Returns whether anything changed that another plan should see.
    pub(super) fn execute(&mut self, mut plan: Plan) -> bool {
        let mut changed = false;
        let (mut actions, mut probes) = (plan.gateway.actions, Vec::new());
        plan.gateway
            .events
            .into_iter()
            .chain(plan.front.events.drain(..))
            .for_each(|event| self.memory.report(None, event));
        actions.append(&mut plan.front.actions);
        self.conditions.clear();
        for (name, app) in plan.apps {
            self.report_of(&name, app.events);
            let wanted =
                self.revisions.desired().and_then(|desired| desired.apps.get(&name)).map(|wanted| &wanted.spec);
            if let Some(record) = &app.record {
                let spec = wanted.or(record.active_target().map(|active| &active.spec));
                spec.inspect(|spec| self.keeper.set_caps(&name, spec.logs));
                self.conditions.insert(name.clone(), app.condition);
            } else {
                self.keeper.release(&name);
                self.metrics.forget(&name);
                for leftover in [self.paths.build_cache(&name), self.paths.env_copies(&name)] {
                    let _ = self.trash.discard(&leftover);
                }
            }
            changed |= self.memory.set_record(&name, app.record);
            actions.extend(app.actions);
            probes.extend(app.probes);
        }
        changed |= self.follow_jobs(plan.jobs, &mut actions);
        self.memory.save();
        if let Some(table) = plan.table {
            table
                .sites
                .iter()
                .filter(|site| site.rules.access_log)
                .for_each(|site| self.keeper.expect_access_log(&site.app));
            self.gateways.publish(table);
        }
        self.follow_front(plan.front);
        for action in actions {
            changed |= self.act(action);
        }
        self.follow_probes(&probes, None);
        changed
    }

    /// The same for a plan from [`crate::plan::plan_restart`]. Returns the backend, for the caller to publish.
    pub(super) fn execute_restart(&mut self, name: &str, plan: AppPlan) -> Backend {
        self.report_of(name, plan.events);
        self.memory.set_record(name, plan.record);
        self.memory.save();

        plan.actions.into_iter().for_each(|action| _ = self.act(action));
        self.follow_probes(&plan.probes, Some(name));
        plan.backend
    }

    fn report_of(&mut self, app: &str, events: Vec<Event>) {
        for event in events {
            // A checkout fails where the cache is damaged, and only a fetch mends that.
            if event.reason == Reason::CheckoutFailed {
                self.tracker.fetch_all();
            }
            self.data.note_event(app, event.reason);
            self.memory.report(Some(app), event);
        }
    }

    fn follow_probes(&mut self, orders: &[ProbeOrder], only_of: Option<&str>) {
        let (launcher, supervisor) = (&self.launcher, &self.supervisor);
        self.prober.follow(orders, only_of, |ProbeOrder { tag, target, .. }| -> CommandSource {
            let (launcher, supervisor, tag, target) =
                (launcher.clone(), supervisor.clone(), tag.clone(), target.clone());
            Box::new(move |check| {
                let (mut launch, mask) = launcher.command(check, &target, tag.port)?;
                supervisor.mark(&mut launch.command, tag.id);
                Ok((launch, mask))
            })
        });
    }

    /// Returns false where it had no effect, so that the loop does not spin on it.
    fn act(&mut self, action: Action) -> bool {
        tracing::debug!("{action}");
        match action {
            Action::Prepare { tag, target } => {
                let live = self.memory.records.get(&tag.app).and_then(Record::last_run).map(|live| &live.target);
                match self
                    .launcher
                    .prepare(&tag, &target, live.map(AsRef::as_ref), self.revisions.spec_repo())
                    .transpose()
                {
                    Some(launch) => self.spawn(tag, launch),
                    None => {
                        self.observe_releases_of(&tag.app);
                        self.flusher.request();
                    }
                }
            }
            Action::Start { tag, target } => {
                // A release deleted since the last survey is drift, and not this instance's fault.
                if !self.paths.release(&tag.app, &target.release).is_dir() {
                    self.observe_releases_of(&tag.app);
                    self.wake.with_survey();
                    return true;
                }
                let command = target.command(&tag.role).expect("a target has a command for each of its slots");
                let launch = self.launcher.command(command, &target, tag.port).map(|(launch, _)| launch);
                self.spawn(tag, launch);
            }
            Action::RunHook { tag, target } => {
                let launch = self.launcher.hook(&tag, &target);
                self.spawn(tag, launch);
            }
            Action::MoveData { tag, task } => {
                let (paths, app) = (self.paths.clone(), tag.app.clone());
                let order = DataOrder { outcome: paths.outcome(tag.id), paths, app, task };
                self.spawn(tag, release::helper("move-data", &order));
            }
            Action::RunJob { tag, job, run, target } => {
                let launch = crate::jobs::launch(&self.launcher, &tag, &job, &run, &target, self.revisions.spec_repo());
                self.spawn(tag, launch);
            }
            Action::StartEdge(tag, server) => self.spawn(tag, edge::launch(&self.paths, server)),
            Action::StartTunnel(tag, wish) => {
                let launch = self.tunnels.launch(
                    &tag,
                    &wish,
                    &self.observed.front.proof,
                    &self.launcher.vault,
                    &mut self.own_mask,
                );
                self.spawn(tag, launch);
            }
            Action::Obtain { host, issuer } => self.certificates.obtain(host, issuer),
            Action::StartGateway(tag) => {
                let launch = self.gateways.launch(tag.id);
                self.spawn(tag, launch);
            }
            Action::Stop { tag, signal, timeout } => self.supervisor.stop(tag.id, signal, timeout),
            Action::Thaw(tag) => self.supervisor.thaw(tag.id),
            Action::Forget(tag) => {
                let is_built = |process: &Process| tag.role == Role::Build && process.exit() == Some(&Exit::Done);
                if self.observed.processes.get(&tag.id).is_some_and(is_built) {
                    self.timing.build.observe(self.memory.clock.now().since(tag.id.started()).as_secs_f64());
                }
                self.supervisor.forget(&tag);
                match tag.role {
                    Role::Gateway => self.keeper.watch_all(),
                    _ => self.keeper.watch(&tag.app),
                }
            }
            Action::RetireGateway(tag) => self.gateways.retire(tag.id),
            Action::DeleteRelease { app, release } => {
                let deleted = self.delete_release(&app, &release);
                self.observe_releases_of(&app);
                return deleted
                    .inspect_err(|error| tracing::warn!(app, %error, "cannot delete release {release}"))
                    .is_ok();
            }
        }
        true
    }

    fn spawn(&mut self, tag: Tag, launch: anyhow::Result<Launch>) {
        let (id, app) = (tag.id, tag.app.clone());
        self.supervisor.spawn(tag, launch);
        self.supervisor.note_spawned(id, self.memory.clock.now());
        self.keeper.watch(&app);
    }
}
