//! `reconciler service`, under the real runit and the real systemd.

mod hangup;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::Value;

use crate::harness::*;

const GRACEFUL: &str = r#"run: "trap 'echo bye >$RECONCILER_SHARED/bye; exit' TERM; while :; do sleep 0.1; done""#;

#[test]
fn on_termux_one_command_installs_a_service_that_restarts_without_loss_and_survives_a_reboot() {
    let mut node = Node::new();
    let prefix = node.in_termux();
    node.repo.app("web", "v1", "").push();
    node.set("RECONCILER_HTTP", format!("127.0.0.1:{}", free_port()));
    let installed = node.run(&["service", "install", "--repo", &node.remote]);
    assert_has(installed.ok(), &["Installed as a Termux service"]);
    node.wait();
    assert!(node.folder().join("wake-lock").exists());
    assert_has(node.run(&["doctor"]).ok(), &["ok   service:", "ok   wake lock:", "ok   boot:"]);

    let (load, pids, service) =
        (Load::on(&node), (node.pid("web"), node.gateway_pid()), prefix.join("var/service/reconciler"));
    for verb in ["restart", "kill"] {
        let agent = node.agent_pid();
        tool(node.folder(), &["sv", "-w", "30", verb, service.to_str().unwrap()]);
        until_true("that agent has ended", || !is_alive(agent));
        node.wait();
    }
    node.run(&["service", "install", "--poll", "1m"]).ok();
    node.wait();
    load.assert_lossless(&node);
    assert_eq!((node.pid("web"), node.gateway_pid()), pids);
    assert_has(fs::read_to_string(prefix.join("var/log/sv/reconciler/current")).unwrap(), &["following"]);
    assert_has(
        fs::read_to_string(node.folder().join(".config/reconciler/config.yaml")).unwrap(),
        &[&node.remote, "poll: \"1m\""],
    );

    assert_has(node.run(&["down"]).ok(), &["The service is stopped"]);
    assert!(tool(node.folder(), &["sv", "status", service.to_str().unwrap()]).starts_with("down:"));
    node.cut_power();
    let script = node.folder().join(".termux/boot/reconciler");
    let binary = std::mem::replace(&mut node.binary, script);
    // Termux:Boot gives none of the settings of this test.
    let mut boot = node.command(&[]);
    node.env.iter().filter(|(name, _)| name.starts_with("RECONCILER")).for_each(|(name, _)| _ = boot.env_remove(name));
    Output::of(boot.env_remove("RECONCILER_STATE_DIR")).ok();
    node.binary = binary;
    until_true("the agent is back", || node.run(&["status"]).code == 0);
    node.wait();
    assert_eq!(node.text("web", "/"), "v1");

    node.run(&["service", "uninstall"]).ok();
    assert_eq!(
        (node.pids_of("node server.js"), service.exists(), node.state.join("state.db").exists()),
        (vec![], false, true)
    );
}

#[test]
fn a_token_in_the_repos_address_stays_out_of_the_config() {
    let mut node = Node::new();
    node.in_termux();
    let url = format!("http://ann:sesame@127.0.0.1:{}/specs.git", free_port());
    assert_lacks(node.run(&["service", "install", "--repo", &url]).fails(1), "sesame");
    let folder = node.folder().join(".config/reconciler");
    assert_lacks(fs::read_to_string(folder.join("config.yaml")).unwrap(), "sesame");
    assert_has(fs::read_to_string(folder.join("credentials")).unwrap(), &["ann:sesame@"]);
    assert_eq!(fs::metadata(folder.join("credentials")).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn install_says_what_is_missing() {
    let mut node = Node::new();
    let prefix = node.in_termux();
    assert_has(node.run(&["service", "install"]).fails(2), &["--repo"]);
    fs::remove_file(prefix.join("etc/profile.d/start-services.sh")).unwrap();
    assert_has(node.run(&["service", "install", "--repo", &node.remote]).fails(1), &["pkg install termux-services"]);
}

#[test]
fn systemd_finds_no_fault_in_the_units() {
    for kind in ["systemd", "systemd/user"] {
        let folder = tempfile::tempdir().unwrap();
        for name in ["reconciler.service", "reconciler-apps.service"] {
            let unit = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(kind).join(name)).unwrap();
            fs::write(folder.path().join(name), unit.replace("/usr/bin/reconciler", BINARY)).unwrap();
        }
        let verify = "systemd-analyze verify --man=no --recursive-errors=no ./*.service 2>&1";
        assert_eq!(tool(folder.path(), &["sh", "-c", verify]), "");
    }
}

/// A booted machine, and a repo on it that any user can read.
fn server() -> (Systemd, Node) {
    let node = Node::new();
    fs::set_permissions(node.folder(), Permissions::from_mode(0o755)).unwrap();
    fs::copy(BINARY, node.folder().join("reconciler")).unwrap();
    node.repo.app("web", "v1", "").spec("worker", GRACEFUL).push();
    let machine = Systemd::boot(node.folder());
    machine.join_network();
    (machine, node)
}

/// The agent's, and those of the apps.
fn pids(status: Output) -> (u64, Vec<u64>) {
    let status: Value = serde_json::from_str(&status.ok()).unwrap();
    let apps = status["apps"].as_array().unwrap().iter().map(|app| app["instances"][0]["pid"].as_u64().unwrap());
    (status["agent"]["pid"].as_u64().unwrap(), apps.collect())
}

/// Each script must replace the agent, and nothing else.
fn assert_seamless(run: impl Fn(&str) -> Output, port: u16, scripts: &[&str]) {
    let status = || pids(run("reconciler wait --json --timeout 60s"));
    let (mut agent, apps) = status();
    let load = Load::through(move || Connection::try_open(([127, 0, 0, 1], port).into(), "web.localhost"));
    for script in scripts {
        run(script).ok();
        until_true("there is a new agent", || status().0 != agent);
        agent = status().0;
        assert_eq!(status().1, apps, "after {script}");
    }
    assert_eq!(load.finish().failures, [""; 0]);
}

#[test]
#[ignore = "needs root, for a systemd of its own"]
fn the_system_service_serves_port_80_unprivileged_through_restarts_and_stops_apps_at_shutdown() {
    let (machine, node) = server();
    let install = format!("{}/reconciler service install", node.folder().display());
    machine.run(&format!("{install} --repo {} --http 127.0.0.1:80", node.remote)).ok();
    assert_seamless(
        |script| machine.run(script),
        80,
        &["systemctl restart reconciler", "systemctl kill --kill-whom=main -s KILL reconciler", &install],
    );
    assert_eq!(machine.run("reconciler exec web -- id -un").ok(), "reconciler\n");
    assert_has(machine.run("reconciler doctor").ok(), &["ok   service: the agent runs, and starts with the machine"]);

    let before = pids(machine.run("reconciler status --json"));
    machine.run("systemctl kill --kill-whom=main -s HUP reconciler; reconciler sync --wait").ok();
    assert_eq!(pids(machine.run("reconciler status --json")), before);

    let hurry = "sed -i 's/^WatchdogSec=.*/WatchdogSec=2/' /etc/systemd/system/reconciler.service; systemctl daemon-reload; systemctl restart reconciler";
    let hang = "systemctl kill --kill-whom=main -s STOP reconciler; until systemctl show -P NRestarts reconciler | grep -qv '^0$'; do sleep 0.1; done";
    assert_seamless(|script| machine.run(script), 80, &[hurry, &format!("timeout 30 sh -c \"{hang}\"")]);

    machine.run("systemctl start shutdown.target").ok();
    until_true("the apps have ended", || machine.run("pgrep -u reconciler").code == 1);
    assert_eq!(machine.run("cat /var/lib/reconciler/apps/worker/shared/bye").ok(), "bye\n");
    machine.run("systemctl stop shutdown.target multi-user.target; systemctl start multi-user.target; reconciler wait --timeout 60s").ok();

    machine.run("reconciler service uninstall; ! pgrep -u reconciler; test -e /var/lib/reconciler/state.db").ok();
    assert_eq!(machine.run("ls /etc/systemd/system/*.service").code, 2);
}

#[test]
#[ignore = "needs root, for a systemd of its own"]
fn the_user_service_restarts_without_loss() {
    let (machine, node) = server();
    let manager = "[Service]\nType=notify\nUser=tester\nDelegate=yes\nEnvironment=XDG_RUNTIME_DIR=/run/tester\nRuntimeDirectory=tester\nExecStart=/lib/systemd/systemd --user";
    machine.run(&format!("useradd -m tester; cp {}/reconciler /usr/local/bin; echo '{manager}' >/etc/systemd/system/tester.service; systemctl start tester", node.folder().display())).ok();
    let as_user = |script: &str| {
        machine.run(&format!("setpriv --reuid=tester --regid=tester --clear-groups env HOME=/home/tester XDG_RUNTIME_DIR=/run/tester {script}"))
    };
    assert_has(as_user(&format!("reconciler service install --repo {}", node.remote)).ok(), &["a user service"]);
    assert_seamless(as_user, 8080, &["systemctl --user restart reconciler"]);
    as_user("reconciler service uninstall").ok();
    machine.run("! pgrep node; test -e /home/tester/.local/state/reconciler/apps/worker/shared/bye").ok();
}

#[test]
#[ignore = "needs root, for a systemd of its own"]
fn the_debian_package_installs_upgrades_without_loss_and_is_removed() {
    let (machine, node) = server();
    let package = tool(node.folder(), &[concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/deb"), BINARY]);
    let install = format!("dpkg --path-include='*' -i {package}");
    machine.run(&install).ok();
    assert_has(machine.run("MANWIDTH=200 man reconciler").ok(), &["reconciler service install"]);
    assert_has(machine.run("reconciler demo >/run/out & until grep -q Ctrl-C /run/out; do kill -0 $!; sleep 0.1; done; kill $!; wait; cat /run/out").ok(), &["converged", "http://site.localhost:8080"]);
    machine.run(&format!("reconciler service install --repo {}", node.remote)).ok();
    assert_seamless(|script| machine.run(script), 8080, &[&install]);
    machine.run("dpkg -r reconciler; ! pgrep -u reconciler; test -e /var/lib/reconciler/state.db").ok();
}
