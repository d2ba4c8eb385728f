//! Counts the deliveries to one receiver that have failed in a row.

use hyper::Uri;
use reconciler_spec::Url;

use crate::secrets::Vault;

/// Fewer failures in a row than this are a passing fault, and no warning.
const WARNING_THRESHOLD: u32 = 3;

#[derive(Default)]
pub struct DeliveryFailures {
    count: u32,
    last_error: String,
}

impl DeliveryFailures {
    pub fn record(&mut self, result: &anyhow::Result<()>) {
        match result {
            Ok(()) => self.count = 0,
            Err(error) => {
                self.count = self.count.saturating_add(1);
                self.last_error = format!("{error:#}");
            }
        }
    }

    pub fn count(&self) -> u32 {
        self.count
    }

    /// Returns the last error, once deliveries keep failing.
    pub fn lasting_error(&self) -> Option<&str> {
        (self.count >= WARNING_THRESHOLD).then_some(&self.last_error)
    }
}

/// The HTTP client's errors name the server and nothing else of a URL. Of an encrypted URL, that is a secret too.
pub fn hide_server(error: anyhow::Error, url: &Url, vault: &Vault) -> anyhow::Error {
    if matches!(url, Url::Plain(_)) {
        return error;
    }
    let uri = vault.url(url).ok().and_then(|url| url.parse::<Uri>().ok());
    match uri.as_ref().and_then(Uri::host).filter(|host| !host.is_empty()) {
        Some(host) => anyhow::Error::msg(format!("{error:#}").replace(host, "the server")),
        None => error,
    }
}
