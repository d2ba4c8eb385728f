//! Releases on disk: making them, finding them and deleting them.

mod carried;
mod flusher;
mod hook;
mod inventory;
mod launcher;
mod ownership;
mod prepare;
mod trash;

pub use flusher::Flusher;
pub use hook::serve_hook;
pub use inventory::{Inventory, releases_of, unmark, withdraw};
pub use launcher::{Launcher, Setting, helper};
pub use ownership::{hand_over, open_the_way};
pub use prepare::serve_prepare;
pub use trash::Trash;
