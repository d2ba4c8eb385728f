//! Sends the metrics to a Pushgateway, for a node that cannot be scraped.

use std::time::Duration;

use hyper::Request;
use hyper::header::CONTENT_TYPE;
use reconciler_spec::Url;

use super::{Agent, Handle};
use crate::http_client::HttpClient;
use crate::secrets::Vault;
use crate::wake::Task;

/// The task that sends the metrics, and the Pushgateway that it sends them to.
pub type Pusher = (Url, Task);

impl Agent {
    /// Returns the node's warnings about notifiers and the Pushgateway.
    pub(super) fn delivery_warnings(&self) -> Vec<String> {
        Vec::new()
    }

    pub(super) fn follow_pushgateway(&mut self) {
        let wanted = self.revisions.desired().and_then(|desired| desired.node.pushgateway.as_ref());
        if self.pusher.as_ref().map(|(url, _)| url) != wanted {
            let push = |url: &Url| {
                keep_pushing(
                    url.clone(),
                    self.revisions.node().to_owned(),
                    self.launcher.vault.clone(),
                    self.handle(),
                    self.resync,
                )
            };
            self.pusher = wanted.map(|url| (url.clone(), Task::spawn(push(url))));
        }
    }
}

async fn keep_pushing(url: Url, node: String, vault: Vault, agent: Handle, interval: Duration) {
    let (client, mut was_failing) = (HttpClient::new(Duration::from_secs(20), None), false);
    while let Some(text) = agent.metrics().await {
        // A PUT replaces the node's whole group, so a removed app's series go.
        let push = async {
            let group = format!("{}/metrics/job/reconciler/instance/{node}", vault.url(&url)?.trim_end_matches('/'));
            client.deliver(Request::put(group).header(CONTENT_TYPE, prometheus::TEXT_FORMAT).body(text.into())?).await
        };
        let error = push.await.err();
        error.iter().filter(|_| !was_failing).for_each(|error| tracing::warn!("cannot push the metrics: {error:#}"));
        was_failing = error.is_some();
        crate::ticks::next_tick(interval).await;
    }
}
