//! Apps' data on disk: noticing what an app has written into a release, moving it without loss, and listing it.
//!
//! When data is moved is the planner's decision. Nothing here deletes what an app wrote, unless a person asked for it.

mod advice;
mod baseline;
mod disposable;
mod helper;
mod journal;
mod linking;
mod links;
mod listing;
mod merging;
mod relinking;
mod request;
mod rescue;
mod tree;
mod warnings;

pub use baseline::{Baseline, record_baseline};
pub use helper::{DataOrder, serve_helper};
pub use journal::unfinished_moves;
pub use linking::link_again;
pub use links::{LinkNote, create_shared_dirs, link_shared, links_of, note_links, place_in};
pub use listing::{AppView, DataKind, apps_with_folders, holdings, remove};
pub use request::check_move;
pub use rescue::rescue_written;
pub use tree::has_files;
pub use warnings::{Warning, warn_of_live_release, warn_of_the_rest};
