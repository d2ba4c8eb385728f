//! The spec files of `reconciler`: their types, and how they are read and validated.
//!
//! This crate starts no process and opens no socket. [`Revision::read`] takes the files of one
//! commit and returns either all that they declare or every [`Problem`] in them.
//!
//! What these pages show is stable. Items hidden from them serve the `reconciler` command, and may change.

mod app;
mod command;
mod conflicts;
mod contact;
#[doc(hidden)]
pub mod edit;
mod front;
mod guard_keys;
mod health;
mod job;
pub mod limits;
mod network;
mod node;
mod placement;
mod problem;
mod read;
mod redact;
mod revision;
mod route;
mod schedule;
mod schema;
mod secret;
mod source;
mod text;
mod units;
mod yaml;

pub use app::{App, Build, BuildStep, Hooks, Limits, Logs, Port, Shared, Signal, Static, Stop, Strategy};
pub use command::Command;
pub use contact::{Dashboard, GitHub, Receiver, Url};
pub use front::{Acme, DnsHook, Edge, Joined, Server, TEMPLATES, Tunnel};
pub use health::{Check, Health, HttpCheck};
pub use job::{Backup, Job, Step, Topic};
pub use network::Network;
pub use node::{Node, Power};
pub use placement::Rollout;
pub use problem::{Place, Problem};
#[doc(hidden)]
pub use redact::redact_urls;
pub use revision::{Revision, SpecFile, is_spec_file};
pub use route::{RateKey, RateLimit, Redirect, Route, Rules, Tls};
pub use schedule::Schedule;
pub use schema::json_schema;
pub use secret::Secret;
pub use source::{Reference, Source};
#[doc(hidden)]
pub use text::decode_text;
#[doc(hidden)]
pub use units::{parse_duration, parse_size};
