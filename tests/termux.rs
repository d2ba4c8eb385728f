//! The main scenarios again, under the rules that Android sets for Termux.

use std::process::Command;

use crate::harness::*;

const SCENARIOS: &str = "adoption:: deploying:: drift:: failures:: holding:: hooks:: logging:: proxying:: shared_data:: sleeping:: static_files:: steering:: supervising:: swapping::";

/// Android hides on which port an app listens instead of its own, and from which the gateway calls.
const NEED_PROC_NET: &str = "--skip a_first_deploy_that_fails_says_why --skip a_connection_that_the_kernel_drops";
/// Android allows no hard links.
const NEED_HARD_LINKS: &str = "--skip a_copy_of_hard_links";

fn in_termux(script: &str) -> Output {
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-e", "tests/machines/termux.sh", BINARY]).arg(std::env::current_exe().unwrap());
    Output::of(command.arg(script).current_dir(env!("CARGO_MANIFEST_DIR")))
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn the_simulation_denies_what_android_does() {
    let denied = [
        "/bin/sh -c true",
        "touch /tmp/a",
        "cat /proc/stat",
        "cat /proc/uptime",
        "cat /proc/net/tcp",
        "ls /sys/fs/cgroup",
        "touch a && ln a b",
        "ip address",
    ];
    for script in denied {
        assert_eq!(in_termux(&format!("({script}) >/dev/null 2>&1 || echo denied")).ok(), "denied\n", "{script}");
    }
    let pidfd_open = "id -un; perl -e 'syscall 434, $$ + 0, 0'; kill -l $?";
    assert_eq!(in_termux(pidfd_open).ok(), "nobody\nSYS\n");
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn the_main_scenarios_pass() {
    let report = in_termux(&format!("scenarios --test-threads 4 {NEED_PROC_NET} {NEED_HARD_LINKS} {SCENARIOS}")).ok();
    println!("In Termux, {}", report.trim().lines().last().unwrap());
    assert!(report.matches("... ok").count() >= 70, "{report}");
}
