//! What scripts and state folders of earlier releases rely on. A snapshot here may gain lines, and must lose none.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::harness::*;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

fn snapshot(name: &str, text: String) {
    insta::with_settings!({prepend_module_to_snapshot => false, omit_expression => true}, { insta::assert_snapshot!(name, text) });
}

fn manual() -> String {
    let pages = fs::read_dir(Path::new(CHECKOUT).join("docs")).unwrap().map(|page| page.unwrap().path());
    pages
        .filter(|page| page.extension().is_some_and(|kind| kind == "md"))
        .map(|page| fs::read_to_string(page).unwrap())
        .collect()
}

#[track_caller]
fn assert_documented<'a>(words: impl Iterator<Item = &'a str>) {
    let manual = manual();
    let code: BTreeSet<_> = manual
        .split('`')
        .skip(1)
        .step_by(2)
        .flat_map(|code| code.split(|c: char| !c.is_alphanumeric() && c != '_' && c != '-'))
        .collect();
    let absent: BTreeSet<_> =
        words.filter(|word| !code.contains(word) && !manual.contains(&format!("{word}:"))).collect();
    assert!(absent.is_empty(), "not in the manual: {absent:?}");
}

/// Each is a stopped node with no git cache. Its keys were made for this test, and guard nothing.
#[test]
fn the_state_folder_of_every_released_format_opens_whole() {
    for archive in fs::read_dir(Path::new(CHECKOUT).join("tests/states")).unwrap() {
        let mut node = Node::new();
        tool(node.folder(), &["tar", "-xzf", archive.unwrap().path().to_str().unwrap()]);
        let [root, token] =
            ["expected-root.pem", "admin.token"].map(|file| fs::read_to_string(node.state.join(file)).unwrap());
        let rescued_files = usize::from(node.state.join("apps/notes/rescued/1/note").exists());
        node.remote = node.folder().join("out-of-reach").display().to_string();
        node.set("RECONCILER_HTTPS", "127.0.0.1:0").start().until_text("web", "v2 secret file kept");
        assert_eq!((node.text("site", "/"), &node.app("held")["reason"]), ("page".into(), &"StoppedByHand".into()));
        until("it has a certificate of the same root", || {
            Connection::open_tls(node.https(), "secure.localhost", &root).ok()
        });
        assert_eq!((&node.runs("report")[0]["stdout"], node.run(&["token"]).ok().trim()), (&"done\n".into(), &*token));
        assert_has(node.events(), &["The first"]);
        ["StateDamaged", "ReleaseMissing"].iter().for_each(|reason| assert_lacks(node.events(), reason));
        assert_lacks(node.status().to_string(), "has written");
        assert_eq!(node.data("rescued").len(), rescued_files);
        node.run(&["rollback", "web"]).ok();
        node.until_text("web", "v1 secret file kept");
    }
}

fn help(node: &Node, command: &[&str]) -> String {
    let text = node.run(&[command, &["--help"]].concat()).ok();
    let listed = text.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names: Vec<_> = listed
        .filter(|line| !line.starts_with("   "))
        .filter_map(|line| line.split_whitespace().next())
        .filter(|name| *name != "help")
        .collect();
    assert_documented(names.iter().copied());
    // The flags that every command has are told once.
    let own = text
        .split("\n\n")
        .filter(|part| command.is_empty() || !part.starts_with("Node:") && !part.starts_with("Examples:"));
    let own = format!("$ reconciler {}\n{}\n\n", command.join(" "), own.collect::<Vec<_>>().join("\n").trim_end());
    names.iter().fold(own, |all, name| all + &help(node, &[command, &[name]].concat()))
}

#[test]
fn commands_and_flags() {
    let mut node = Node::new();
    node.env.clear();
    let text = help(node.set("COLUMNS", "1000"), &[]).replace(node.state.to_str().unwrap(), "");
    assert_documented(
        text.split_whitespace()
            .filter(|word| word.starts_with("--"))
            .map(|flag| flag.trim_end_matches([',', ';', '.']))
            .filter(|flag| !["--help", "--version", "--follow", "--lines"].contains(flag)),
    );
    snapshot("help", text);
}

/// A line for each value, by its path. `shown` gives what stands for it.
fn outline(path: &str, value: &Value, shown: &dyn Fn(&Value) -> String, lines: &mut BTreeSet<String>) {
    match value {
        Value::Object(entries) if !entries.is_empty() => {
            entries.iter().for_each(|(key, value)| outline(&format!("{path}.{key}"), value, shown, lines))
        }
        Value::Array(items) if !items.is_empty() => {
            items.iter().for_each(|item| outline(&format!("{path}[]"), item, shown, lines))
        }
        _ => _ = lines.insert(format!("{path}: {}", shown(value))),
    }
}

#[test]
fn the_keys_of_specs() {
    fn keys(path: &str, schema: &Value, found: &mut BTreeSet<String>) {
        let forms = schema["anyOf"].as_array().into_iter().flatten().chain(schema.get("items"));
        forms.for_each(|form| keys(path, form, found));
        found.extend(
            schema
                .get("enum")
                .map(|values| format!("{path} = {values}"))
                .or(schema.get("type").map(|kinds| format!("{path}: {kinds}"))),
        );
        schema["properties"]
            .as_object()
            .into_iter()
            .flatten()
            .for_each(|(key, inner)| keys(&format!("{path}.{key}"), inner, found));
    }
    let (schema, mut found) =
        (serde_json::from_str::<Value>(&Node::new().run(&["schema"]).ok()).unwrap(), BTreeSet::new());
    [("App", "/else/else"), ("Job", "/else/then"), ("Node", "/then")]
        .iter()
        .for_each(|(kind, branch)| keys(kind, schema.pointer(branch).unwrap(), &mut found));
    assert_documented(found.iter().filter_map(|line| line.split([':', ' ']).next()?.rsplit('.').next()));
    snapshot("schema", Vec::from_iter(found).join("\n"));
}

#[test]
fn json_fields_and_metric_names() {
    let mut node = Node::new();
    let reports = Repo::new(node.folder(), "reports");
    node.fake("termux-battery-status", r#"echo '{"percentage": 50, "plugged": "UNPLUGGED", "temperature": 30}'"#);
    let backup = format!("backup: {{to: /backups, password: {}}}", node.secret("a"));
    node.repo
        .app("web", "v1", &format!("route: {{host: web, tls: internal}}\n{backup}"))
        .app("plain", "v1", "shared: {dirs: data}\nroute: {host: plain, tls: internal}")
        .job("report", "run: 'true'\nschedule: '0 0 29 2 *'");
    node.repo.spec("test", &format!("kind: Node\nedge: {{nginx: {{http: '127.0.0.1:{}'}}}}", free_port())).push();
    node.set("RECONCILER_HTTPS", "127.0.0.1:0").set("RECONCILER_STATUS_REPO", reports.url()).start().wait();
    fs::write(node.state.join("apps/plain/shared/data/note"), "kept").unwrap();
    node.run(&["job", "run", "report", "--wait"]).ok();
    node.run(&["fleet", "--wait"]).ok();
    until_true("the battery is read", || node.status()["battery"].is_object());
    node.run(&["suspend", "web"]).ok();
    node.repo.app("web", "v1", "");

    let (mut lines, bearer) = (BTreeSet::new(), node.bearer());
    let kind = |value: &Value| match value {
        Value::Bool(_) => "flag".to_owned(),
        Value::Number(_) => "number".to_owned(),
        // Which of the two some are depends on the moment.
        Value::String(_) | Value::Null => "text or null".to_owned(),
        empty => empty.to_string(),
    };
    for command in ["status", "releases web", "events", "validate", "plan", "job list report", "fleet", "data list"] {
        outline(command, &node.json(&command.split(' ').collect::<Vec<_>>()), &kind, &mut lines);
    }
    outline("doctor", &serde_json::from_str(&node.run(&["doctor", "--json"]).stdout).unwrap(), &kind, &mut lines);
    for route in ["/v1/apps/web", "/v1/apps/web/usage"] {
        outline(route, &node.ask_admin("GET", route, &[&bearer], "").json(), &kind, &mut lines);
    }
    let routes = node.ask_admin("GET", "/v1/routes", &[&bearer], "").json();
    lines.extend(routes.as_array().unwrap().iter().map(Value::to_string));
    snapshot("json", Vec::from_iter(lines).join("\n"));

    let scrape = node.admin("/metrics").ok();
    assert_documented(scrape.lines().filter_map(|line| line.strip_prefix("# TYPE reconciler_")?.split(' ').next()));
    let without_values = |line: &str| line.rsplit_once(' ').unwrap().0.split('"').step_by(2).collect::<String>();
    snapshot(
        "metrics",
        Vec::from_iter(
            scrape.lines().filter(|line| !line.starts_with('#')).map(without_values).collect::<BTreeSet<_>>(),
        )
        .join("\n"),
    );
}

#[test]
fn the_manual_has_no_broken_link() {
    let docs = Path::new(CHECKOUT).join("docs");
    let readme = fs::read_to_string(docs.join("../README.md")).unwrap().replace("](docs/", "](");
    for link in (manual() + &readme)
        .split("](")
        .skip(1)
        .filter_map(|rest| rest.split(')').next())
        .filter(|link| !link.starts_with(['#', 'h']))
    {
        let (page, anchor) = link.split_once('#').unwrap_or((link, ""));
        let text = String::from_utf8_lossy(&fs::read(docs.join(page)).expect(link))
            .to_lowercase()
            .replace('`', "")
            .replace(' ', "-");
        assert!(anchor.is_empty() || text.contains(&format!("#-{anchor}\n")), "{link}");
    }
}
