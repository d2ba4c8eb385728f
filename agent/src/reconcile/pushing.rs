//! Sends the metrics to a Pushgateway, for a node that cannot be scraped.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use hyper::Request;
use hyper::header::CONTENT_TYPE;
use reconciler_spec::Url;

use super::{Agent, Handle};
use crate::http_client::HttpClient;
use crate::notify::{DeliveryFailures, hide_server};
use crate::secrets::Vault;
use crate::wake::Task;

/// The pause after a failure that may be a passing one.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// The task that sends the metrics, and the Pushgateway that it sends them to.
pub struct Pusher {
    url: Url,
    failures: Rc<RefCell<DeliveryFailures>>,
    _task: Task,
}

impl Agent {
    /// Returns the node's warnings about notifiers and the Pushgateway.
    pub(super) fn delivery_warnings(&self) -> Vec<String> {
        let Some(desired) = self.revisions.desired() else { return Vec::new() };
        let mut warnings = self.notifier.warnings(&desired.node.notify);
        if let Some(pusher) = &self.pusher
            && let Some(error) = pusher.failures.borrow().lasting_error()
        {
            warnings.push(format!(
                "pushing the metrics keeps failing: {error}; mend the Pushgateway, or change the node's `pushgateway`"
            ));
        }
        warnings
    }

    pub(super) fn follow_pushgateway(&mut self) {
        let wanted = self.revisions.desired().and_then(|desired| desired.node.pushgateway.as_ref());
        if self.pusher.as_ref().map(|pusher| &pusher.url) != wanted {
            self.pusher = wanted.map(|url| self.start_pusher(url));
        }
    }

    fn start_pusher(&self, url: &Url) -> Pusher {
        let failures = Rc::default();
        let destination = Destination {
            url: url.clone(),
            node: self.revisions.node().to_owned(),
            vault: self.launcher.vault.clone(),
            client: HttpClient::new(Duration::from_secs(20), None),
        };
        let task = Task::spawn(keep_pushing(destination, self.handle(), self.resync, Rc::clone(&failures)));
        Pusher { url: url.clone(), failures, _task: task }
    }
}

/// This node's group at a Pushgateway.
struct Destination {
    url: Url,
    node: String,
    vault: Vault,
    client: HttpClient,
}

impl Destination {
    /// A PUT replaces the node's whole group, so a removed app's series go.
    async fn put(&self, metrics: String) -> anyhow::Result<()> {
        let base = self.vault.url(&self.url)?;
        let group = format!("{}/metrics/job/reconciler/instance/{}", base.trim_end_matches('/'), self.node);
        let request = Request::put(group).header(CONTENT_TYPE, prometheus::TEXT_FORMAT).body(metrics.into())?;
        self.client.deliver(request).await.map(drop)
    }
}

async fn keep_pushing(to: Destination, agent: Handle, interval: Duration, failures: Rc<RefCell<DeliveryFailures>>) {
    while let Some(metrics) = agent.metrics().await {
        let pushed = to.put(metrics).await.map_err(|error| hide_server(error, &to.url, &to.vault));
        failures.borrow_mut().record(&pushed);
        if let Err(error) = &pushed
            && failures.borrow().count() == 1
        {
            tracing::warn!("cannot push the metrics: {error:#}");
        }
        let may_be_passing = pushed.is_err() && failures.borrow().lasting_error().is_none();
        if may_be_passing {
            tokio::time::sleep(RETRY_PAUSE.min(interval)).await;
        } else {
            crate::ticks::next_tick(interval).await;
        }
    }
}
