//! What is in `examples/`.

mod drill;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::harness::*;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples");
const PASSWORD: &str = r#"it's a "pass\word""#;

/// Follows the example's own instructions, with other ports and a repository of the test's.
fn add(node: &Node, name: &str, changes: &[(&str, &str)]) {
    node.run(&["init", "--example", name]).ok();
    let file = node.repo.work.join(format!("specs/{name}.yaml"));
    let text = fs::read_to_string(&file)
        .unwrap()
        .replace("\n#  ", "\n  ")
        .replace("\n#backup", "\nbackup")
        .replace("\n#triggers", "\ntriggers");
    let text = changes.iter().fold(text, |text, (old, new)| text.replace(old, new));
    let text = text
        .replace("ENCRYPTED", &node.secret("sesame"))
        .replace("/path/to/backups", &format!("{}/open/restic", node.folder().display()));
    fs::write(file, text).unwrap();
}

/// Database servers refuse to run as root.
fn with_database(name: &str, variable: &str, changes: &[(&str, &str)]) -> Node {
    let node = Node::new();
    fs::create_dir(node.folder().join("open")).unwrap();
    [("", 0o755), ("open", 0o777)].iter().for_each(|(folder, mode)| {
        fs::set_permissions(node.folder().join(folder), Permissions::from_mode(*mode)).unwrap()
    });
    let user = if rustix::process::geteuid().is_root() { "\nuser: nobody\nshared:" } else { "\nshared:" };
    add(&node, name, &[changes, &[("\nshared:", user)]].concat());
    Output::with_input(&mut node.command(&["secret", "set", name, variable]), PASSWORD).ok();
    node
}

fn lose_and_restore(node: &Node, app: &str) {
    node.run(&["backup", "run", app]).ok();
    node.run(&["stop", app, "--wait"]).ok();
    fs::remove_dir_all(node.shared(app, "")).unwrap();
    node.run(&["start", app, "--wait"]).ok();
    node.run(&["backup", "restore", app]).ok();
    node.wait();
}

#[test]
fn every_example_is_valid_as_it_stands_and_with_its_comments_followed() {
    let node = Node::new();
    node.run(&["validate", EXAMPLES]).ok();
    node.run(&["validate", &format!("{EXAMPLES}/demo")]).ok();
    for entry in fs::read_dir(Path::new(EXAMPLES).join("specs")).unwrap() {
        add(&node, entry.unwrap().path().file_stem().unwrap().to_str().unwrap(), &[]);
    }
    assert_has(node.run(&["validate"]).ok(), &["4 apps, 2 jobs"]);
}

#[test]
fn sqlite_is_migrated_backed_up_and_restored() {
    let mut node = Node::new();
    add(&node, "sqlite", &[]);
    node.repo.push();
    node.start().wait();
    assert_eq!([node.text("sqlite", "/"), node.text("sqlite", "/")], ["visit 1", "visit 2"]);
    node.run(&["backup", "run", "sqlite"]).ok();
    assert_eq!(node.text("sqlite", "/"), "visit 3");
    node.run(&["backup", "restore", "sqlite"]).ok();
    node.wait();
    assert_eq!(node.text("sqlite", "/"), "visit 3");
}

#[test]
#[ignore = "needs database servers"]
fn an_app_writes_rows_to_postgres_which_is_backed_up_to_s3_loses_them_and_is_restored() {
    let (s3, port) = (free_port().to_string(), free_port().to_string());
    let _moto = Stranger::start(
        Command::new("moto_server").args(["-H", "127.0.0.1", "-p", &s3]).stdout(Stdio::null()).stderr(Stdio::null()),
    );
    until_true("moto listens", || std::net::TcpStream::connect(format!("127.0.0.1:{s3}")).is_ok());
    let to = format!(
        "s3:http://127.0.0.1:{s3}/bucket\n  env: {{AWS_ACCESS_KEY_ID: id}}\n  secrets: {{AWS_SECRET_ACCESS_KEY: ENCRYPTED}}"
    );
    // The load takes the next one.
    free_port();
    let mut node = with_database("postgres", "PGPASSWORD", &[("5432", &port), ("/path/to/backups", &to)]);
    let write = "psql -c 'CREATE TABLE rows AS SELECT n, md5(n::text) FROM generate_series(1, 5000) n'";
    let settings = format!(
        "env: {{PGHOST: 127.0.0.1, PGPORT: {port}, PGUSER: postgres}}\nsecrets: {{PGPASSWORD: {}}}",
        node.secret(PASSWORD)
    );
    node.repo.app("web", "v1", &format!("needs: postgres\nrun: {write}; exec node server.js\n{settings}")).push();
    node.start().wait();
    let rows = || {
        node.run(&[
            "exec",
            "web",
            "--",
            "psql",
            "-Atc",
            "SELECT count(*), md5(string_agg(md5, '' ORDER BY n)) FROM rows",
        ])
        .ok()
    };
    let before = rows();
    lose_and_restore(&node, "postgres");
    assert!(before.starts_with("5000|") && rows() == before);
}

#[test]
#[ignore = "needs database servers"]
fn mariadb_is_backed_up_and_restored() {
    let mut node = with_database(
        "mariadb",
        "MYSQL_PWD",
        &[("3306", &free_port().to_string()), ("3307", &free_port().to_string())],
    );
    node.repo.push();
    node.start().wait();
    let ask = |query: &str| {
        node.run(&["exec", "mariadb", "--", "sh", "-c", &format!("mariadb $CLIENT -N app -e '{query}'")]).ok()
    };
    ask("CREATE TABLE t AS SELECT 42 n");
    lose_and_restore(&node, "mariadb");
    assert_eq!(ask("SELECT n FROM t"), "42\n");
}

#[test]
#[ignore = "needs database servers"]
fn redis_is_backed_up_and_restored() {
    let port = free_port().to_string();
    let mut node = with_database("redis", "REDISCLI_AUTH", &[("6379", &port)]);
    node.repo.push();
    node.start().wait();
    let ask = |words: &[&str]| node.run(&[&["exec", "redis", "--", "redis-cli", "-p", &port], words].concat()).ok();
    ask(&["set", "answer", "42"]);
    lose_and_restore(&node, "redis");
    assert_eq!(ask(&["get", "answer"]), "42\n");
    assert_has(tool(node.folder(), &["redis-cli", "-p", &port, "ping"]), &["NOAUTH"]);
}
