use serde_json::{Value, json};

use super::forms::*;

pub fn keys() -> Vec<Key> {
    let triggers = mapping([
        ("webhook", "POST /hooks/jobs/NAME.", mapping([("secret", "What messages are signed with.", secret())])),
        ("ntfy", "A topic to listen to.", topic()),
    ]);
    let step = mapping([
        ("name", "Unique in the job.", text()),
        ("run", "What it does.", command()),
        ("shell", "What runs that.", json!({"enum": ["sh", "bash", "python3", "node", "ruby"]})),
        ("needs", "Steps that come first. It is skipped if one of them was.", one_or_more(text())),
        ("if", "It is skipped unless this exits with 0.", command()),
        ("else_of", "It runs only when that step's `if` fails.", text()),
        ("for", "A list, or a range such as 1..5. It runs once for each $ITEM.", one_or_more(text())),
    ]);
    let own = [
        ("name", "The job's identity: a DNS label.", text()),
        ("triggers", "Signed messages that start it.", triggers),
        ("app", "Run in this app's live release, with its environment.", text()),
        ("source", "Instead: files to check out for each run.", super::app::source()),
        ("run", "Its one command.", command()),
        ("steps", "Instead: several.", one_or_more(step)),
    ];
    own.into_iter().chain(common()).collect()
}

pub fn backup() -> Value {
    let own = [
        ("to", "A restic repository.", examples(&["/backups/app", "s3:https://example.com/bucket"])),
        ("password", "The repository's, encrypted with age.", secret()),
        ("run", "Prints a dump, which is backed up too.", command()),
        ("load", "Reads that dump in a restore, while the app is stopped.", command()),
        ("exclude", "Paths of the shared folder to leave out.", one_or_more(text())),
        ("keep_for", "This node's older snapshots are deleted. Absent: none is.", duration("14d")),
    ];
    mapping(own.into_iter().chain(common()))
}

fn common() -> [Key; 7] {
    [
        ("schedule", "Cron fields, or hourly, daily, weekly or monthly.", examples(&["0 3 * * *", "daily"])),
        ("timezone", "Of the schedule. Absent: the node's.", examples(&["Europe/Berlin"])),
        ("env", "Variables.", table(text())),
        ("secrets", "Variables encrypted with age.", table(secret())),
        ("timeout", "For each try.", duration("1h")),
        ("retries", "Further tries of a run that fails.", number(0, 100)),
        ("when", "What a run waits for.", mapping([("charging", "A charger.", flag())])),
    ]
}

pub fn topic() -> Value {
    mapping([
        ("url", "The topic's URL, which may be encrypted.", text()),
        ("secret", "What messages are signed with.", secret()),
    ])
}
