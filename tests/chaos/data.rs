//! The agent and its helpers are killed during moves of data, backups and restores, while rows are being written.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde_json::Value;

use crate::harness::*;

const PHASES: [&str; 3] = ["move", "backup", "restore"];
/// The live database is left out, as its copy would be torn.
const BACKUP: &str = r#"exclude: data
  retries: 5
  run: [python3, -c, "import sqlite3; print(*sqlite3.connect('data/app.db').iterdump())"]
  load: [python3, -c, "import sqlite3, sys; sqlite3.connect('data/app.db').executescript(sys.stdin.read())"]"#;

#[test]
fn no_acknowledged_row_is_lost_when_moves_backups_and_restores_are_killed() {
    kill_repeatedly(1);
}

#[test]
#[ignore = "takes minutes"]
fn no_acknowledged_row_is_lost_in_ten_rounds_of_kills() {
    kill_repeatedly(10);
}

struct Trial {
    node: Node,
    load: Load,
    random: fastrand::Rng,
    /// By phase, the kills that fell while its helper ran or the app was paused for it.
    kills: BTreeMap<&'static str, u32>,
    /// The rows that a restore has taken out of the live database, and that were found in what it set aside.
    set_aside: BTreeSet<String>,
    version: u32,
}

fn kill_repeatedly(rounds: u32) {
    let seed = std::env::var("CHAOS_SEED").map_or(1, |seed| seed.parse().unwrap());
    let node = Node::with(|repo| repo.notes("web", "v0", "").write("web/data/schema.sql", ""));
    let load = Load::on(&node);
    let random = fastrand::Rng::with_seed(seed);
    let mut trial = Trial { node, load, random, kills: BTreeMap::new(), set_aside: BTreeSet::new(), version: 0 };
    for round in 1.. {
        if round > rounds && PHASES.iter().all(|phase| trial.kills.contains_key(phase)) {
            break;
        }
        assert!(round < rounds + 5, "some phase is never hit: {:?}", trial.kills);
        // The first of these shares or narrows, and the second widens again.
        trial.deploy("shared: {files: data/app.db}");
        let password = trial.node.secret("hunter2");
        let place = trial.node.folder().join("restic");
        trial.deploy(&format!(
            "shared: {{dirs: data}}\nbackup:\n  to: {}\n  password: {password}\n  {BACKUP}",
            place.display()
        ));
        trial.back_up();
        trial.restore();
    }
    let rows = trial.load.finish().answered.len();
    println!("seed {seed}: kills {:?}; {rows} acknowledged rows, none lost", trial.kills);
}

impl Trial {
    fn deploy(&mut self, keys: &str) {
        self.version += 1;
        let version = format!("v{}", self.version);
        let commit = self.node.repo.notes("web", &version, keys).push();
        let is_moving = |node: &Node| node.app("web")["reason"] == "MovingData";
        self.kill_until("move", is_moving, |node| node.app("web")["commit"] == commit.as_str() && is_converged(node));
        self.node.until_text("web", &version);
        self.assert_no_row_is_lost();
    }

    fn back_up(&mut self) {
        let before = backup(&self.node)["last_success"].clone();
        self.ask(&["backup", "run", "web"]);
        self.kill_until("backup", runs_helper, |node| backup(node)["last_success"] != before);
        self.assert_no_row_is_lost();
    }

    fn restore(&mut self) {
        let before = self.node.data("replaced").len();
        self.ask(&["backup", "restore", "web"]);
        self.kill_until("restore", runs_helper, |node| backup(node)["state"] == "idle" && is_converged(node));
        assert_eq!(backup(&self.node)["last"]["restores"], true);

        // A restore goes back to the backup, as asked. The rows written since are in the copy that it sets aside.
        let copies = self.node.data("replaced");
        assert_eq!(copies.len(), before + 1);
        let folder = std::path::Path::new(copies[before]["folder"].as_str().unwrap());
        let database = rusqlite::Connection::open(folder.join("data/app.db")).unwrap();
        let mut select = database.prepare("SELECT id FROM notes").unwrap();
        self.set_aside.extend(select.query_map([], |row| row.get::<_, String>(0)).unwrap().map(Result::unwrap));
        assert!(!self.node.notes().is_empty(), "the restored database is empty");
        self.assert_no_row_is_lost();
    }

    /// Returns once the agent has the request. The command itself would end with the first agent.
    fn ask(&self, command: &[&str]) {
        let runs = || {
            self.node.ask_admin("GET", "/v1/jobs/backup.web", &[&self.node.bearer()], "").json()["runs"][0]["run"]
                .clone()
        };
        let before = runs();
        let _command = Stranger::start(
            self.node.command(command).stdout(std::process::Stdio::null()).stderr(std::process::Stdio::null()),
        );
        until_true("the run is queued", || runs() != before);
    }

    /// Kills the agent again and again until the step is done. The first kill that falls in the phase also takes the
    /// helpers, as Android does when it ends Termux's processes.
    fn kill_until(
        &mut self,
        phase: &'static str,
        is_in_phase: impl Fn(&Node) -> bool,
        is_done: impl Fn(&Node) -> bool,
    ) {
        let mut has_killed_helpers = false;
        for kills in 0.. {
            assert!(kills < 150, "the {phase} makes no progress: {}", self.node.status());
            // The instant is the test's input. The longest wait grows, so that a busy machine gets the step done too.
            let longest = Duration::from_millis(150).mul_f64(1.15f64.powi(kills.min(25)));
            let deadline = std::time::Instant::now() + longest.mul_f64(self.random.f64());
            let mut is_hit = is_in_phase(&self.node);
            while std::time::Instant::now() < deadline && (!is_hit || has_killed_helpers) {
                is_hit = is_in_phase(&self.node);
            }
            if is_done(&self.node) {
                return;
            }
            self.node.end_agent(Signal::KILL);
            if is_hit {
                *self.kills.entry(phase).or_default() += 1;
            }
            if is_hit && !has_killed_helpers && (phase == "move" || self.random.u8(..4) == 0) {
                has_killed_helpers = true;
                let helpers = ["reconciler internal move-data", "reconciler internal job", "restic"];
                helpers.iter().flat_map(|helper| self.node.pids_of(helper)).for_each(|pid| signal(pid, Signal::KILL));
            }
            self.node.start();
        }
    }

    fn assert_no_row_is_lost(&self) {
        let before = self.load.answered().len();
        until_true("more rows are written", || self.load.answered().len() > before);
        let mut acknowledged = self.load.answered();
        acknowledged.retain(|id| !self.set_aside.contains(id));
        self.node.assert_has_notes(&acknowledged);
    }
}

fn backup(node: &Node) -> Value {
    node.status()["backups"][0].clone()
}

fn runs_helper(node: &Node) -> bool {
    !node.pids_of("reconciler internal job").is_empty()
}

fn is_converged(node: &Node) -> bool {
    node.status()["converged"] == true
}
