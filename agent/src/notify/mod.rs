//! Notifications. Each receiver has a bounded queue of its own, so a dead one affects nothing else.

mod failures;
mod news;
mod sending;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

pub use failures::{DeliveryFailures, hide_server};
pub use news::Outlook;
use news::{Kind, News, Notice};
use reconciler_spec::Receiver;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::metrics::Metrics;
use crate::secrets::Vault;
use crate::wake::Task;

const MOST_QUEUED: usize = 200;
/// What happens within this time goes into one message.
const GATHERING: Duration = Duration::from_secs(1);
const TRIES: u32 = 8;
/// How often a receiver that has lost notices is tried while there is no news.
const RECHECK_INTERVAL: Duration = Duration::from_secs(15 * 60);

pub struct Notifier {
    sender: Rc<sending::Sender>,
    metrics: Metrics,
    news: News,
    outboxes: Vec<(Rc<Outbox>, Task)>,
}

struct Outbox {
    receiver: Receiver,
    queue: RefCell<VecDeque<Notice>>,
    busy: watch::Sender<bool>,
    failures: RefCell<DeliveryFailures>,
}

impl Notifier {
    pub fn new(node: String, vault: Vault, metrics: Metrics) -> Self {
        Self { sender: Rc::new(sending::Sender { node, vault }), metrics, news: News::default(), outboxes: Vec::new() }
    }

    pub fn follow(&mut self, outlook: &Outlook) {
        let receivers = &outlook.desired.node.notify;
        self.outboxes.retain(|(outbox, _)| receivers.contains(&outbox.receiver));
        for receiver in receivers {
            if self.outboxes.iter().all(|(outbox, _)| outbox.receiver != *receiver) {
                let outbox = Rc::new(Outbox {
                    receiver: receiver.clone(),
                    queue: RefCell::default(),
                    busy: watch::Sender::new(false),
                    failures: RefCell::default(),
                });
                self.outboxes
                    .push((outbox.clone(), Task::spawn(outbox.run(self.sender.clone(), self.metrics.clone()))));
            }
        }
        let notices = if receivers.is_empty() { Vec::new() } else { self.news.gather(outlook) };
        for (outbox, _) in self.outboxes.iter().filter(|_| !notices.is_empty()) {
            let mut queue = outbox.queue.borrow_mut();
            queue.extend(notices.iter().cloned());
            let excess = queue.len().saturating_sub(MOST_QUEUED);
            queue.drain(..excess);
            outbox.busy.send_replace(true);
        }
    }

    /// Returns a warning for each of these receivers that keeps failing. It is named by its place, and never by its URL.
    pub fn warnings(&self, receivers: &[Receiver]) -> Vec<String> {
        let mut warnings = Vec::new();
        for (index, receiver) in receivers.iter().enumerate() {
            let Some((outbox, _)) = self.outboxes.iter().find(|(outbox, _)| outbox.receiver == *receiver) else {
                continue;
            };
            if let Some(error) = outbox.failures.borrow().lasting_error() {
                warnings.push(format!(
                    "notifications to {} (entry {} of the node's `notify`) keep failing: {error}; mend the receiver, or change that entry",
                    sending::kind(receiver),
                    index + 1
                ));
            }
        }
        warnings
    }

    /// Gives what is queued a moment to get out before the agent ends.
    pub async fn finish(&self) {
        let emptied = async {
            for (outbox, _) in &self.outboxes {
                let _ = outbox.busy.subscribe().wait_for(|busy| !busy).await;
            }
        };
        let _ = timeout(3 * GATHERING, emptied).await;
    }
}

impl Outbox {
    async fn run(self: Rc<Self>, sender: Rc<sending::Sender>, metrics: Metrics) {
        let mut busy = self.busy.subscribe();
        let mut lost = 0;
        loop {
            // Without the recheck, the warning about a receiver that works again would last until the next news.
            tokio::select! {
                _ = busy.wait_for(|busy| *busy) => {}
                _ = crate::ticks::next_tick(RECHECK_INTERVAL), if lost > 0 => {}
            }
            if *busy.borrow() {
                sleep(GATHERING).await;
            }
            let mut notices = Vec::from(self.queue.take());
            let news = notices.len();
            if lost > 0 {
                notices.push(loss_notice(lost));
            }
            let tries = if news == 0 { 1 } else { TRIES };
            let is_delivered = self.deliver(&sender, &metrics, &notices, tries).await;
            lost = if is_delivered { 0 } else { lost + news };
            self.busy.send_replace(!self.queue.borrow().is_empty());
        }
    }

    /// Returns whether the message arrived.
    async fn deliver(&self, sender: &sending::Sender, metrics: &Metrics, notices: &[Notice], tries: u32) -> bool {
        for tried in 0..tries {
            if tried > 0 {
                sleep(GATHERING * 2u32.pow(tried - 1)).await;
            }
            let sent = sender.send(&self.receiver, notices).await;
            metrics.count_notification(sent.is_ok());
            self.failures.borrow_mut().record(&sent);
            let Err(error) = sent else { return true };
            tracing::warn!("cannot send a notification: {error:#}");
        }
        false
    }
}

fn loss_notice(lost: usize) -> Notice {
    Notice {
        kind: Kind::Warning,
        subject: "this receiver".to_owned(),
        reason: None,
        message: format!("it could not be reached, and missed {lost} of the notices; `reconciler events` has them"),
    }
}
