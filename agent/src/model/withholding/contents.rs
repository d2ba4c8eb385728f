//! What the beginning of a file says about it, where its name leaves that open.

use super::names::Name;
use super::{HEAD_SIZE, Private};

/// A script that imports one of these runs on a server.
const SERVER_MODULES: &str = "http https http2 net fs fs/promises child_process express fastify koa hono @hapi/hapi \
                              ws pg mysql mysql2 mysql2/promise mongodb mongoose redis ioredis sqlite3 better-sqlite3 \
                              knex sequelize @prisma/client nodemailer dotenv dotenv/config firebase-admin";
/// Settings whose names end in these are secret.
const SECRET_SETTINGS: &str = "password passwd pass pwd secret secret_key secretkey secret_key_base \
                               secret_access_key secretaccesskey private_key privatekey";
/// Pages carry public keys under these names, so they count only in a format that pages do not load.
const KEY_SETTINGS: &str = "token api_key apikey";
/// Well-known services begin their secret tokens with these.
const TOKEN_PREFIXES: [&str; 8] = ["sk_live_", "sk-proj-", "sk-ant-", "ghp_", "github_pat_", "glpat-", "xoxb-", "SG."];
const MIN_TOKEN_LENGTH: usize = 24;
/// A longer line belongs to a bundle or to data.
const MAX_LINE: usize = 300;

pub fn private(name: &Name, text: &str) -> Option<Private> {
    let text = text.trim_start_matches('\u{feff}');
    let is_document = name.is_page() || name.is_markdown();
    if is_document || name.is_template() {
        return front_matter(text).filter(|matter| marks_draft(matter)).map(|_| Private::Draft);
    }
    if has_private_key(text) && !name.is_script() {
        Some(Private::SecretKey)
    } else if text.trim_start().starts_with("<?php") {
        Some(Private::ServerPage)
    } else if text.starts_with("SQLite format 3") || text.starts_with("PGDMP") {
        Some(Private::Data)
    } else if has_server_interpreter(text) || name.is_script_or_copy() && is_for_node(name, text) {
        Some(Private::ServerCode)
    } else if name.may_hold_settings() && has_credentials(name, text) || is_bare_key(name, text) {
        Some(Private::Credentials)
    } else {
        None
    }
}

/// Returns the settings that a generator reads from the top of a page.
pub fn front_matter(text: &str) -> Option<&str> {
    let text = text.trim_start_matches('\u{feff}');
    let fence = ["---", "+++"].into_iter().find(|fence| text.starts_with(fence))?;
    let (matter, _) = text[fence.len()..].split_once(&format!("\n{fence}"))?;
    Some(matter)
}

fn marks_draft(front_matter: &str) -> bool {
    front_matter.lines().filter_map(|line| line.split_once([':', '='])).any(|(key, value)| {
        let value = value.split('#').next().unwrap_or_default().trim().trim_matches(['"', '\'']);
        let setting = format!("{}={value}", key.trim()).to_lowercase();
        matches!(setting.as_str(), "draft=true" | "draft=yes" | "published=false" | "status=draft")
    })
}

fn has_private_key(text: &str) -> bool {
    text.contains("PRIVATE KEY-----") || text.contains("PRIVATE KEY BLOCK-----") || text.contains("AGE-SECRET-KEY-1")
}

/// Public keys and Keynote's archives have the same extension as Rails's `master.key`.
fn is_bare_key(name: &Name, text: &str) -> bool {
    name.extension() == "key" && !text.contains("PUBLIC KEY") && !text.starts_with("PK")
}

/// Shell scripts are left out, since sites offer them as installers.
fn has_server_interpreter(text: &str) -> bool {
    let Some(line) = text.lines().next().filter(|line| line.starts_with("#!")) else { return false };
    ["perl", "python", "ruby", "php", "node", "deno"].iter().any(|interpreter| line.contains(interpreter))
}

/// Returns the lines that a script runs unconditionally, as far as indentation tells. A library that also works in
/// Node asks for Node's modules inside a test, and a bundle that fills the head is not searched at all.
fn top_level_lines(text: &str) -> impl Iterator<Item = &str> {
    let searched = if text.len() < HEAD_SIZE { text } else { "" };
    searched.lines().filter(|line| line.len() <= MAX_LINE && !line.starts_with([' ', '\t', '/', '*']))
}

pub fn exports_for_node(text: &str) -> bool {
    top_level_lines(text).any(|line| line.starts_with("module.exports") || line.starts_with("exports."))
}

pub fn is_for_node(name: &Name, text: &str) -> bool {
    let is_handler = ["req, res", "req,res", "request, response", "process.env", "onRequest", "exports.handler"]
        .iter()
        .any(|sign| text.contains(sign));
    if is_handler && name.is_in_any(&["api", "functions"]) {
        return true;
    }
    top_level_lines(text).any(|line| {
        let starts_server = line.contains("Deno.serve(") || line.contains("Bun.serve(");
        starts_server || imported_module(line).is_some_and(is_server_module)
    })
}

fn imported_module(line: &str) -> Option<&str> {
    let requires = ["const ", "let ", "var ", "require("].iter().any(|start| line.starts_with(start));
    let after_keyword = if requires {
        line.split_once("require(")?.1
    } else if line.starts_with("import ") || line.starts_with("} from ") {
        line
    } else {
        return None;
    };
    after_keyword.split(['"', '\'']).nth(1)
}

fn is_server_module(module: &str) -> bool {
    module.starts_with("node:") || SERVER_MODULES.split_whitespace().any(|listed| listed == module)
}

fn has_credentials(name: &Name, text: &str) -> bool {
    if name.is_script() && text.lines().any(|line| line.len() > MAX_LINE) {
        return false;
    }
    has_token(text) || text.to_lowercase().lines().any(|line| has_url_with_password(line) || sets_secret(name, line))
}

fn has_token(text: &str) -> bool {
    let mut words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"_-.".contains(c));
    words.any(|word| word.len() >= MIN_TOKEN_LENGTH && TOKEN_PREFIXES.iter().any(|prefix| word.starts_with(prefix)))
}

fn has_url_with_password(line: &str) -> bool {
    line.split("://").skip(1).any(|rest| {
        let authority = rest.split(['/', ' ', '"', '\'']).next().unwrap_or_default();
        let login = authority.rsplit_once('@').and_then(|(login, _)| login.split_once(':'));
        login.is_some_and(|(_, password)| is_literal(password))
    })
}

fn sets_secret(name: &Name, line: &str) -> bool {
    let is_for_pages = name.is_script_or_copy() || name.extension() == "json";
    // In code, a value without quotes is an expression.
    let needs_quotes = is_for_pages || name.extension() == "py";
    // In a shell script, a colon follows a prompt.
    let separators: &[char] = if name.is_shell_script() { &['='] } else { &[':', '=', '>'] };
    line.match_indices(separators).any(|(at, _)| {
        let key = line[..at].trim_end_matches([' ', '"', '\'']);
        let ends_in = |settings: &str| settings.split_whitespace().any(|setting| key.ends_with(setting));
        let is_secret = ends_in(SECRET_SETTINGS) || !is_for_pages && ends_in(KEY_SETTINGS);
        if !is_secret || ends_in("bypass compass lowpass highpass") {
            return false;
        }
        let rest = line[at + 1..].trim_start();
        let quoted = rest.strip_prefix(['"', '\'']);
        // A connection string has its password inside one pair of quotes.
        let is_in_connection_string = key.ends_with(";password") || key.ends_with(";pwd");
        if quoted.is_none() && needs_quotes && !is_in_connection_string {
            return false;
        }
        is_literal(quoted.unwrap_or(rest).split(['"', '\'', ';', '<']).next().unwrap_or_default().trim())
    })
}

/// Returns whether a value could be a password, as opposed to a variable, a selector, a path or a label.
fn is_literal(value: &str) -> bool {
    let is_reference = value.starts_with(['$', '{', '%', '#', '/', '.', '=', '`']);
    let is_word = matches!(value, "" | "password" | "true" | "false" | "null" | "string");
    !is_reference && !is_word && !value.contains("password ") && !value.contains(" password")
}
