//! Gathers the warnings in `status`: what works, and is probably not as it was meant.

use reconciler_spec::Route;

use super::Agent;
use crate::model::Record;

impl Agent {
    pub(super) fn node_warnings(&self) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.revisions.warning.clone());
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
            warnings.extend(active.recipe.warnings.iter().cloned());
        }
        warnings.extend(self.data.warnings_of(name).cloned());
        warnings.extend(self.backup_warnings(name));
        warnings
    }
}
