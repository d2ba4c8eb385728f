//! The one task that waits for a process and signals it.
//!
//! Running ends when the leader exits or a stop is ordered. Ending lasts until no descendant is
//! left. Only then has the process ended.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;

use rustix::process::Signal;
use tokio::process::Child;
use tokio::sync::oneshot;

use super::describe_exit;
use super::tree::Tree;
use crate::model::{Reason, Role};
use crate::plan::Exit;
use crate::platform::{self, Identity};

pub enum Leader {
    Child(Child),
    Adopted(Identity),
    /// It was gone before this agent started.
    Gone,
}

pub struct StopOrder {
    pub signal: reconciler_spec::Signal,
    pub timeout: Duration,
}

pub enum Ending {
    Exited(ExitStatus),
    /// It was not our child, so its status went elsewhere.
    Vanished,
    Stopped,
    Unwitnessed,
}

impl Leader {
    async fn exit(&mut self) -> Ending {
        match self {
            Self::Child(child) => child.wait().await.map_or(Ending::Vanished, Ending::Exited),
            Self::Adopted(identity) => {
                platform::exit_of(*identity).await;
                Ending::Vanished
            }
            Self::Gone => Ending::Unwitnessed,
        }
    }
}

pub async fn own(
    mut leader: Leader,
    tree: &Tree,
    stop: oneshot::Receiver<StopOrder>,
    on_ending: impl FnOnce(),
) -> Ending {
    tokio::select! {
        ending = leader.exit() => {
            on_ending();
            tree.kill().await;
            ending
        }
        Ok(order) = stop => {
            tree.signal(os_signal(order.signal));
            let graceful = async {
                leader.exit().await;
                tree.emptied().await;
            };
            if tokio::time::timeout(order.timeout, graceful).await.is_err() {
                tree.kill().await;
                leader.exit().await;
            }
            Ending::Stopped
        }
    }
}

fn os_signal(signal: reconciler_spec::Signal) -> Signal {
    use reconciler_spec::Signal as Named;
    match signal {
        Named::Int => Signal::INT,
        Named::Quit => Signal::QUIT,
        Named::Hup => Signal::HUP,
        Named::Usr1 => Signal::USR1,
        Named::Usr2 => Signal::USR2,
        Named::Winch => Signal::WINCH,
        Named::Kill => Signal::KILL,
        _ => Signal::TERM,
    }
}

impl Ending {
    /// A finite task leaves its own account in `outcome`, for an agent that is not its parent.
    pub fn interpret(self, role: &Role, outcome: &Path) -> Exit {
        let finite = role.is_finite();
        let account = || serde_json::from_slice(&std::fs::read(outcome).ok()?).ok();
        match self {
            Self::Stopped => Exit::Unseen,
            _ if finite && let Some(exit) = account() => exit,
            Self::Exited(status) if finite && status.success() => Exit::Done,
            Self::Exited(status) if finite && status.code() == Some(libc::ENOSPC) => {
                Exit::Failed(Reason::DiskFull, "the disk is full".to_owned())
            }
            // Its wrapper was ended, so how far the task came is not known.
            Self::Exited(_) if role.is_hook() || role.is_data_task() || *role == Role::Job => Exit::Unseen,
            Self::Exited(status) if finite && status.signal() == Some(libc::SIGKILL) => Exit::Failed(
                Reason::BuildFailed,
                format!("the {role} {}, as happens when memory runs out", describe_exit(status)),
            ),
            Self::Exited(status) if finite => {
                Exit::Failed(Reason::BuildFailed, format!("the {role} {}", describe_exit(status)))
            }
            Self::Exited(status) => Exit::Failed(Reason::ProcessExited, describe_exit(status)),
            Self::Vanished if !finite => Exit::Failed(Reason::ProcessExited, "exited".to_owned()),
            Self::Vanished | Self::Unwitnessed => Exit::Unseen,
        }
    }
}
