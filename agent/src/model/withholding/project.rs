//! Tells a folder that is plainly no site, although it has an `index.html`.
//!
//! A stray script or a manifest is not enough, since many working sites have those. It takes a server's entry point,
//! or an `index.html` that is no page by itself.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::names::{Name, is_server_page};
use super::{INDEX, SiteFiles, contents, generators};

/// A longer file does more than lead to another one.
const MAX_REDIRECT_SIZE: usize = 1024;

/// The language, the files at the top, and the words of which one must be in the file. With no words, it is enough
/// that the file exists. A name that begins with a dot is an extension.
const ENTRY_POINTS: &[(&str, &[&str], &[&str])] = &[
    ("PHP", &["artisan", "wp-config.php", "wp-load.php"], &[]),
    ("Python", &["manage.py", "wsgi.py", "asgi.py", "passenger_wsgi.py"], &[]),
    ("Python", &["app.py", "main.py", "server.py", "application.py"], &["Flask(", "FastAPI(", "bottle", "aiohttp"]),
    ("Ruby", &["config.ru"], &["require_relative", "require './", "require \"./", "Sinatra", "Rails"]),
    ("Ruby", &["app.rb", "server.rb", "main.rb"], &["sinatra", "roda"]),
    ("Perl", &["app.psgi", "index.cgi", "index.pl"], &[]),
    ("Java", &["WEB-INF", "index.jsp"], &[]),
    ("Java", &["pom.xml", "build.gradle", "build.gradle.kts"], &["springframework.boot", "servlet", "quarkus"]),
    (".NET", &["Global.asax", "Default.aspx", "default.aspx", "default.asp", "index.asp"], &[]),
    (".NET", &[".csproj", ".fsproj"], &["Microsoft.NET.Sdk.Web"]),
    ("Elixir", &["mix.exs"], &[":phoenix", ":plug", ":bandit"]),
];

const NESTED_ENTRY_POINTS: [(&str, &str); 3] =
    [("PHP", "public/index.php"), ("Ruby", "config/application.rb"), ("Java", "src/main/webapp/WEB-INF")];

const NODE_ENTRY_POINTS: &[&str] = &["server", "app", "index", "main"];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NotASite {
    App {
        language: String,
        file: String,
    },
    /// `index.html` only leads to this script.
    Redirect {
        file: String,
    },
    /// `index.html` is a template, perhaps of a generator that is known.
    Template {
        generator: Option<GeneratorUse>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GeneratorUse {
    pub name: String,
    pub command: String,
    pub output: String,
}

pub fn not_a_site(files: &dyn SiteFiles) -> Option<NotASite> {
    let page = files.text(Path::new(INDEX));
    if is_template(&page) {
        let generator = generators::found_in(files, Path::new("")).next().map(|generator| GeneratorUse {
            name: generator.name.to_owned(),
            command: generator.command.to_owned(),
            output: generator.output.to_owned(),
        });
        return Some(NotASite::Template { generator });
    }
    for file in files.top_names() {
        if let Some(language) = language_started_by(files, &file) {
            return Some(NotASite::App { language: language.to_owned(), file });
        }
    }
    for (language, file) in NESTED_ENTRY_POINTS {
        if files.exists(Path::new(file)) {
            return Some(NotASite::App { language: language.to_owned(), file: file.to_owned() });
        }
    }
    script_redirected_to(files, &page).map(|file| NotASite::Redirect { file })
}

fn is_template(page: &str) -> bool {
    match contents::front_matter(page) {
        Some(matter) => matter.contains("layout") || page.contains("{%"),
        None => ["{% extends", "{{ define", "{{- define"].iter().any(|start| page.trim_start().starts_with(start)),
    }
}

fn language_started_by(files: &dyn SiteFiles, file: &str) -> Option<&'static str> {
    let text = || files.text(Path::new(file));
    if file == "index.php" {
        return is_front_controller(&text()).then_some("PHP");
    }
    let name = Name::of(Path::new(file));
    let stem = file.rsplit_once('.').map_or(file, |(stem, _)| stem);
    if name.is_script() && NODE_ENTRY_POINTS.contains(&stem) {
        return is_node_app(&name, &text()).then_some("Node");
    }
    for (language, names, words) in ENTRY_POINTS {
        let is_named = names.iter().any(|name| file == *name || name.starts_with('.') && file.ends_with(name));
        if !is_named {
            continue;
        }
        let text = text();
        if words.is_empty() || words.iter().any(|word| text.contains(word)) {
            return Some(language);
        }
    }
    None
}

/// Static sites often have an `index.php` that is empty, or only sends `index.html`, for hosts that ask for one.
fn is_front_controller(code: &str) -> bool {
    let sends_page = code.len() <= MAX_REDIRECT_SIZE && code.contains(".htm") && !code.contains(".php");
    let does_something = code.contains(';') || code.contains("<?=");
    does_something && !sends_page
}

/// A server that only sends the files, as for a preview, leaves the folder a site.
fn is_node_app(name: &Name, code: &str) -> bool {
    let has_routes = [".post(", ".put(", "/api", "'POST'", "\"POST\""].iter().any(|sign| code.contains(sign));
    let listens = code.contains(".listen(") || code.contains(".serve(");
    has_routes && listens && contents::is_for_node(name, code)
}

fn script_redirected_to(files: &dyn SiteFiles, page: &str) -> Option<String> {
    let lower_case = page.to_lowercase();
    let redirects = lower_case.contains("http-equiv") && lower_case.contains("refresh") || page.contains("location");
    if page.len() > MAX_REDIRECT_SIZE || !redirects {
        return None;
    }
    let words = page.split(|c: char| c.is_whitespace() || "\"'=;?<>()".contains(c));
    let mut scripts = words.map(|word| word.trim_start_matches(['.', '/'])).filter(|word| is_server_page(word));
    scripts.find(|script| !script.contains("..") && files.exists(Path::new(script))).map(str::to_owned)
}
