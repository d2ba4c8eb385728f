//! The connection to an ACME authority, and the node's account there.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Context;
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::header::{DATE, RETRY_AFTER};
use hyper::{Request, Response};
use instant_acme::{Account, BodyWrapper, BytesResponse, NewAccount};
use jiff::{SignedDuration, Timestamp};
use reconciler_spec::Acme;
use serde_json::json;

use crate::files;
use crate::http_client::HttpClient;
use crate::model::digest;
use crate::paths::Paths;

pub const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";
pub const LONGEST_WAIT: SignedDuration = SignedDuration::from_hours(7 * 24);

/// The wait that came with a refusal.
#[derive(Clone, Copy, Debug)]
pub struct ComeBack(pub SignedDuration);

impl fmt::Display for ComeBack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the authority asks to wait")
    }
}

#[derive(Clone)]
pub struct Authority {
    client: HttpClient,
    /// The library drops a refusal's headers.
    come_back: Arc<Mutex<Option<ComeBack>>>,
}

impl Authority {
    pub fn new(settings: &Acme) -> Self {
        Self { client: HttpClient::new(Duration::from_secs(30), settings.ca.clone()), come_back: Arc::default() }
    }

    pub fn come_back(&self) -> Option<ComeBack> {
        *self.come_back.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn account_file(paths: &Paths, settings: &Acme) -> std::path::PathBuf {
        paths.certs().join(format!(
            "account_{}.json",
            digest(&json!([settings.directory.as_deref().unwrap_or(LETS_ENCRYPT), settings.email]))
        ))
    }

    pub async fn account(&self, paths: &Paths, settings: &Acme) -> anyhow::Result<Account> {
        let (file, builder) = (Self::account_file(paths, settings), Account::builder_with_http(Box::new(self.clone())));
        if let Some(credentials) = std::fs::read(&file).ok().and_then(|text| serde_json::from_slice(&text).ok()) {
            return Ok(builder.from_credentials(credentials).await?);
        }
        let contact = settings.email.as_ref().map(|email| format!("mailto:{email}"));
        let contact = contact.as_deref();
        let new =
            NewAccount { contact: contact.as_slice(), terms_of_service_agreed: true, only_return_existing: false };
        let (account, credentials) =
            builder.create(&new, settings.directory.as_deref().unwrap_or(LETS_ENCRYPT).to_owned(), None).await?;
        files::write_atomically(&file, &serde_json::to_vec(&credentials)?, 0o600)
            .context("cannot store the account")?;
        Ok(account)
    }

    async fn send(self, request: Request<BodyWrapper<Bytes>>) -> anyhow::Result<BytesResponse> {
        let (head, body) = request.into_parts();
        let response = self.client.send(Request::from_parts(head, body.collect().await?.to_bytes())).await?;
        if !response.status().is_success() {
            *self.come_back.lock().unwrap_or_else(PoisonError::into_inner) = retry_after(&response).map(ComeBack);
        }
        Ok(response.map(Full::new).into())
    }
}

/// Returns the time at which the authority made this response, by its own clock.
pub fn date(response: &Response<Bytes>) -> Option<Timestamp> {
    parse_date(response.headers().get(DATE)?.to_str().ok()?)
}

/// Returns how long the authority asks to wait.
pub fn retry_after(response: &Response<Bytes>) -> Option<SignedDuration> {
    let text = response.headers().get(RETRY_AFTER)?.to_str().ok()?;
    let wait = match text.parse() {
        Ok(seconds) => SignedDuration::from_secs(seconds),
        Err(_) => parse_date(text)?.duration_since(date(response).unwrap_or_else(Timestamp::now)),
    };
    Some(wait.clamp(SignedDuration::ZERO, LONGEST_WAIT))
}

fn parse_date(text: &str) -> Option<Timestamp> {
    jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()
}

impl instant_acme::HttpClient for Authority {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, instant_acme::Error>> + Send>> {
        let sent = self.clone().send(request);
        Box::pin(async { sent.await.map_err(|error| instant_acme::Error::Other(format!("{error:#}").into())) })
    }
}
