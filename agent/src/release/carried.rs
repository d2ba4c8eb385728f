//! `build.cache`: what is carried from one build to the next.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde_json::json;

use crate::data::place_in;
use crate::files::{self, copy_whole};
use crate::model::digest;
use crate::space;

/// The entries are moved, so a build that fails takes them with it and cannot be failed by them again.
pub fn restore(paths: &[String], cache: &Path, workdir: &Path) -> anyhow::Result<()> {
    for path in paths {
        let (entry, own) = (entry(cache, path), place_in(workdir, path).context("build.cache")?);
        // What is in git wins.
        if entry.exists() && fs::symlink_metadata(&own).is_err() {
            fs::rename(entry, own).with_context(|| format!("build.cache: cannot restore `{path}`"))?;
        }
    }
    Ok(())
}

pub fn save(paths: &[String], cache: &Path, workdir: &Path) -> anyhow::Result<()> {
    files::remove_tree(&cache.join(CARRIED))?;
    for path in paths.iter().filter(|path| workdir.join(path).exists()) {
        // The copy must not take the room that the release needs to start.
        ensure!(!space::is_low(cache), "the disk is nearly full");
        fs::create_dir_all(cache.join(CARRIED))?;
        copy_whole(&place_in(workdir, path)?, &entry(cache, path))?;
    }
    Ok(())
}

const CARRIED: &str = ".carried";

fn entry(cache: &Path, path: &str) -> PathBuf {
    cache.join(CARRIED).join(digest(&json!(path)))
}
