//! The only place that knows Android from Linux, and the only one with `unsafe`.
#![allow(unsafe_code)]

mod account;
mod alarm;
mod battery;
mod binary;
mod environment;
mod libgit2;
mod listening;
mod locks;
mod memory;
mod packages;
mod procfs;
mod resources;
mod socket;
mod spawn;
mod waking;
mod watch;

pub use account::{Account, become_owner_of, with_rights_of};
pub use alarm::{sleep_exactly, sleep_until};
pub use battery::{battery_command, parse_battery, system_battery};
pub use binary::{own_command, own_fingerprint, own_path};
pub use environment::{
    base_environment, build_environment, ca_bundle, server_environment, shell, system_config_folder, termux_prefix,
};
pub use libgit2::{configure_libgit2, trust_in_libgit2};
pub use listening::{all_listeners, answers_on, listening_addresses, listens_beyond_loopback};
pub use locks::session_holds_lock;
pub use memory::MemoryGauge;
pub use packages::{find_program, install_line};
pub use procfs::{
    Environ, Identity, Stat, boot_id, own_process_count, pids, pids_with_inodes, session_of, uptime, works_in,
};
pub use resources::{
    available_memory, flush_file_system, lower_priority, memory_kills, monotonic_millis, raise_open_file_limit,
    share_one_heap,
};
pub use socket::{bind_unix, connect_unix};
pub use spawn::{Registration, detach, outlast_term};
pub use waking::{Resumes, route_signature};
pub use watch::{exit_of, watch_readable};

/// Also true for a Linux build that is run from Termux, which the same rules bind.
fn on_android() -> bool {
    cfg!(target_os = "android") || std::env::var_os("TERMUX_VERSION").is_some()
}
