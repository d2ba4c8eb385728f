//! Following git repos, and reading from them.
//!
//! The agent runs libgit2 only in short-lived helper processes. Its time-outs are per read, so only a
//! process can be given a deadline, and its memory goes back to the system when that ends.

mod access;
mod cache;
mod checkout;
mod fetch;
mod helper;
mod history;
mod hooked;
mod inspect;
mod local;
mod login;
mod order;
mod packs;
mod prune;
mod remote;
mod reports;
mod signers;
mod submodules;
mod tracker;
mod transport;
mod trees;
mod watcher;
mod working_tree;

pub use access::Access;
pub use checkout::check_out;
pub use helper::{ask_once, exchange, serve_exchange, serve_helper, skip_certificates};
pub use hooked::Hooked;
pub use order::{Answer, Order, Part, Query, Sources, Specs};
pub use remote::Remote;
pub use reports::{Errand, Exchange};
pub use signers::{Signers, check_progress};
pub use tracker::{FetchOutcome, Lookup, Tracker};
pub use working_tree::WorkingTree;
