//! What an app may write into its release without that being data: dependencies, caches, and `shared.discard`.

use std::path::{Path, PathBuf};

/// Dependency folders and caches. Each counts at any depth.
const KNOWN: [&str; 34] = [
    "node_modules",
    ".pnpm-store",
    ".yarn/cache",
    ".yarn/unplugged",
    ".yarn/install-state.gz",
    ".npm",
    ".venv",
    "__pycache__",
    "*.pyc",
    "vendor/bundle",
    ".cache",
    ".next/cache",
    ".next/dev",
    ".next/server",
    ".next/trace",
    ".nuxt",
    ".svelte-kit",
    ".astro",
    ".vite",
    ".turbo",
    ".parcel-cache",
    ".sass-cache",
    ".jekyll-cache",
    ".eslintcache",
    "*.tsbuildinfo",
    "tmp/cache",
    "tmp/pids",
    "tmp/sockets",
    "var/cache",
    "bootstrap/cache",
    "storage/framework/cache",
    "storage/framework/views",
    ".gunicorn",
    "*.pid",
];

/// Returns whether a path from the release's root is a known dependency folder or cache.
pub fn is_known_cache(path: &Path) -> bool {
    KNOWN.iter().any(|pattern| {
        let mut names = path.iter().rev();
        pattern.rsplit('/').all(|part| names.next().is_some_and(|name| name_matches(part, &name.to_string_lossy())))
    })
}

/// Returns whether a folder says by its entries that a tool has made it: a virtual environment, Composer's or Go's
/// `vendor`, or a folder with the standard tag of caches, as Cargo's `target` has.
pub fn is_marked_as_cache(folder: &Path, names: &[PathBuf]) -> bool {
    let has = |marker: &str| names.iter().any(|name| name == Path::new(marker));
    has("CACHEDIR.TAG")
        || has("pyvenv.cfg")
        || folder.ends_with("vendor") && (has("autoload.php") || has("modules.txt"))
}

/// Returns whether a path from the working folder is at or below one of the patterns.
pub fn is_discarded(path: &Path, patterns: &[String]) -> bool {
    patterns.iter().any(|pattern| {
        let mut names = path.iter();
        pattern.split('/').all(|part| names.next().is_some_and(|name| name_matches(part, &name.to_string_lossy())))
    })
}

/// A `*` in the pattern stands for any part of the name.
fn name_matches(pattern: &str, name: &str) -> bool {
    let mut pieces = pattern.split('*');
    let Some(mut rest) = name.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    for piece in pieces {
        let Some((_, after)) = rest.split_once(piece) else { return false };
        rest = after;
    }
    rest.ends_with(last)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_caches_count_at_any_depth_and_discarded_paths_from_the_working_folder() {
        for path in ["node_modules", "packages/a/node_modules", "web/.next/cache", "a/b.pyc"] {
            assert!(is_known_cache(Path::new(path)), "{path}");
        }
        for path in ["cache", ".next/standalone", "my_node_modules", "vendor", "data/app.db"] {
            assert!(!is_known_cache(Path::new(path)), "{path}");
        }
        let patterns = ["tmp", "*.log", "out/a*b*c"].map(str::to_owned);
        for path in ["tmp", "tmp/a/b", "error.log", "out/abc/x", "out/a-b-c"] {
            assert!(is_discarded(Path::new(path), &patterns), "{path}");
        }
        for path in ["tmp2", "src/tmp", "logs/error.log", "out", "out/acb"] {
            assert!(!is_discarded(Path::new(path), &patterns), "{path}");
        }
    }
}
