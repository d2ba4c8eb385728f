//! Starting, watching, probing and stopping processes. It decides none of that.

mod capture;
mod census;
mod command;
mod http_probe;
mod original;
mod owner;
mod prober;
mod registry;
mod relay;
pub mod runner;
mod supervisor;
mod tree;

pub use capture::{capture, run_to_success};
pub use command::{Environment, Launch, describe_exit, is_shell_word, missing_tool, user_command};
pub use original::Original;
pub use owner::Ending;
pub use prober::{CommandSource, Prober};
pub use registry::{inherit_marker, registered, registered_ids};
pub use supervisor::Supervisor;
