//! Whole stories, as golden plans. Each step ends with a plan that changes nothing.

use std::time::Duration;

use reconciler_spec::{Revision, SpecFile};

use super::node::Node;
use crate::model::{Advice, Battery, Held, Reason, Role, Setback, State};
use crate::plan::{Health, Link, Load, Request, Resolution};

const WEB: &str = "{name: a, run: serve, build: make, route: a, health: {http: /up}}";
const WITH_WORKER: &str = "{name: a, run: serve, route: a, instances: 2, workers: {queue: work}}";
const FIXED_PORT: &str = "{name: a, run: serve, route: a, port: 3000}";
const HOOKED: &str = "{name: a, run: serve, route: a, hooks: {before: migrate, after: announce}}";
const SLEEPY: &str = "{name: a, run: serve, route: a, sleep: 15m}";
const DAY: u64 = 24 * 60 * 60;
const BUSY: Load = Load { requests: 1, streams: 0 };

struct Story {
    node: Node,
    text: String,
}

impl Story {
    /// Begins on a node where these apps have long been running.
    fn from(apps: &[(&str, &str)]) -> Self {
        let mut node = Node::default();
        node.push(apps);
        node.run_for(Duration::from_secs(60));
        Self { node, text: String::new() }
    }

    fn step(mut self, title: &str, seconds: u64, change: impl FnOnce(&mut Node)) -> Self {
        change(&mut self.node);
        let mut lines = vec![format!("# {title}")];
        lines.extend(self.node.run_for(Duration::from_secs(seconds)));
        assert_eq!(self.node.pass(usize::MAX), [""; 0], "a second plan after `{title}`");
        for (name, condition) in &self.node.conditions {
            let reason =
                condition.reason.map(|reason| format!(" {reason}: {}", condition.message.replace('\n', " | ")));
            lines.push(format!("= {name} is {}{}", condition.state, reason.unwrap_or_default()));
        }
        self.text += &format!("{}\n\n", lines.join("\n"));
        self
    }

    fn push(self, title: &str, seconds: u64, apps: &[(&str, &str)]) -> Self {
        self.step(title, seconds, |node| node.push(apps))
    }

    fn ask(self, request: Request) -> Self {
        self.step(&format!("{request:?}"), 2, |node| _ = node.ask("a", request).unwrap())
    }

    fn kill(self, seconds: u64) -> Self {
        self.step("killed", seconds, |node| node.kill(&node.instances("a")[0]))
    }
}

fn listen_for_https(node: &mut Node) {
    node.observed.front.https = Some(([0, 0, 0, 0], 443).into());
    node.observed.links = node
        .alive()
        .filter(|process| process.tag.role == Role::Gateway)
        .map(|process| (process.tag.id, Link::Serving))
        .collect();
}

/// With a certificate, or with a refusal for so many seconds.
fn conclude_order(node: &mut Node, refused_for: Option<u64>) {
    let now = node.wall_time();
    let certificate = node.certificates.values_mut().next().unwrap();
    certificate.ordering = false;
    certificate.advice = Some(Advice::default());
    match refused_for.map(|seconds| Some(now + Duration::from_secs(seconds))) {
        Some(retry_at) => {
            certificate.setback =
                Some(Setback { message: "too many".into(), count: 1, retry_at, imposed: true, since: None })
        }
        None => {
            certificate.held =
                Some(Held { digest: String::new(), not_before: now, not_after: now + Duration::from_secs(90 * DAY) })
        }
    }
}

macro_rules! golden {
    ($($name:ident: $story:expr;)*) => {$(
        #[test]
        fn $name() {
            let text = $story.text;
            insta::with_settings!({prepend_module_to_snapshot => false, omit_expression => true}, { insta::assert_snapshot!(text) });
        }
    )*};
}

golden! {
    builds_run_one_at_a_time: Story::from(&[])
        .push("two new apps", 0, &[(WEB, "v1"), ("{name: b, source: {}, build: make, static: dist, route: b}", "v1")]);

    a_swap_drains_before_it_stops: Story::from(&[(WEB, "v1")])
        .step("a push under load", 10, |node| { node.begin_requests(BUSY); node.push(&[(WEB, "v2")]) })
        .step("the requests end", 0, Node::finish_requests)
        .step("a push with an endless stream open", 31, |node| {
            node.begin_requests(Load { requests: 0, streams: 1 });
            node.push(&[(WEB, "v3")]);
        });

    a_restart_holds_requests_and_does_not_wait_for_streams: Story::from(&[(FIXED_PORT, "v1")])
        .step("a push with a stream open", 0, |node| {
            node.begin_requests(Load { requests: 0, streams: 1 });
            node.push(&[(FIXED_PORT, "v2")]);
        })
        .push("a release that exits", 3600, &[(FIXED_PORT, "exits")]);

    each_change_costs_only_what_it_must: Story::from(&[(WEB, "v1")])
        .push("a route", 0, &[(&WEB.replace("route: a", "route: b"), "v1")])
        .push("a variable", 0, &[(&WEB.replace("route: a", "route: b, env: {A: b}"), "v1")])
        .push("one more instance", 0, &[(&WEB.replace("route: a", "route: b, env: {A: b}, instances: 2"), "v1")])
        .push("no instance", 0, &[(&WEB.replace("route: a", "route: b, env: {A: b}, instances: 0"), "v1")]);

    a_wrong_health_check_is_caught_like_bad_code: Story::from(&[(WEB, "v1")])
        .push("a wrong path", 61, &[(&WEB.replace("/up", "/wrong"), "v1")]);

    workers_change_after_the_web_is_ready_and_come_back: Story::from(&[(WITH_WORKER, "v1")])
        .push("a good release", 2, &[(WITH_WORKER, "v2")])
        .push("a worker that exits", 3600, &[(&WITH_WORKER.replace("work}", "'false'}"), "v3")])
        .push("no worker", 0, &[(&WITH_WORKER.replace(", workers: {queue: work}", ""), "v2")]);

    failures_are_retried_beside_what_serves: Story::from(&[(WEB, "v1")])
        .push("a build that fails", 20, &[(WEB, "broken")])
        .push("never healthy", 70, &[(WEB, "sick")])
        .push("the fix", 0, &[(WEB, "v2")]);

    dying_twice_on_probation_rolls_back: Story::from(&[(WEB, "v1")])
        .push("a new release", 1, &[(WEB, "v2")])
        .kill(1)
        .kill(1)
        .step("the retry serves a probation without traffic", 40, |_| {});

    a_rollback_passes_over_a_deployment_that_died_on_its_probation: Story::from(&[(WEB, "v1")])
        .push("a new release", 1, &[(WEB, "v2")])
        .kill(1)
        .push("another", 1, &[(WEB, "v3")])
        .kill(1)
        .kill(1);

    hooks_run_once_for_each_new_release: Story::from(&[(HOOKED, "v1")])
        .push("a new release", 1, &[(HOOKED, "v2")])
        .push("new settings", 1, &[(&HOOKED.replace("route:", "env: {A: b}, route:"), "v2")])
        .ask(Request::Rollback(2));

    a_before_hook_that_fails_or_is_interrupted_waits_to_be_asked: Story::from(&[(HOOKED, "v1")])
        .push("it fails", 3600, &[(&HOOKED.replace("migrate", "'false'"), "v2")])
        .push("it hangs", 1, &[(&HOOKED.replace("migrate", "hangs"), "v2")])
        .step("reboot", 3600, Node::reboot)
        .ask(Request::Retry)
        .push("a newer commit", 1, &[(HOOKED, "v3")]);

    an_idle_app_sleeps_until_a_request_waits: Story::from(&[(SLEEPY, "v1")])
        .step("idle", 1, |node| _ = node.idle.insert("a".into()))
        .step("reboot", 1, |node| (node.idle.clear(), node.reboot()).1)
        .step("a request", 1, |node| _ = node.awaited.insert("a".into()));

    a_certificate_is_renewed_with_a_third_of_its_life_left: Story::from(&[("{name: a, run: x, route: a.example.com}", "v1")])
        .step("an https listener", 1, listen_for_https)
        .step("issued for 90 days", 59 * DAY, |node| conclude_order(node, None))
        .step("two days later", 2 * DAY, |_| {})
        .step("the authority asks for an hour", 3500, |node| conclude_order(node, Some(3600)))
        .step("the hour is up", 200, |_| {});

    an_early_order_holds_the_next_one_back: Story::from(&[("{name: a, run: x, route: a.example.com}", "v1")])
        .step("an https listener", 1, listen_for_https)
        .step("issued early, and the authority advises to renew again", DAY, |node| {
            conclude_order(node, None);
            let now = node.wall_time();
            let certificate = node.certificates.values_mut().next().unwrap();
            certificate.since_early_order = Some(Duration::ZERO);
            certificate.advice = Some(Advice { renew_at: Some(now), ..Advice::default() });
        })
        .step("four days have passed since", 1, |node| {
            node.certificates.values_mut().next().unwrap().since_early_order = Some(Duration::from_secs(4 * DAY));
        });

    a_build_waits_for_power_and_a_repair_does_not: Story::from(&[(WEB, "v1")])
        .step("low battery", 3600, |node| {
            node.readings.battery = Some(Battery { percent: 12.0, plugged: false, celsius: Some(30.0) });
            node.push(&[(WEB, "v2")]);
            node.desired.as_mut().unwrap().node = Revision::read(&[SpecFile { path: "n".into(), content: "{kind: Node, name: n, power: {}}".into() }]).unwrap().node("n");
        })
        .step("release deleted", 1, |node| node.observed.releases.clear())
        .step("plugged in", 1, |node| node.readings.battery.as_mut().unwrap().plugged = true);

    a_need_of_a_rolled_back_spec_closes_no_cycle:
        Story::from(&[("{name: a, run: x, needs: b}", "v1"), ("{name: b, run: x}", "v1")])
        .push("turned round", 60, &[("{name: a, run: x}", "v2"), ("{name: b, run: x, needs: a}", "v2")])
        .ask(Request::Rollback(1))
        .step("reboot", 3, Node::reboot);

    a_port_is_not_waited_for_from_an_app_that_cannot_redeploy: Story::from(&[(FIXED_PORT, "v1")])
        .step("its new source is missing", 0, |node| {
            node.push(&[(WEB, "v2"), ("{name: b, run: x, port: 3000}", "v1")]);
            let missing = Resolution::Unavailable(Reason::SourceUnavailable, "no such branch".into());
            node.desired.as_mut().unwrap().apps.get_mut("a").unwrap().resolution = missing;
        });

    a_crash_loop_backs_off_and_recovers: Story::from(&[(WEB, "v1")])
        .kill(0).kill(1).kill(1).kill(1)
        .step("it stays up", 10, |_| {});

    drift_is_repaired: Story::from(&[(WEB, "v1")])
        .step("frozen", 0, |node| node.observed.processes.values_mut().last().unwrap().frozen = true)
        .step("hung", 0, |node| {
            let process = node.observed.processes.values_mut().last().unwrap();
            process.health[0].1 = Health { failures: 3, answer: "no answer within 5s".into() };
            let told = node.pass(usize::MAX).join("\n");
            assert!(told.contains("failed 3 probes in a row: no answer within 5s"), "{told}");
        })
        .step("release deleted", 0, |node| node.observed.releases.clear())
        .step("reboot", 1, Node::reboot)
        .step("records lost", 0, |node| { node.restart_agent(); node.records.clear() });

    a_stranger_on_the_port_is_waited_out: Story::from(&[(FIXED_PORT, "v1")])
        .step("a stranger takes it", 2, |node| { node.kill(&node.instances("a")[0]); node.strangers.insert(3000); })
        .step("and leaves", 2, |node| node.strangers.clear());

    not_knowing_changes_nothing: Story::from(&[(WEB, "v1")])
        .step("the remote is down", 60, |node| {
            let unreachable = Resolution::Unavailable(Reason::FetchFailed, "no route".into());
            node.desired.as_mut().unwrap().apps.get_mut("a").unwrap().resolution = unreachable;
        })
        .step("no revision is known", 60, |node| node.desired = None);

    needs_start_first_and_stop_last: Story::from(&[])
        .push("both at once", 2, &[("{name: a, run: x, route: a, needs: db}", "v1"), ("{name: db, run: y}", "v1")])
        .step("down", 0, |node| node.halting = true);

    a_route_and_a_port_can_change_hands: Story::from(&[(FIXED_PORT, "v1"), ("{name: b, run: x, route: b, port: 4000}", "v1")])
        .push("exchanged", 2, &[("{name: a, run: serve, route: b, port: 4000}", "v1"), ("{name: b, run: x, route: a, port: 3000}", "v1")]);

    holds_by_hand: Story::from(&[(WEB, "v1")])
        .push("a second release", 60, &[(WEB, "v2")])
        .ask(Request::Rollback(1))
        .push("a push ends the rollback", 60, &[(WEB, "v3")])
        .ask(Request::Restart)
        .ask(Request::Suspend)
        .push("a push is ignored", 0, &[(WEB, "v4")])
        .ask(Request::Stop)
        .ask(Request::Start)
        .ask(Request::Resume);

    old_releases_and_removed_apps_go: Story::from(&[(&WEB.replace("route", "keep: 1, route"), "v1")])
        .push("kept through the probation", 31, &[(&WEB.replace("route", "keep: 1, route"), "v2")])
        .push("removed", 0, &[]);
}

#[test]
fn the_time_to_start_counts_from_the_spawn_and_not_from_the_plan() {
    for (spec, source, limit, state) in
        [("{name: a, run: work}", "v1", 1, State::Running), (WEB, "sick", 60, State::Failed)]
    {
        let mut node = Node::default();
        node.push(&[(spec, source)]);
        node.settle();
        node.now = node.now + Duration::from_secs(100);
        let id = node.instances("a")[0].id;
        node.observed.processes.get_mut(&id).unwrap().spawned = node.now;
        node.run_for(Duration::from_secs(limit) - Duration::from_millis(1));
        assert_eq!(node.conditions["a"].state, State::Starting);
        node.run_for(Duration::from_millis(1));
        assert_eq!(node.conditions["a"].state, state);
    }
}
