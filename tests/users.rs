//! `user`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::harness::*;

#[test]
fn an_unknown_user_fails_its_app_and_the_agents_own_is_accepted() {
    let mut node = Node::new();
    let own = tool(node.folder(), &["id", "-un"]);
    node.repo.app("a", "v1", "user: no-such-user").app("web", "v1", &format!("user: {own}")).push();
    assert_has(&node.start().until_app("a", "reason", "UserUnavailable")["message"], &["no user `no-such-user`"]);
    assert_eq!(node.text("web", "/"), "v1");
}

#[test]
#[ignore = "needs root"]
fn everything_of_an_app_runs_as_its_user_who_can_read_nothing_else() {
    let mut node = Node::new();
    fs::set_permissions(node.folder(), Permissions::from_mode(0o700)).unwrap();
    node.repo.write("web/who", "echo $1 $(id -un) >> data/who; touch ~/.own").write("web/data/who", "");
    let keys = "user: nobody\nshared: {dirs: data}\nbuild: {run: sh who build, cache: .cache}\nhooks: {before: sh who hook}\n\
                run: sh who run; exec node server.js\nhealth: {run: 'test $(id -un) = nobody && curl -s localhost:$PORT'}";
    node.repo.app("web", "v1", keys).app("other", "v1", &format!("secrets: {{A: {}}}", node.secret("a"))).push();
    assert_has(&node.start().until_app("web", "reason", "UserUnavailable")["message"], &["may not enter"]);
    fs::set_permissions(node.folder(), Permissions::from_mode(0o755)).unwrap();
    node.run(&["retry", "web"]);
    node.wait();
    let exec = |script: &str| node.run(&["exec", "web", "--", "sh", "-c", script]);
    assert_eq!(exec("sh who exec; cat data/who").ok(), "build nobody\nhook nobody\nrun nobody\nexec nobody\n");
    for path in [
        "age.key",
        "state.db",
        "git/.",
        "logs/other",
        "run/agent.sock",
        "apps",
        "apps/other/shared",
        "apps/other/releases",
    ] {
        assert_eq!(exec(&format!("test -r '{}'", node.state.join(path).display())).code, 1, "{path}");
    }

    // A link that the app makes does not get it what only root can read.
    fs::write(node.shared("other", "env"), "PRIVATE=1").unwrap();
    exec(&format!("ln -s '{}' $RECONCILER_SHARED/env", node.shared("other", "env").display())).ok();
    node.repo.app("web", "v1", &format!("{keys}\nenv_file: env")).push();
    assert_has(&node.wait_for_failure()["apps"][1]["message"], &["Permission denied"]);

    let pid = node.pid("web");
    node.end_agent(Signal::KILL);
    assert_eq!(node.start().pid("web"), pid);
}

#[test]
#[ignore = "needs root"]
fn an_agent_that_is_not_root_says_that_it_cannot_change_user() {
    let node = Node::new();
    node.repo.spec("web", "run: x\nuser: daemon");
    fs::set_permissions(node.folder(), Permissions::from_mode(0o755)).unwrap();
    let mut plan = std::process::Command::new("setpriv");
    plan.args(["--reuid=nobody", "--inh-caps=-all", BINARY, "plan", "--state-dir"])
        .arg(&node.state)
        .arg(&node.repo.work)
        .env("HOME", node.folder());
    assert_has(Output::of(&mut plan).ok(), &["only root can run an app as `daemon`"]);
}

#[test]
#[ignore = "needs root"]
fn data_that_is_moved_or_rescued_stays_its_users_and_closed_to_others() {
    let mut node = Node::new();
    fs::set_permissions(node.folder(), Permissions::from_mode(0o755)).unwrap();
    let spec = "user: nobody\nkeep: 1\nhealth: {probation: 0s}";
    node.repo.app("web", "v1", spec).app("other", "v1", "user: daemon\nshared: {dirs: private}").push();
    node.start().wait();
    node.in_release("mkdir data private; echo a > data/a; echo b > private/b");

    node.repo.app("web", "v2", &format!("{}\nshared: {{dirs: data}}", spec.replace("nobody", "bin"))).push();
    assert_has(&node.wait_for_failure()["apps"][1]["message"], &["push the change of `shared` first"]);
    node.repo.app("web", "v2", &format!("{spec}\nshared: {{dirs: data}}")).push();
    node.wait();
    assert_eq!(node.in_release("echo c >> data/a; cat data/a"), "a\nc\n");

    let as_other = |script: &str| node.run(&["exec", "other", "--", "sh", "-ec", script]);
    as_other(&format!("cat {}/apps/web/rescued/1/private/b", node.state.display())).fails(1);
    node.run(&["data", "move", "web@rescued-1", "other"]).ok();
    assert_eq!(as_other("echo d >> private/b; cat private/b").ok(), "b\nd\n");
}

#[test]
#[ignore = "needs root"]
fn one_commit_can_give_an_app_a_user_and_share_its_data() {
    let node = Node::with(|repo| repo.app("web", "v1", ""));
    fs::set_permissions(node.folder(), Permissions::from_mode(0o755)).unwrap();
    node.in_release("mkdir data; echo a > data/a");
    node.repo.app("web", "v2", "user: nobody\nshared: {dirs: data}").push();
    node.wait();
    assert_eq!(node.in_release("id -un >> data/a; cat data/a"), "a\nnobody\n");
}
