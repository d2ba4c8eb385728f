//! A folder of a release that the gateway serves. It is part of the route table, so a new field needs a default.

use serde::{Deserialize, Serialize};

use super::withholding::FolderKind;
use super::{ReleaseId, Target};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Files {
    pub release: ReleaseId,
    /// Relative to the release's folder.
    pub dir: String,
    pub spa: bool,
    pub not_found: Option<String>,
    #[serde(default)]
    pub kind: FolderKind,
}

impl Files {
    /// Returns the folder that a static app serves, or `None` for an app that is not static.
    pub fn site_of(target: &Target) -> Option<Self> {
        let files = target.recipe.static_files.as_ref()?;
        Some(Self {
            release: target.release.clone(),
            dir: target.workdir().join(&files.dir).to_string_lossy().into_owned(),
            spa: files.spa,
            not_found: files.not_found.clone(),
            kind: FolderKind::of(&target.spec, files),
        })
    }

    /// Returns the folder in which a route's error pages are looked up.
    pub fn error_pages_of(target: &Target) -> Self {
        Self {
            release: target.release.clone(),
            dir: target.workdir().to_string_lossy().into_owned(),
            spa: false,
            not_found: None,
            kind: FolderKind::Named,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_that_an_older_gateway_reports_is_taken_for_a_guess() {
        let files: Files = serde_json::from_str(r#"{"release": "a", "dir": "", "spa": false}"#).unwrap();
        assert_eq!(files.kind, FolderKind::Guessed);
    }
}
