//! One message, in the form that each kind of receiver takes.

use std::process::Command;
use std::time::Duration;

use anyhow::bail;
use hyper::Request;
use hyper::header::CONTENT_TYPE;
use reconciler_spec::Receiver;
use serde_json::json;

use super::hide_server;
use super::news::{Kind, Notice};
use crate::http_client::HttpClient;
use crate::process::run_to_success;
use crate::secrets::{Mask, Vault};

const PATIENCE: Duration = Duration::from_secs(10);
/// ntfy turns a message of 4096 bytes or more into an attachment.
const LONGEST_TEXT: usize = 3800;

pub struct Sender {
    pub node: String,
    pub vault: Vault,
}

impl Sender {
    /// An error holds nothing secret of the receiver's URL.
    pub async fn send(&self, receiver: &Receiver, notices: &[Notice]) -> anyhow::Result<()> {
        let sent = self.deliver(receiver, notices).await;
        match receiver {
            Receiver::Ntfy(url) | Receiver::Slack(url) | Receiver::Webhook(url) => {
                sent.map_err(|error| hide_server(error, url, &self.vault))
            }
            _ => sent,
        }
    }

    async fn deliver(&self, receiver: &Receiver, notices: &[Notice]) -> anyhow::Result<()> {
        let (title, text) = self.compose(notices);
        let as_json = [(CONTENT_TYPE.as_str(), "application/json")];
        match receiver {
            Receiver::Ntfy(url) => {
                let (priority, tag) =
                    if notices.iter().any(is_bad) { ("high", "warning") } else { ("default", "white_check_mark") };
                let title: String = title.chars().filter(|c| c.is_ascii_graphic() || *c == ' ').collect();
                // To ntfy, a slash at the end makes it no topic.
                post(
                    self.vault.url(url)?.trim_end_matches('/'),
                    &[("x-title", &title), ("x-priority", priority), ("x-tags", tag)],
                    text,
                )
                .await
            }
            Receiver::Slack(url) => {
                // Slack reads these three as mentions and links.
                let text = format!("{title}\n{text}").replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
                post(&self.vault.url(url)?, &as_json, json!({"text": text, "mrkdwn": false}).to_string()).await
            }
            Receiver::Webhook(url) => {
                let body =
                    json!({"node": self.node, "time": jiff::Timestamp::now(), "title": title, "notices": notices});
                post(&self.vault.url(url)?, &as_json, body.to_string()).await
            }
            Receiver::Termux => {
                // It gets no action, as those are run by a shell.
                let mut command = Command::new("termux-notification");
                command.args(["--group", "reconciler", "--title", &title, "--content", &text]);
                run_to_success(command.into(), &Mask::default(), PATIENCE)
                    .await
                    .map_err(|error| anyhow::anyhow!("termux-notification {error:#}"))
            }
            _ => bail!("this kind of receiver is not known"),
        }
    }

    fn compose(&self, notices: &[Notice]) -> (String, String) {
        let (title, mut text) = match notices {
            [only] => (headline(only), only.message.clone()),
            _ => {
                let (bad, good): (Vec<_>, Vec<_>) = notices.iter().partition(|notice| is_bad(notice));
                let line = |notice: &&Notice| {
                    format!("{}: {}\n", headline(notice), notice.message.lines().next().unwrap_or_default())
                };
                let title = bad
                    .first()
                    .or(good.first())
                    .map(|first| format!("{}, and {} more", headline(first), notices.len() - 1));
                (title.unwrap_or_default(), bad.iter().chain(&good).map(line).collect())
            }
        };
        text.retain(|c| c == '\n' || !c.is_control());
        text.truncate(text.floor_char_boundary(LONGEST_TEXT));
        (format!("{}: {title}", self.node), text)
    }
}

/// Returns the key that names this kind of receiver in a spec.
pub fn kind(receiver: &Receiver) -> &'static str {
    match receiver {
        Receiver::Ntfy(_) => "ntfy",
        Receiver::Slack(_) => "slack",
        Receiver::Webhook(_) => "webhook",
        Receiver::Termux => "termux",
        _ => "an unknown receiver",
    }
}

async fn post(url: &str, headers: &[(&str, &str)], body: String) -> anyhow::Result<()> {
    let request = headers.iter().fold(Request::post(url), |request, (name, value)| request.header(*name, *value));
    HttpClient::new(PATIENCE, None).deliver(request.body(body.into())?).await.map(drop)
}

fn is_bad(notice: &Notice) -> bool {
    !matches!(notice.kind, Kind::Deploy | Kind::Recovery)
}

fn headline(notice: &Notice) -> String {
    let verb = match notice.kind {
        Kind::Deploy => "is deployed",
        Kind::Failure | Kind::Certificate => "failed",
        Kind::Rollback => "is rolled back",
        Kind::CrashLoop => "keeps crashing",
        Kind::Recovery => "recovered",
        Kind::Warning => "needs attention",
    };
    format!("{} {verb}", notice.subject)
}
