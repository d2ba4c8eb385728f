//! Mends the links of an app's kept releases after `data move` or `data remove` has taken data from one of its paths.

use std::path::{Path, PathBuf};

use super::baseline::Baseline;
use super::linking::links_into_shared;
use super::links::{self, LinkNote};
use super::tree::exists;
use crate::paths::Paths;
use crate::{files, release};

/// Leads each release that shares the path `from` to the data at its new path, so that a rollback finds it.
pub fn redirect_links(paths: &Paths, app: &str, from: &str, to: &str) -> anyhow::Result<()> {
    let shared = paths.shared(app);
    for release in release::releases_of(paths, app)?.keys() {
        let folder = paths.release(app, release);
        for link in links::own_links(&folder).iter().filter(|link| links::is_reached_without_links(&folder, link)) {
            let link = folder.join(link);
            let Some(target) = links::target_of(&link) else { continue };
            let Ok(rest) = target.strip_prefix(shared.join(from)) else { continue };
            let staged = link.with_added_extension("reconciler-link");
            files::remove_tree(&staged)?;
            links::make_link(&staged, &shared.join(to).join(rest).components().collect::<PathBuf>())?;
            std::fs::rename(staged, link)?;
        }
    }
    Ok(())
}

/// Removes the extra links of an app's releases that led to data at `path`, which is gone now.
pub fn unlink_gone(paths: &Paths, app: &str, path: &str) -> anyhow::Result<()> {
    let shared = paths.shared(app);
    for release in release::releases_of(paths, app)?.keys() {
        let folder = paths.release(app, release);
        let mut note = LinkNote::of(&folder);
        let workdir = folder.join(&note.workdir);
        let own_links: Vec<PathBuf> = links::own_links(&folder).iter().map(|link| folder.join(link)).collect();
        let is_concerned = |root: &String| Path::new(root).starts_with(path) || Path::new(path).starts_with(root);
        for root in note.paths().into_iter().filter(is_concerned) {
            let was_one_link = workdir.join(&root).is_symlink();
            for link in links_into_shared(&workdir.join(&root), &workdir, &shared) {
                if !link.exists() && !own_links.contains(&link) {
                    files::remove_tree(&link)?;
                }
            }
            if exists(&shared.join(&root)) {
                continue;
            }
            // The link had taken the place of files from git, and only building the release again brings those back.
            let lacks_source = Baseline::of(&folder, None).is_some_and(|baseline| baseline.had_source_at(&root));
            if was_one_link && lacks_source {
                release::unmark(&folder)?;
            }
            note.links.whole.retain(|noted| *noted != root);
            note.links.merged.retain(|noted| *noted != root);
            note.write(&folder)?;
        }
    }
    Ok(())
}
