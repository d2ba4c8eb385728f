use serde_json::{Value, json};

use super::forms::*;

pub fn keys() -> Vec<Key> {
    let build = mapping([
        ("run", "The build command. Absent: detected.", any_of([command(), flag()])),
        ("env", "Variables for the build alone.", table(text())),
        ("secrets", "Variables for the build alone, encrypted with age.", table(secret())),
        ("cache", "Paths that are carried from one build to the next.", one_or_more(text())),
        ("timeout", "For the whole build.", duration("30m")),
        ("idle_timeout", "Without any output.", duration("10m")),
    ]);
    let files = mapping([
        ("dir", "The folder to serve.", text()),
        ("spa", "Answer unknown pages with index.html.", flag()),
        ("not_found", "A file in that folder that is the body of a 404.", text()),
    ]);
    let shared = mapping([
        ("dirs", "Folders that outlive releases.", one_or_more(text())),
        ("files", "Files that outlive releases.", one_or_more(text())),
        ("discard", "What the app writes at these paths may be deleted with its release.", one_or_more(text())),
    ]);
    let hooks = mapping([
        ("before", "Runs before a new release starts. If it fails, so does the deploy.", command()),
        ("after", "Runs once a new release serves.", command()),
        ("timeout", "For each hook.", duration("10m")),
    ]);
    let stop = mapping([
        (
            "signal",
            "What asks an instance to end.",
            examples(&["TERM", "INT", "QUIT", "HUP", "USR1", "USR2", "WINCH", "KILL"]),
        ),
        ("timeout", "From the signal to KILL.", duration("10s")),
        ("drain", "How long requests in flight get before the signal.", duration("30s")),
    ]);
    let logs = mapping([
        ("max_size", "The size at which a log file is rotated.", size("10M")),
        ("keep", "Older output is kept up to this many times max_size.", number(0, 1000)),
    ]);
    vec![
        ("name", "The app's identity: a DNS label.", text()),
        ("source", "Where its files come from. Absent: it has none.", source()),
        ("build", "How to build it; false for not at all. Absent: detected.", any_of([command(), flag(), build])),
        ("run", "Its main process, which listens on $HOST:$PORT. Absent: detected.", command()),
        ("static", "Instead of run: files for the gateway to serve.", any_of([text(), files])),
        ("workers", "More processes, by name. They get no port.", table(command())),
        ("instances", "Copies of run. 0 keeps the app stopped.", number(0, 256)),
        ("port", "Given as $PORT. A number fixes it.", any_of([json!({"const": "auto"}), number(1, 65535)])),
        (
            "strategy",
            "swap starts the new beside the old; restart stops the old first.",
            json!({"enum": ["swap", "restart"]}),
        ),
        ("env", "Variables for its processes and hooks.", table(text())),
        ("env_file", "A file of variables on the node. A relative path is in the shared folder.", text()),
        ("secrets", "Variables encrypted with age; see `reconciler secret set`.", table(secret())),
        ("shared", "Data that is linked into each release.", shared),
        ("user", "The user to build and run as, where the agent is root.", text()),
        ("hooks", "Commands that run once for each new release.", hooks),
        ("health", "How an instance shows that it is well; false for at the start only.", any_of([flag(), health()])),
        ("stop", "How an instance is stopped.", stop),
        (
            "limits",
            "Above these, an instance is replaced.",
            mapping([("memory", "Of its whole process tree.", size("300M"))]),
        ),
        ("needs", "Apps that must be healthy before this one starts.", one_or_more(text())),
        ("keep", "Releases that stay on disk.", number(1, 100)),
        ("logs", "How much output is kept.", logs),
        ("sleep", "It is stopped after this long without a request, and started by the next.", duration("15m")),
        (
            "rollout",
            "The order in which nodes take a new deployment.",
            mapping([
                ("waves", "Each goes before the next. The nodes in none go last.", one_or_more(selector())),
                ("soak", "How long a wave must have been healthy.", duration("5m")),
                ("silence", "How long a silent node is waited for.", duration("1h")),
            ]),
        ),
        ("backup", "Its shared data and a dump, through restic.", super::job::backup()),
        ("route", "The requests that reach it.", one_or_more(any_of([text(), route()]))),
    ]
}

fn health() -> Value {
    mapping([
        ("http", "A path to GET.", examples(&["/health"])),
        ("host", "The Host of that request. Absent: the first route's.", text()),
        ("status", "The statuses that pass. Absent: 200 to 399.", one_or_more(number(100, 599))),
        ("headers", "More headers for that request.", table(text())),
        ("tcp", "The port accepts connections.", flag()),
        ("run", "A command that must exit with 0.", command()),
        ("start_timeout", "For a new instance's first pass.", duration("60s")),
        ("interval", "Between probes.", duration("10s")),
        ("timeout", "For each probe.", duration("5s")),
        ("failures", "In a row, and then the instance is replaced.", number(1, 1000)),
        ("probation", "A new deployment that dies twice within this time is rolled back.", duration("30s")),
    ])
}

fn route() -> Value {
    let redirect = mapping([
        ("to", "The URL, to which path and query are added.", text()),
        ("status", "Absent: 308.", json!({"enum": [301, 302, 303, 307, 308]})),
    ]);
    let rate_limit = mapping([
        ("rate", "What one client may keep up.", examples(&["10/s", "100/m"])),
        ("burst", "What it may send at once. Absent: the rate's number.", number(1, 1_000_000)),
        ("key", "What tells clients apart.", examples(&["ip", "ip/24", "header.NAME", "cookie.NAME", "query.NAME"])),
        ("methods", "Absent: all.", one_or_more(text())),
        ("except", "Addresses that are not limited.", one_or_more(text())),
    ]);
    mapping([
        ("host", "Without a dot it gets the node's domain. It may begin with *.", text()),
        ("listen", "Instead of host: a port of its own on the gateway.", examples(&["0.0.0.0:8081"])),
        ("path", "A prefix of whole segments.", examples(&["/api"])),
        ("strip_path", "The app gets the path without that prefix.", flag()),
        ("tls", "Where the host's certificate comes from.", tls()),
        ("hold_timeout", "How long a request waits for an instance.", duration("30s")),
        ("access_log", "Log each request.", flag()),
        ("compress", "Compress text with zstd or gzip. Absent: true.", flag()),
        ("headers", "Set on answers. An empty value removes one.", table(text())),
        ("request_headers", "Set on requests. An empty value removes one.", table(text())),
        ("redirect", "Answer with a redirect instead.", any_of([text(), redirect])),
        ("basic_auth", "Users and their bcrypt hashes; see `reconciler secret hash`.", table(text())),
        ("allow", "The only addresses and ranges that are let in.", one_or_more(text())),
        ("max_body", "The largest body of a request.", size("100M")),
        ("rate_limit", "Above it, the answer is 429.", any_of([text(), rate_limit])),
        ("errors", "By status, pages for the gateway's own answers.", table(text())),
        ("nginx", "Raw lines for this site at an nginx edge.", text()),
        ("caddy", "Raw lines for this site at a Caddy edge.", text()),
    ])
}

pub fn source() -> Value {
    mapping([
        ("repo", "A git URL or an absolute path. Absent: the spec repo.", text()),
        ("branch", "The branch to follow. Absent: the default branch.", text()),
        ("tag", "A tag, instead of a branch.", text()),
        ("commit", "A commit id, instead of a branch.", text()),
        ("path", "The working folder, from the repo's root.", text()),
        ("include", "More paths of the repo, for workspaces; . is all of it.", one_or_more(text())),
    ])
}
