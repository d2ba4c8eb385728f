//! Asks an ACME authority for its time, and for when to renew a certificate (ARI, RFC 9773).
//!
//! Both come by plain `GET`. The library's call for ARI needs an account and drops the `Date` header.

use std::time::Duration;

use anyhow::{Context, ensure};
use hyper::Response;
use hyper::body::Bytes;
use instant_acme::CertificateIdentifier;
use jiff::{SignedDuration, Timestamp};
use reconciler_spec::Acme;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::authority::{self, LETS_ENCRYPT};
use super::stamp;
use crate::http_client::HttpClient;
use crate::model::{Advice, Stamp, doubling};

const MIN_INTERVAL: Duration = Duration::from_secs(60);
const DEFAULT_INTERVAL: Duration = Duration::from_secs(6 * 60 * 60);
const MAX_INTERVAL: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Directory {
    renewal_info: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RenewalInfo {
    suggested_window: Window,
    #[serde(rename = "explanationURL")]
    explanation_url: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
struct Window {
    start: Timestamp,
    end: Timestamp,
}

/// What the inquiries about one certificate have found.
#[derive(Clone)]
pub struct Findings {
    /// The digest of that certificate.
    pub digest: String,
    asked: Stamp,
    /// The authority's time at `asked`.
    authority_time: Option<Timestamp>,
    window: Option<Window>,
    /// Where in the window the renewal falls, from 0 to 1. It is random, to spread the authority's load.
    position: f64,
    interval: Duration,
    failures: u32,
}

impl Findings {
    pub fn new(digest: String) -> Self {
        Self {
            digest,
            asked: stamp(),
            authority_time: None,
            window: None,
            position: fastrand::f64(),
            interval: MIN_INTERVAL,
            failures: 0,
        }
    }

    pub fn advice(&self, now: &Stamp) -> Advice {
        let age = self.asked.age(now);
        // A virtual machine that was paused has not counted the pause, and its wall clock has been set since.
        let wall_age = now.wall_time.duration_since(self.asked.wall_time);
        let clock_was_set = (wall_age.as_secs_f64() - age.as_secs_f64()).abs() > MIN_INTERVAL.as_secs_f64();
        let interval = if clock_was_set { MIN_INTERVAL } else { self.interval };
        let pick =
            |window: Window| window.start.checked_add(window.end.duration_since(window.start).mul_f64(self.position));
        Advice {
            authority_time: self.authority_time.and_then(|time| time.checked_add(age).ok()),
            renew_at: self.window.and_then(|window| pick(window).ok()),
            is_stale: age >= interval,
        }
    }

    /// Asks again. If that fails, the last window stays in force.
    pub async fn refresh(&mut self, settings: &Acme, host: &str, id: Option<CertificateIdentifier<'_>>) {
        self.asked = stamp();
        self.authority_time = None;
        match self.ask(settings, host, id).await {
            Ok(interval) => {
                self.interval = interval.clamp(MIN_INTERVAL, MAX_INTERVAL);
                self.failures = 0;
            }
            Err(error) => {
                if self.failures == 0 {
                    tracing::warn!(host, "cannot ask the authority when to renew: {error:#}");
                }
                self.interval = doubling(MIN_INTERVAL, self.failures, DEFAULT_INTERVAL);
                self.failures += 1;
            }
        }
    }

    /// Returns how long to wait before asking again.
    async fn ask(
        &mut self,
        settings: &Acme,
        host: &str,
        id: Option<CertificateIdentifier<'_>>,
    ) -> anyhow::Result<Duration> {
        let client = HttpClient::new(Duration::from_secs(15), settings.ca.clone());
        let response = client.get(settings.directory.as_deref().unwrap_or(LETS_ENCRYPT), None).await?;
        let directory: Directory = parse(&response).context("its directory")?;
        self.asked = stamp();
        self.authority_time = authority::date(&response);
        let (Some(url), Some(id)) = (directory.renewal_info, id) else {
            self.window = None;
            return Ok(MAX_INTERVAL);
        };

        let response = client.get(&format!("{}/{id}", url.trim_end_matches('/')), None).await?;
        let info: RenewalInfo = parse(&response).context("its renewal information")?;
        let window = info.suggested_window;
        ensure!(window.start < window.end, "its renewal window ends before it starts");
        if self.window != Some(window) {
            let explanation = info.explanation_url;
            tracing::info!(host, explanation, "the authority advises renewal from {} to {}", window.start, window.end);
        }
        self.window = Some(window);
        Ok(authority::retry_after(&response).map_or(DEFAULT_INTERVAL, SignedDuration::unsigned_abs))
    }
}

fn parse<T: DeserializeOwned>(response: &Response<Bytes>) -> anyhow::Result<T> {
    ensure!(response.status().is_success(), "it answered {}", response.status());
    Ok(serde_json::from_slice(response.body())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_goes_stale_after_its_interval_or_soon_after_the_clock_was_set() {
        let findings = Findings { interval: DEFAULT_INTERVAL, ..Findings::new(String::new()) };
        let is_stale = |passed: Duration, jump: Duration| {
            let asked = findings.asked.clone();
            let now = Stamp { uptime: asked.uptime + passed, wall_time: asked.wall_time + passed + jump, ..asked };
            findings.advice(&now).is_stale
        };
        assert!(!is_stale(DEFAULT_INTERVAL / 2, Duration::ZERO));
        assert!(is_stale(DEFAULT_INTERVAL, Duration::ZERO));
        assert!(!is_stale(MIN_INTERVAL / 2, MAX_INTERVAL));
        assert!(is_stale(MIN_INTERVAL, MAX_INTERVAL));
    }
}
