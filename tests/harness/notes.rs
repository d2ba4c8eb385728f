//! An app that keeps rows in SQLite, for the scenarios that must lose none.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{Node, Repo};

impl Repo {
    /// `apps/notes.py` in the folder `web`, as the app `name`, routed as `web.localhost`.
    pub fn notes(&self, name: &str, version: &str, more: &str) -> &Self {
        self.write("web/notes.py", include_str!("../apps/notes.py")).version("web", version);
        self.spec(name, &format!("source: {{path: web}}\nrun: python3 notes.py\nroute: web\n{more}"))
    }
}

impl Node {
    #[track_caller]
    pub fn add_note(&self, id: &str) {
        self.connect("web").request("POST", &format!("/?id={id}"), &[], b"").unwrap().ok();
    }

    #[track_caller]
    pub fn notes(&self) -> Vec<String> {
        self.text("web", "/ids").lines().map(str::to_owned).collect()
    }

    #[track_caller]
    pub fn assert_has_notes(&self, acknowledged: &[String]) {
        let notes = BTreeSet::from_iter(self.notes());
        let lost = acknowledged.iter().filter(|id| !notes.contains(*id)).count();
        assert_eq!(lost, 0, "of {} acknowledged writes", acknowledged.len());
    }

    /// The entries of `data list` of this kind.
    #[track_caller]
    pub fn data(&self, kind: &str) -> Vec<Value> {
        let entries = self.json(&["data", "list"]);
        entries.as_array().unwrap().iter().filter(|entry| entry["kind"] == kind).cloned().collect()
    }

    /// Those of the node and of all its apps, after a fresh look.
    #[track_caller]
    pub fn warnings(&self) -> String {
        let status: Value = serde_json::from_str(&self.run(&["sync", "--json"]).stdout).unwrap();
        let owners = status["apps"].as_array().unwrap().iter().chain([&status]);
        let warnings = owners.flat_map(|owner| owner["warnings"].as_array().unwrap());
        warnings.map(|warning| format!("{}\n", warning.as_str().unwrap())).collect()
    }

    /// Runs a script in the live release of `web`.
    #[track_caller]
    pub fn in_release(&self, script: &str) -> String {
        self.run(&["exec", "web", "--", "sh", "-ec", script]).ok()
    }
}
