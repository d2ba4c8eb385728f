//! What the name of a file says about it. Case does not count.

use std::path::Path;

use super::Private;

const PAGES: &str = "html htm xhtml";
const SCRIPTS: &str = "js mjs cjs jsx ts mts cts tsx";
const MARKDOWN: &str = "md markdown mdx qmd rmd rst adoc";
const MEDIA: &str = "css png jpg jpeg gif svg webp avif ico bmp woff woff2 ttf otf eot mp3 mp4 m4a ogg ogv opus wav \
                     flac webm mov vtt pdf wasm webmanifest";
/// Pages fetch these as often as servers read them.
const STRUCTURED: &str = "json xml";
/// These are made from the file whose name they extend.
const DERIVED: &str = "gz br zst map";
const ARCHIVES: &str = "zip tar tgz gz bz2 xz zst 7z rar";

const SERVER_PAGES: &str = "php php3 php4 php5 php7 php8 phtml phps cgi fcgi jsp jspx asp aspx ascx ashx asmx asax \
                            cshtml vbhtml cfm cfc";
const SERVER_CODE: &str = "inc phar rb ru erb rake py pyc wsgi pl pm psgi java class war kt scala groovy clj cs vb \
                           razor ex exs eex heex erl go rs";
const SERVER_FOLDERS: &[&str] = &["cgi-bin", "web-inf", "app_code", "__pycache__"];

const KEY_STORES: &str = "p12 pfx jks keystore ppk kdbx";
const CREDENTIALS: &str = "env htpasswd tfstate tfvars";
const CREDENTIAL_STEMS: &str = "secret secrets credentials password passwords passwd htpasswd";

const DATA: &str = "sqlite sqlite3 db db3 s3db duckdb mdb accdb mdf rdb bson sql dump log";
const DATA_FOLDERS: &[&str] = &["app_data", "backup", "backups", "dumps"];

const CONFIG: &str = "ini conf cfg cnf toml config csproj fsproj vbproj sln gradle tf";
const CONFIG_FILES: &str = "gemfile gemfile.lock pipfile pipfile.lock procfile dockerfile caddyfile composer.json \
                            composer.lock pom.xml mix.lock artisan";
/// With these stems, YAML and Java properties are a server's or a generator's.
const CONFIG_STEMS: &str = "_config docker-compose compose database application parameters hugo mkdocs serverless";
/// A file with one of these words in its path is searched for passwords.
const CONFIG_WORDS: &str = "conf config configs configuration settings appsettings env environment db database \
                            connection auth account credentials secret secrets keys users mail smtp ftp sftp deploy";
/// In these folders, `password` is a label and not a setting.
const TRANSLATION_FOLDERS: &[&str] = &["locale", "locales", "_locales", "i18n", "l10n", "lang", "translations"];

fn is_among(word: &str, list: &str) -> bool {
    list.split_whitespace().any(|listed| listed == word)
}

pub fn is_server_page(path: &str) -> bool {
    path.rsplit_once('.').is_some_and(|(_, extension)| is_among(extension, SERVER_PAGES))
}

/// A path in lower case.
pub struct Name {
    folders: Vec<String>,
    pub file: String,
}

impl Name {
    pub fn of(path: &Path) -> Self {
        let mut folders: Vec<_> = path.iter().map(|part| part.to_string_lossy().to_lowercase()).collect();
        let file = folders.pop().unwrap_or_default();
        Self { folders, file }
    }

    fn stem(&self) -> &str {
        self.file.split('.').next().unwrap_or_default()
    }

    pub fn extension(&self) -> &str {
        self.file.rsplit_once('.').map_or("", |(_, extension)| extension)
    }

    /// Returns whether the file is of one of these types, or is a copy of such a file, as `config.php.bak` and
    /// `app.db-wal` are. A type that browsers use ends the search: `index.php.html` is a page.
    fn has_type(&self, types: &str) -> bool {
        if self.is_for_browsers() {
            return is_among(self.extension(), types);
        }
        let mut extensions = self.file.split('.').skip(1);
        extensions.any(|extension| {
            let before_suffix = extension.split(|c: char| !c.is_ascii_alphanumeric()).next().unwrap_or_default();
            is_among(before_suffix, types)
        })
    }

    fn is_for_browsers(&self) -> bool {
        [PAGES, SCRIPTS, MARKDOWN, MEDIA, STRUCTURED].iter().any(|types| is_among(self.extension(), types))
    }

    pub fn is_page(&self) -> bool {
        is_among(self.extension(), PAGES)
    }

    pub fn is_script(&self) -> bool {
        is_among(self.extension(), SCRIPTS)
    }

    pub fn is_script_or_copy(&self) -> bool {
        self.has_type(SCRIPTS)
    }

    pub fn is_shell_script(&self) -> bool {
        self.has_type("sh bash ps1 bat")
    }

    pub fn is_markdown(&self) -> bool {
        self.has_type(MARKDOWN)
    }

    pub fn is_template(&self) -> bool {
        self.has_type("njk liquid ejs hbs pug")
    }

    /// Style sheets count as media: neither is ever read.
    pub fn is_media(&self) -> bool {
        is_among(self.extension(), MEDIA)
    }

    pub fn is_derived(&self) -> bool {
        !self.stem().is_empty() && is_among(self.extension(), DERIVED)
    }

    pub fn is_for_crawlers(&self) -> bool {
        is_among(&self.file, "robots.txt sitemap.xml manifest.json") || self.is_in_any(&[".well-known"])
    }

    pub fn is_in_any(&self, folders: &[&str]) -> bool {
        self.folders.iter().any(|folder| folders.contains(&folder.as_str()))
    }

    /// Returns whether the file is of a kind that passwords are written into.
    pub fn may_hold_settings(&self) -> bool {
        if self.is_page() || self.is_markdown() || self.is_in_any(TRANSLATION_FOLDERS) {
            return false;
        }
        let parts = self.folders.iter().chain([&self.file]);
        let mut words = parts.flat_map(|part| part.split(|c: char| !c.is_ascii_alphabetic()));
        self.is_shell_script()
            || self.has_type("py")
            || words.any(|word| is_among(word, CONFIG_WORDS) || word.ends_with("config"))
    }

    /// Returns whether some HTML at the top of the site has a link to this file. The whole path counts, since a page's
    /// `js/app.js` says nothing of a server's `app.js`.
    pub fn is_mentioned_in(&self, html: &str) -> bool {
        let path = [&self.folders[..], std::slice::from_ref(&self.file)].concat().join("/");
        let is_separator = |c: char| c.is_whitespace() || "\"'=?#()<>".contains(c);
        html.split(is_separator).any(|link| link.trim_start_matches(['.', '/']).eq_ignore_ascii_case(&path))
    }

    pub fn private(&self) -> Option<Private> {
        let is_document = self.is_page() || self.is_media() || self.is_markdown();
        if self.has_type(SERVER_PAGES) {
            Some(Private::ServerPage)
        } else if self.has_type(KEY_STORES) {
            Some(Private::SecretKey)
        } else if self.is_in_any(&["_drafts"]) {
            Some(Private::Draft)
        } else if self.is_in_any(SERVER_FOLDERS) || self.has_type(SERVER_CODE) || self.is_server_assembly() {
            Some(Private::ServerCode)
        } else if is_document {
            None
        } else if self.has_type(CREDENTIALS) || self.is_named_for_credentials() {
            Some(Private::Credentials)
        } else if self.is_data() {
            Some(Private::Data)
        } else if self.is_config() {
            Some(Private::Config)
        } else {
            self.private_archive()
        }
    }

    /// Other archives are downloads.
    pub fn private_archive(&self) -> Option<Private> {
        let is_backup = ["backup", "dump"].iter().any(|word| self.stem().contains(word));
        (is_backup && is_among(self.extension(), ARCHIVES)).then_some(Private::Data)
    }

    /// Blazor sends assemblies to the browser, from another folder.
    fn is_server_assembly(&self) -> bool {
        self.has_type("dll pdb") && self.is_in_any(&["bin", "obj"])
    }

    /// A `password.js` is more often a form's script, so scripts are judged by their text.
    fn is_named_for_credentials(&self) -> bool {
        let is_named = is_among(self.stem(), CREDENTIAL_STEMS) || self.is_in_any(&["secrets"]);
        is_named && !self.is_script() && !self.is_in_any(TRANSLATION_FOLDERS)
    }

    fn is_data(&self) -> bool {
        let is_in_data_folder = self.is_in_any(DATA_FOLDERS) && !self.is_script();
        is_in_data_folder || self.has_type(DATA) && self.file != "thumbs.db"
    }

    fn is_config(&self) -> bool {
        if self.is_for_crawlers() || self.is_in_any(TRANSLATION_FOLDERS) {
            return false;
        }
        let without_profile = self.stem().split('-').next().unwrap_or_default();
        let has_config_stem = is_among(self.stem(), CONFIG_STEMS) || is_among(without_profile, CONFIG_STEMS);
        let is_of_dotnet = self.stem() == "appsettings" && self.has_type("json");
        self.has_type(CONFIG) && self.file != "desktop.ini"
            || is_among(&self.file, CONFIG_FILES)
            || is_of_dotnet
            || has_config_stem && self.has_type("yml yaml properties")
    }
}
