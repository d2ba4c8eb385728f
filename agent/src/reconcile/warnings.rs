//! Gathers the warnings in `status`: what works, and is probably not as it was meant.

use reconciler_spec::Route;

use super::Agent;
use crate::model::Record;
use crate::plan;

impl Agent {
    pub(super) fn node_warnings(&self) -> Vec<String> {
        let mut warnings = self.revisions.warnings.clone();
        warnings.extend(self.fleet.error());
        for app in self.data.apps().filter(|app| !self.conditions.contains_key(*app)) {
            warnings.extend(self.data.warnings_of(app).map(|warning| format!("{app}: {warning}")));
        }
        warnings.extend(self.disk_warnings());
        warnings.extend(self.certificate_warnings());
        warnings.extend(self.delivery_warnings());
        warnings
    }

    pub(super) fn app_warnings(&self, name: &str, record: &Record, routes: &[Route]) -> Vec<String> {
        let ports = record.instances.iter().filter_map(|instance| instance.tag.port);
        let mut warnings = self.route_warnings(routes, ports);
        if let Some(active) = record.active_target() {
            warnings.extend(super::sources::detection_warnings(self.revisions.desired(), active));
        }
        warnings.extend(self.guard_warning(name, record));
        warnings.extend(self.probe_warning(record));
        warnings.extend(self.data.warnings_of(name).cloned());
        warnings.extend(self.backup_warnings(name));
        warnings
    }

    /// During a deploy that goes well the guards differ too, and that is not worth a word.
    fn guard_warning(&self, name: &str, record: &Record) -> Option<String> {
        let wanted = self.revisions.desired()?.apps.get(name)?;
        let is_deploying = record.attempt.is_some() && record.failure.is_none();
        (!is_deploying && plan::guards_differ(record, &wanted.spec)).then(|| {
            "its routes' guards are not as git has them: what narrows access is in force, and what widens it waits \
             until git's deployment serves"
                .to_owned()
        })
    }

    fn probe_warning(&self, record: &Record) -> Option<String> {
        let processes = record.instances.iter().filter_map(|instance| self.observed.processes.get(&instance.tag.id));
        let mut answers = processes.flat_map(|process| &process.health).map(|(_, health)| health);
        answers.find(|health| health.failures == 0 && !health.answer.is_empty()).map(|health| health.answer.clone())
    }
}
