//! The drill of `docs/backups.md`, with the commands as they stand there.

use std::fs::File;

use super::*;

const MANUAL: &str = include_str!("../../docs/backups.md");
/// `add` gives its backups this one.
const BACKUP_PASSWORD: &str = "sesame";

fn commands() -> Vec<&'static str> {
    let drill = MANUAL.split("\n## ").find(|section| section.starts_with("The drill")).unwrap();
    drill.split("```sh\n").skip(1).flat_map(|block| block.split("```").next().unwrap().lines()).collect()
}

/// Returns the new node, which shares no file with the lost one but the spec repo and the backup.
fn lose_and_follow_the_manual(lost: &mut Node) -> Node {
    for app in ["postgres", "blog"] {
        lost.run(&["backup", "run", app]).ok();
    }
    lost.run(&["down"]).ok();
    lost.cut_power();
    fs::remove_dir_all(&lost.state).unwrap();

    let mut node = Node::new();
    fs::set_permissions(node.folder(), Permissions::from_mode(0o755)).unwrap();
    let binary = node.binary.display().to_string();
    node.fake("reconciler", &format!("exec {binary} \"$@\"")).set("SPECS", lost.repo.url());
    node.env.retain(|(name, _)| name != "RECONCILER_NODE");
    fs::write(node.folder().join(".gitconfig"), "[user]\nname = test\nemail = test@localhost\n").unwrap();
    let mut folder = node.folder().to_owned();
    let mut recipient = String::new();
    for line in commands() {
        if let Some(name) = line.strip_prefix("cd ") {
            folder.push(name);
            continue;
        }
        let mut shell = Command::new("sh");
        shell.env_clear().envs(node.command(&[]).get_envs().filter_map(|(name, value)| Some((name, value?))));
        shell.args(["-c", line]).current_dir(&folder);
        if line.ends_with('&') {
            let log = File::create(node.folder().join("agent.log")).unwrap();
            assert!(shell.stdout(log.try_clone().unwrap()).stderr(log).status().unwrap().success());
            continue;
        }
        let typed = if line.contains("secret set") { PASSWORD } else { BACKUP_PASSWORD };
        let printed = Output::with_input(&mut shell, typed).ok();
        if line.ends_with("secret recipient") {
            recipient = printed;
        } else if line.ends_with("secret encrypt") {
            paste_password(&folder, &printed);
        }
    }
    assert!(recipient.starts_with("age1"));
    assert_lacks(node.status(), "a restore is waiting");
    node
}

fn paste_password(clone: &Path, encrypted: &str) {
    for app in ["postgres", "blog"] {
        let file = clone.join(format!("specs/{app}.yaml"));
        let mut spec = String::new();
        for line in fs::read_to_string(&file).unwrap().lines() {
            spec += &if line.starts_with("  password: ") { format!("  password: {encrypted:?}") } else { line.into() };
            spec.push('\n');
        }
        fs::write(file, spec).unwrap();
    }
}

fn backup_keys(node: &Node, more: &str) -> String {
    let password = node.secret(BACKUP_PASSWORD);
    format!("backup:\n  to: {}/open/restic\n  password: {password}\n  schedule: daily\n{more}", node.folder().display())
}

/// Adds `blog`, which has uploads and an `env_file`, and keeps its rows in `postgres`. Starts the node.
fn start_with_blog(node: &mut Node, env_file: &str, run: &str, load: &str) {
    let backup = backup_keys(node, &format!("  run: {run}\n  load: {load}"));
    node.repo
        .app("blog", "v1", &format!("needs: postgres\nshared: {{dirs: uploads}}\nenv_file: .env\n{backup}"))
        .push();
    fs::create_dir_all(node.shared("blog", "uploads")).unwrap();
    fs::write(node.shared("blog", ".env"), env_file).unwrap();
    fs::write(node.shared("blog", "uploads/photo"), "a cat").unwrap();
    node.set("RECONCILER_NODE", "pixel").start().wait();
}

/// Stores the body of a POST, and answers with what it has.
const STAND_IN: &str = "require('http').createServer((request, response) => {
  const fs = require('fs');
  if (request.method == 'GET') return fs.readFile('data/rows', (_, rows) => response.end(rows));
  request.pipe(fs.createWriteStream('data/rows')).on('close', () => response.end());
}).listen(process.env.PORT, '127.0.0.1');";

#[test]
fn a_lost_node_is_brought_back_from_the_specs_the_password_and_the_backup() {
    let mut lost = Node::new();
    let port = free_port();
    let backup = backup_keys(&lost, "");
    let keys = format!("source: {{path: db}}\nrun: node db.js\nport: {port}\nshared: {{dirs: data}}\n{backup}");
    lost.repo.write("db/db.js", STAND_IN).spec("postgres", &keys);
    Output::with_input(&mut lost.command(&["secret", "set", "postgres", "PGPASSWORD"]), PASSWORD).ok();
    let env_file = format!("DATABASE=http://127.0.0.1:{port}/\n");
    start_with_blog(
        &mut lost,
        &env_file,
        "curl -sf $DATABASE | gzip",
        "gunzip | sed s/rows/loaded/ | curl -sf -d @- $DATABASE",
    );
    fs::write(lost.shared("postgres", "data/rows"), "42 rows").unwrap();
    fs::write(lost.shared("postgres", "data/users"), "ann").unwrap();

    let node = lose_and_follow_the_manual(&mut lost);
    assert_eq!(node.text("blog", "/"), "v1");
    for (app, file, text) in
        [("blog", "uploads/photo", "a cat"), ("postgres", "data/users", "ann"), ("postgres", "data/rows", "42 loaded")]
    {
        assert_eq!(fs::read_to_string(node.shared(app, file)).unwrap(), text);
    }
}

#[test]
#[ignore = "needs database servers"]
fn the_same_with_the_example_of_postgres() {
    let port = free_port().to_string();
    // The load takes the next one.
    free_port();
    let mut lost = with_database("postgres", "PGPASSWORD", &[("5432", &port)]);
    let env_file = format!("PGHOST=127.0.0.1\nPGPORT={port}\nPGUSER=postgres\nPGPASSWORD={PASSWORD:?}\n");
    let spec = lost.repo.work.join("specs/postgres.yaml");
    // It may run as another user than the blog does, and restic's files are their owner's alone.
    fs::write(&spec, fs::read_to_string(&spec).unwrap().replace("open/restic", "open/of-postgres")).unwrap();
    start_with_blog(&mut lost, &env_file, "pg_dump --clean --if-exists | gzip", "gunzip | psql -v ON_ERROR_STOP=1");
    let ask = |node: &Node, query: &str| node.run(&["exec", "blog", "--", "psql", "-Atc", query]).ok();
    ask(&lost, "CREATE TABLE posts AS SELECT generate_series(1, 500) n; CREATE ROLE ann");

    let node = lose_and_follow_the_manual(&mut lost);
    assert_eq!(
        ask(&node, "SELECT count(*), (SELECT rolname FROM pg_roles WHERE rolname = 'ann') FROM posts"),
        "500|ann\n"
    );
}
