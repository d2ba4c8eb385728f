//! The layout of the state folder.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::model::ProcessId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Paths {
    root: PathBuf,
}

impl Paths {
    /// `root` is absolute, as processes with other working folders are given these paths.
    pub fn new(root: PathBuf) -> Self {
        Self { root }
    }

    /// For its owner alone.
    pub fn create(&self) -> std::io::Result<()> {
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&self.root)
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn database(&self) -> PathBuf {
        self.root.join("state.db")
    }

    pub fn node_name(&self) -> PathBuf {
        self.root.join("node-name")
    }

    pub fn age_key(&self) -> PathBuf {
        self.root.join("age.key")
    }

    pub fn admin_token(&self) -> PathBuf {
        self.root.join("admin.token")
    }

    pub fn git(&self) -> PathBuf {
        self.root.join("git")
    }

    pub fn certs(&self) -> PathBuf {
        self.root.join("certs")
    }

    /// The key and the chain, in one file so that they change together.
    pub fn certificate(&self, host: &str) -> PathBuf {
        self.certs().join(format!("{}.pem", host.replace('*', "_")))
    }

    /// The configs and the data of nginx and Caddy.
    pub fn edge(&self) -> PathBuf {
        self.root.join("edge")
    }

    pub fn trash(&self) -> PathBuf {
        self.root.join("trash")
    }

    pub fn apps(&self) -> PathBuf {
        self.root.join("apps")
    }

    pub fn app(&self, app: &str) -> PathBuf {
        self.apps().join(app)
    }

    pub fn shared(&self, app: &str) -> PathBuf {
        self.app(app).join("shared")
    }

    /// The numbered folders into which files that the app wrote are moved, instead of being deleted or overwritten.
    pub fn rescued(&self, app: &str) -> PathBuf {
        self.app(app).join("rescued")
    }

    /// What a move of the app's data has taken out of the way, and deletes once it has finished.
    pub fn move_scratch(&self, app: &str) -> PathBuf {
        self.app(app).join("moving")
    }

    /// Holds the journal of each unfinished move of data, named as its app.
    pub fn move_journals(&self) -> PathBuf {
        self.root.join("moves")
    }

    /// What one build leaves for the next.
    pub fn build_cache(&self, app: &str) -> PathBuf {
        self.app(app).join("cache")
    }

    /// For a user who has no home folder to write to.
    pub fn home(&self, app: &str) -> PathBuf {
        self.app(app).join("home")
    }

    /// The `env_file` as each deployment had it.
    pub fn env_copies(&self, app: &str) -> PathBuf {
        self.app(app).join("env")
    }

    pub fn releases(&self, app: &str) -> PathBuf {
        self.app(app).join("releases")
    }

    pub fn release(&self, app: &str, release: &str) -> PathBuf {
        self.releases(app).join(release)
    }

    /// A job's files, checked out anew for each run.
    pub fn workspace(&self, job: &str) -> PathBuf {
        self.app(job).join("work")
    }

    pub fn runs(&self, job: &str) -> PathBuf {
        self.app(job).join("runs")
    }

    pub fn run_folder(&self, job: &str, number: u64) -> PathBuf {
        self.runs(job).join(number.to_string())
    }

    /// The signed messages that have been obeyed.
    pub fn seen_triggers(&self) -> PathBuf {
        self.root.join("triggers")
    }

    pub fn all_logs(&self) -> PathBuf {
        self.root.join("logs")
    }

    /// The gateway's tag has an empty app name. Its folder is named as no app can be.
    pub fn logs(&self, app: &str) -> PathBuf {
        self.all_logs().join(if app.is_empty() { "_gateway" } else { app })
    }

    pub fn build_logs(&self, app: &str) -> PathBuf {
        self.logs(app).join("build")
    }

    pub fn access_logs(&self, app: &str) -> PathBuf {
        self.logs(app).join("access")
    }

    /// What is meaningless after a reboot.
    pub fn run(&self) -> PathBuf {
        self.root.join("run")
    }

    pub fn control_socket(&self) -> PathBuf {
        self.run().join("agent.sock")
    }

    /// Where the gateway finds the dashboard and the webhooks.
    pub fn published_socket(&self) -> PathBuf {
        self.run().join("published.sock")
    }

    pub fn gateway_socket(&self, id: ProcessId) -> PathBuf {
        self.run().join(format!("{id}.sock"))
    }

    pub fn tunnel_socket(&self) -> PathBuf {
        self.run().join("tunnel.sock")
    }

    /// The answer to an HTTP-01 challenge. `None` for what cannot be a token.
    pub fn challenge(&self, token: &str) -> Option<PathBuf> {
        let valid = token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        valid.then(|| self.run().join(format!("{token}.challenge")))
    }

    pub fn process_config(&self, id: ProcessId) -> PathBuf {
        self.run().join(format!("{id}.yml"))
    }

    pub fn outcome(&self, id: ProcessId) -> PathBuf {
        self.run().join(format!("{id}.outcome"))
    }

    pub fn processes(&self) -> PathBuf {
        self.run().join("processes")
    }
}
