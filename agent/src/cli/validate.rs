//! `reconciler validate`, and reading the specs of a working tree.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use clap::Args;
use reconciler_spec::{Revision, SpecFile, is_spec_file, limits};
use serde_json::json;

use super::config::{Config, SpecFolder};
use super::{Outcome, exit_code, output};
use crate::edge;
use crate::fleet::audit;
use crate::report::Error;

#[derive(Args)]
pub struct Options {
    /// The root of a spec repo's working tree
    #[arg(default_value = ".")]
    pub dir: PathBuf,
    /// The folder in it that holds the specs [default: specs]
    #[arg(long, env = "RECONCILER_PATH", value_name = "DIR")]
    path: Option<SpecFolder>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

pub fn run(config: &Config, options: &Options) -> Outcome {
    let revision = read(config, options)?;
    match &revision {
        Some(revision) if options.json => {
            let (apps, nodes): (Vec<_>, Vec<_>) = (revision.apps.keys().collect(), revision.nodes.keys().collect());
            output::json(
                &json!({"valid": true, "errors": [], "warnings": audit::check(revision).1, "apps": apps, "jobs": Vec::from_iter(revision.jobs.keys()), "nodes": nodes}),
            )?;
        }
        Some(revision) => {
            output::say(&format!(
                "Valid: {}, {}{}.",
                output::count(revision.apps.len(), "app"),
                if revision.jobs.is_empty() { String::new() } else { output::count(revision.jobs.len(), "job") + ", " },
                output::count(revision.nodes.len(), "node")
            ))?;
        }
        None => {}
    }
    Ok(exit_code(revision.is_some()))
}

/// `None` once the problems have been printed.
pub fn read(config: &Config, options: &Options) -> anyhow::Result<Option<Revision>> {
    let path = options.path.as_ref().map_or(config.spec_folder(), |path| &path.0);
    judge(gather(&options.dir, path), options.json)
}

pub fn judge(files: anyhow::Result<Vec<SpecFile>>, as_json: bool) -> anyhow::Result<Option<Revision>> {
    let errors: Vec<_> = match files.map(|files| Revision::read(&files)) {
        Ok(Ok(revision)) => {
            let (mut errors, warnings) = audit::check(&revision);
            warnings.iter().filter(|_| !as_json).for_each(|warning| output::complain(&format!("warning: {warning}")));
            errors.extend(edge::template_errors(&revision));
            if errors.is_empty() {
                return Ok(Some(revision));
            }
            errors
        }
        Ok(Err(problems)) => problems.iter().map(Error::from).collect(),
        Err(error) => vec![Error::plain(format!("{error:#}"))],
    };
    print_errors(&errors, as_json)?;
    Ok(None)
}

pub fn print_errors(errors: &[Error], as_json: bool) -> anyhow::Result<()> {
    if as_json {
        return output::json(&json!({"valid": false, "errors": errors}));
    }
    errors.iter().for_each(|error| output::complain(&format!("error: {}\n", error.rendered)));
    output::complain(&format!("Not valid: {}.", output::count(errors.len(), "problem")));
    Ok(())
}

/// The files are named by their path from `root`.
pub fn gather(root: &Path, path: &str) -> anyhow::Result<Vec<SpecFile>> {
    if root.is_file() {
        return Ok(vec![spec_file(root, root)?]);
    }
    let inside_already = || root.canonicalize().is_ok_and(|root| root.ends_with(path));
    let mut folders = match root.join(path).is_dir() {
        true => vec![PathBuf::from(path)],
        false if inside_already() => vec![PathBuf::new()],
        false => bail!("{} has no `{path}/` folder; specs go there, unless --path names another", root.display()),
    };
    let (mut files, mut total) = (Vec::new(), 0);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(root.join(&folder)).with_context(|| format!("cannot read {}", folder.display()))? {
            let entry = entry?;
            let (name, kind) = (entry.file_name().to_string_lossy().into_owned(), entry.file_type()?);
            let shown = folder.join(entry.file_name());
            if kind.is_dir() && !name.starts_with('.') {
                folders.push(shown);
            } else if is_spec_file(&name) && kind.is_symlink() {
                bail!("{} is a symbolic link; a spec must be a plain file", shown.display());
            } else if is_spec_file(&name)
                && kind.is_file()
                && total <= limits::TOTAL_SIZE
                && files.len() <= limits::FILES
            {
                let file = spec_file(&entry.path(), &shown)?;
                total += file.content.len();
                files.push(file);
            }
        }
    }
    files.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(files)
}

/// Reads no more than it takes to know that a file is too large.
fn spec_file(file: &Path, shown: &Path) -> anyhow::Result<SpecFile> {
    let mut content = Vec::new();
    let read = File::open(file).and_then(|file| file.take(limits::FILE_SIZE as u64 + 1).read_to_end(&mut content));
    read.with_context(|| format!("cannot read {}", shown.display()))?;
    Ok(SpecFile { path: shown.to_string_lossy().into_owned(), content })
}
