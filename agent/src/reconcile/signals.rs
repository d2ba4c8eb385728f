//! What the signals that reach the agent ask of it.

use std::io::{self, IsTerminal};

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::Until;

pub enum SignalRequest {
    End,
    /// Fetch, and look at the node again.
    Reload,
}

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
    hangup_reloads: bool,
}

impl Signals {
    /// HUP tells a program in a terminal that the terminal has closed, and tells a daemon to reload.
    ///
    /// A daemon must not end on it: systemd takes such an end for a clean one, and leaves the service down.
    pub fn listen(until: Until) -> io::Result<Self> {
        let has_terminal = io::stdin().is_terminal() || io::stdout().is_terminal() || io::stderr().is_terminal();
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
            hangup_reloads: until == Until::Signal && !has_terminal,
        })
    }

    pub async fn next(&mut self) -> SignalRequest {
        tokio::select! {
            _ = self.terminate.recv() => SignalRequest::End,
            _ = self.interrupt.recv() => SignalRequest::End,
            _ = self.hangup.recv() => if self.hangup_reloads { SignalRequest::Reload } else { SignalRequest::End },
        }
    }
}
