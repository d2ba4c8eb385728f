//! The input of site generators, which holds drafts and posts that are not yet due.

use std::path::Path;

use super::names::Name;
use super::{Private, SiteFiles, contents};

pub struct Generator {
    pub name: &'static str,
    /// Any of these files shows that a folder is the generator's.
    signs: &'static [&'static str],
    /// This must be there too, where the signs have names that other tools also use.
    beside: Option<&'static str>,
    /// The folders that hold its input.
    folders: &'static [&'static str],
    /// It makes a page of any Markdown file, with front matter or without.
    takes_all_markdown: bool,
    pub command: &'static str,
    pub output: &'static str,
}

const GENERATORS: &[Generator] = &[
    Generator {
        name: "Hexo",
        signs: &["source/_posts"],
        beside: None,
        folders: &["source", "scaffolds"],
        takes_all_markdown: false,
        command: "npm install && npx hexo generate",
        output: "public",
    },
    Generator {
        name: "Jekyll",
        signs: &["_config.yml", "_config.yaml", "_config.toml", "_layouts"],
        beside: None,
        folders: &["_posts", "_layouts", "_includes", "_data", "_plugins"],
        takes_all_markdown: false,
        command: "jekyll build",
        output: "_site",
    },
    Generator {
        name: "Eleventy",
        signs: &[".eleventy.js", ".eleventy.cjs", "eleventy.config.js", "eleventy.config.mjs", "eleventy.config.cjs"],
        beside: None,
        folders: &["_includes", "_data"],
        takes_all_markdown: true,
        command: "npm install && npx eleventy",
        output: "_site",
    },
    Generator {
        name: "Hugo",
        signs: &["hugo.toml", "hugo.yaml", "hugo.yml", "hugo.json", "config/_default", "archetypes"],
        beside: None,
        folders: &["content", "archetypes", "layouts", "config"],
        takes_all_markdown: false,
        command: "hugo",
        output: "public",
    },
    Generator {
        name: "Hugo or Zola",
        signs: &["config.toml", "config.yaml", "config.yml", "zola.toml"],
        beside: Some("content"),
        folders: &["content", "layouts", "templates"],
        takes_all_markdown: false,
        command: "hugo",
        output: "public",
    },
    Generator {
        name: "Pelican",
        signs: &["pelicanconf.py"],
        beside: None,
        folders: &["content"],
        takes_all_markdown: false,
        command: "pelican content",
        output: "output",
    },
    Generator {
        name: "MkDocs",
        signs: &["mkdocs.yml", "mkdocs.yaml"],
        beside: None,
        folders: &[],
        takes_all_markdown: true,
        command: "mkdocs build",
        output: "site",
    },
];

/// Returns the generators whose config is in this folder.
pub fn found_in<'a>(files: &'a dyn SiteFiles, folder: &'a Path) -> impl Iterator<Item = &'static Generator> + 'a {
    let has = |name: &str| files.exists(&folder.join(name));
    GENERATORS
        .iter()
        .filter(move |generator| generator.signs.iter().any(|sign| has(sign)) && generator.beside.is_none_or(has))
}

/// Judges a file by the generators of the folders above it.
pub fn private(files: &dyn SiteFiles, path: &Path, name: &Name, text: &str) -> Option<Private> {
    let has_front_matter = contents::front_matter(text).is_some();
    for folder in path.ancestors().skip(1) {
        let inner = Name::of(path.strip_prefix(folder).unwrap_or(path));
        for generator in found_in(files, folder) {
            if inner.is_in_any(&["drafts"]) {
                return Some(Private::Draft);
            }
            // A finished page may well lie in a folder named `content`.
            let is_finished = name.is_page() && !has_front_matter && !text.contains("{{") && !text.contains("{%");
            let is_asset = name.is_script() && !inner.is_in_any(&["_data"]) || name.extension() == "css";
            let is_in_input = inner.is_in_any(generator.folders) && !is_finished && !is_asset;
            let is_post = name.is_markdown() && (has_front_matter || generator.takes_all_markdown);
            let is_config = path.parent() == Some(folder) && generator.signs.contains(&name.file.as_str());
            if is_in_input || is_post || is_config || name.is_template() {
                return Some(Private::GeneratorSource);
            }
        }
    }
    None
}
