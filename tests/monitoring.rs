//! The admin port.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::harness::*;

#[test]
fn promtool_accepts_a_real_scrape() {
    let node = Node::with(|repo| repo.app("web", "v1", "").spec("off", "run: x\ninstances: 0"));
    let scrape = node.folder().join("scrape");
    fs::write(&scrape, node.admin("/metrics").ok()).unwrap();
    Output::of(Command::new("promtool").args(["check", "metrics"]).stdin(File::open(scrape).unwrap())).ok();
    for (series, value) in [
        ("converged", 1.0),
        ("app_state{app=\"web\",state=\"running\"}", 1.0),
        ("app_state{app=\"web\",state=\"failed\"}", 0.0),
        ("deploys_total{app=\"web\",result=\"success\"}", 1.0),
        ("app_restarts_total{app=\"web\"}", 0.0),
    ] {
        assert_eq!(node.metric(series), value, "{series}");
    }
    assert!(node.metric("git_last_success_timestamp_seconds") > 1e9);

    node.repo.remove("specs/off.yaml").push();
    node.wait();
    assert!(!node.admin("/metrics").ok().contains("\"off\""));
}

#[test]
fn the_metrics_port_has_nothing_else() {
    let (mut node, address) = (Node::new(), loopback(free_port()));
    node.repo.app("web", "v1", "").push();
    node.set("RECONCILER_METRICS", address).start().wait();
    let status = |path| Connection::open(address, "some.name").get(path, &[&node.bearer()]).status;
    assert_eq!(["/metrics", "/", "/v1/status"].map(status), [200, 404, 404]);
    assert_eq!(node.admin("/healthz").ok(), "ok\n");
}

#[test]
fn requests_cpu_and_durations_are_counted_across_deploys_and_gateways() {
    let node = Node::with_app("build: 'true'\nroute: [web, {host: closed, allow: 10.0.0.0/8}]");
    let of_web = |name: &str| node.metric(&format!("{name}{{app=\"web\"}}"));
    node.text("web", "/work?ms=300");
    assert_eq!(node.get("closed", "/").status, 403);
    until_true("the gateway has reported", || of_web("request_duration_seconds_count") == 2.0);
    let cpu = of_web("app_cpu_seconds_total");
    assert!(cpu > 0.0 && of_web("app_memory_bytes") > 1e7 && of_web("request_duration_seconds_sum") > 0.29);

    node.deploy("v2");
    signal(node.gateway_pid(), Signal::KILL);
    node.until_text("web", "v2");
    let requests = |code| node.metric(&format!("requests_total{{app=\"web\",code=\"{code}\"}}"));
    until_true("the new gateway has reported", || requests("2xx") >= 2.0);
    assert_eq!(["2xx", "4xx", "5xx"].map(requests), [2.0, 1.0, 0.0]);
    assert!(
        node.metric("request_duration_seconds_bucket{app=\"web\",le=\"0.25\"}")
            < of_web("request_duration_seconds_count")
    );
    assert!(of_web("app_cpu_seconds_total") > cpu);

    node.run(&["rollback", "web", "--wait"]).ok();
    let names = ["build_duration_seconds", "deploy_duration_seconds", "push_to_live_seconds"];
    assert_eq!(names.map(|name| node.metric(&format!("{name}_count"))), [2.0; 3]);
    let sums = names.map(|name| node.metric(&format!("{name}_sum")));
    assert!(sums[0] > 0.0 && sums.is_sorted(), "{sums:?}");
}

fn examples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/monitoring")
}

fn example(name: &str) -> String {
    fs::read_to_string(examples().join(name)).unwrap()
}

#[test]
fn each_alert_fires_when_it_should_and_only_then() {
    assert_has(tool(&examples(), &["promtool", "test", "rules", "alerts.test.yml"]), &["SUCCESS"]);
    assert_eq!(
        example("alerts.yml").matches("- alert: ").count(),
        example("alerts.test.yml").matches("alertname: ").count()
    );
}

/// Those of the dashboard for all nodes, and those of the rules without their thresholds.
fn queries() -> Vec<String> {
    let (grafana, rules): (Value, _) = (serde_json::from_str(&example("grafana.json")).unwrap(), example("alerts.yml"));
    let targets =
        grafana["panels"].as_array().unwrap().iter().filter_map(|panel| panel["targets"].as_array()).flatten();
    let of_variables = grafana["templating"]["list"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|variable| variable["query"].as_str()?.strip_prefix("label_values(")?.rsplit_once(", "));
    let of_rules = rules.lines().filter_map(|line| line.trim().strip_prefix("expr: ")?.rsplitn(3, ' ').last());
    let all = targets
        .map(|target| target["expr"].as_str().unwrap())
        .chain(of_variables.map(|(series, _)| series))
        .chain(of_rules);
    all.map(|query| query.replace("$node", ".*").replace("$app", ".*").replace("$__rate_interval", "5m")).collect()
}

#[test]
fn a_real_prometheus_has_data_for_every_query_of_the_dashboard_and_the_rules() {
    let mut node = Node::new();
    node.fake("termux-battery-status", r#"echo '{"percentage": 50, "plugged": "UNPLUGGED", "temperature": 30}'"#);
    let backup = format!("backup: {{to: /backups, password: {}}}", node.secret("a"));
    let pushgateway = loopback(free_port());
    let _pushgateway = Stranger::start(Command::new("prometheus-pushgateway").args([
        &format!("--web.listen-address={pushgateway}"),
        "--persistence.file=",
        "--log.level=error",
    ]));
    until_true("it listens", || Connection::try_open(pushgateway, "localhost").is_ok());
    node.repo
        .spec("test", &format!("kind: Node\npushgateway: http://{pushgateway}"))
        .app("web", "v1", &format!("build: 'true'\nroute: [web, {{host: secure, tls: internal}}]\n{backup}"))
        .job("report", "run: 'true'")
        .push();
    node.set("RECONCILER_HTTPS", "127.0.0.1:0").start().wait();

    let config = example("prometheus.yml")
        .replace("127.0.0.1:9477", &node.admin_address().to_string())
        .replace("127.0.0.1:9091", &pushgateway.to_string())
        .replace("30s", "500ms");
    fs::write(node.folder().join("prometheus.yml"), config).unwrap();
    fs::write(node.folder().join("alerts.yml"), example("alerts.yml")).unwrap();
    let address = loopback(free_port());
    let mut command = Command::new("prometheus");
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--log.level=error",
        &format!("--web.listen-address={address}"),
    ]);
    let _prometheus = Stranger::start(command.current_dir(node.folder()));
    let has_data = |query: &str| {
        let path = format!(
            "/api/v1/query?query={}",
            percent_encoding::utf8_percent_encode(query, percent_encoding::NON_ALPHANUMERIC)
        );
        let answer = Connection::try_open(address, "localhost").ok().map(|mut connection| connection.get(&path, &[]));
        answer.is_some_and(|answer| {
            answer.status == 200
                && answer.json()["data"]["result"][0]["value"][1].as_str().is_some_and(|value| value != "NaN")
        })
    };
    until_true("it has scraped", || has_data("reconciler_converged{instance!='test'}"));
    node.deploy("v2");
    node.text("web", "/");
    node.run(&["job", "run", "report", "--wait"]).ok();
    assert!(queries().len() > 35);
    queries().iter().for_each(|query| until_true(&format!("{query} has data"), || has_data(query)));
}
