//! Sends a request to an instance, and decides whether it may be sent again.

use std::error::Error;
use std::io::{self, ErrorKind};

use http_body_util::BodyExt;
use hyper::body::{Body as _, Bytes, Incoming};
use hyper::header::{CONNECTION, CONTENT_TYPE, HeaderName, HeaderValue, TRANSFER_ENCODING};
use hyper::http::request::Parts;
use hyper::http::uri::PathAndQuery;
use hyper::upgrade::OnUpgrade;
use hyper::{Method, Request, Response, StatusCode, Version};
use hyper_util::rt::TokioIo;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::accept::Open;
use super::activity::Visit;
use super::body::{Body, plain};
use super::client::Client;
use super::headers;
use super::pool::{Connection, Lease};
use super::router::{Site, normal_path};
use super::state::Gateway;
use super::upload::{Fault, Upload};

/// An idempotent request's body is kept for another try up to this size.
const KEPT_BODY: u64 = 64 << 10;
/// What a request may spend on failed tries. One that the app probably read costs 2, so a request
/// that crashes the app does so at most twice. One that it probably never saw costs 1.
const TRIES: u32 = 4;

const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');

pub enum Outcome {
    Answered(Response<Body>),
    /// The request is intact, and may be sent again.
    Again,
    /// The instance took no connection.
    Refused,
}

/// A request on its way to an app.
pub struct Exchange {
    head: Parts,
    payload: Payload,
    upgrade: Option<OnUpgrade>,
    spent: u32,
}

enum Payload {
    Kept(Bytes),
    /// `None` once it has been handed to a connection.
    Streamed(Option<Upload>),
}

impl Exchange {
    pub fn new(request: Request<Incoming>, client: &Client) -> Self {
        let (mut head, body) = request.into_parts();
        let protocol = headers::upgrade_of(&head.headers);
        let upgrade = head.extensions.remove::<OnUpgrade>().filter(|_| protocol.is_some());
        headers::next_hop(&mut head.headers, protocol);
        headers::forward(&mut head.headers, client);
        if !body.is_end_stream() && body.size_hint().exact().is_none() {
            head.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        head.version = Version::HTTP_11;
        let payload =
            if body.is_end_stream() { Payload::Kept(Bytes::new()) } else { Payload::Streamed(Some(Upload::new(body))) };
        Self { head, payload, upgrade, spent: 0 }
    }

    pub fn head(&self) -> &Parts {
        &self.head
    }

    /// The path and query, as they were sent.
    pub fn target(&self) -> &str {
        self.head.uri.path_and_query().map(PathAndQuery::as_str).filter(|target| target.starts_with('/')).unwrap_or("/")
    }

    /// The same without a prefix that the path is known to be below, however it is spelt.
    pub fn target_below(&self, prefix: &str) -> String {
        let raw = self.head.uri.path();
        let rest = match raw
            .strip_prefix(prefix)
            .filter(|rest| (rest.is_empty() || rest.starts_with('/')) && !rest.contains("/.."))
        {
            Some(rest) => rest.to_owned(),
            None => utf8_percent_encode(&normal_path(raw)[prefix.len()..], IN_PATH).to_string(),
        };
        let query = self.head.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        format!("/{}{query}", rest.trim_start_matches('/'))
    }

    pub fn announced_length(&self) -> u64 {
        match &self.payload {
            Payload::Kept(bytes) => bytes.len() as u64,
            Payload::Streamed(body) => body.as_ref().map_or(0, |body| body.size_hint().lower()),
        }
    }

    pub async fn send(&mut self, lease: Lease, site: &Site, gateway: &Gateway) -> Outcome {
        if let Some(answer) = self.keep_small_body().await.err().and_then(|error| Fault::answer_to(&error)) {
            return Outcome::Answered(answer);
        }
        let repeatable = self.head.method.is_idempotent() && matches!(self.payload, Payload::Kept(_));
        let instance = lease.instance();
        let pooled = if self.spent == 0 { instance.reuse(repeatable) } else { None };
        let reused = pooled.is_some();
        let mut connection = match pooled {
            Some(connection) => connection,
            None => match instance.connect().await {
                Ok(connection) => connection,
                Err(_) => {
                    instance.shun();
                    return Outcome::Refused;
                }
            },
        };
        let mut failure = match connection.sender.try_send_request(self.request(site)).await {
            Ok(response) => return Outcome::Answered(self.relay(response, connection, lease, site, gateway)),
            Err(failure) => failure,
        };
        let unsent = failure.take_message().map(|request| self.take_back(request)).is_some();
        let error = failure.into_error();
        if let Some(answer) = Fault::answer_to(&error) {
            return Outcome::Answered(answer);
        }
        let reset = error.source().and_then(|cause| cause.downcast_ref::<io::Error>()).map(io::Error::kind);
        self.spent += if unsent || reused || reset == Some(ErrorKind::ConnectionReset) { 1 } else { 2 };
        if (unsent || repeatable && !error.is_parse()) && self.spent < TRIES {
            // A new connection that breaks points to an instance that is going down.
            if !reused {
                instance.shun();
            }
            return Outcome::Again;
        }
        let what = if error.is_parse() {
            "the app's answer is not HTTP"
        } else {
            "the app closed the connection without an answer"
        };
        Outcome::Answered(plain(StatusCode::BAD_GATEWAY, what))
    }

    async fn keep_small_body(&mut self) -> io::Result<()> {
        let idempotent = self.head.method.is_idempotent();
        if let Payload::Streamed(body) = &mut self.payload
            && let Some(body) =
                body.take_if(|body| idempotent && body.size_hint().exact().is_some_and(|size| size <= KEPT_BODY))
        {
            self.payload = Payload::Kept(body.collect().await?.to_bytes());
        }
        Ok(())
    }

    fn request(&mut self, site: &Site) -> Request<Body> {
        let body = match &mut self.payload {
            Payload::Kept(bytes) => Body::Whole(bytes.clone()),
            Payload::Streamed(body) => body.take().map_or(Body::EMPTY, |mut body| {
                body.room = site.rules.max_body;
                Body::FromClient(body)
            }),
        };
        let mut head = self.head.clone();
        if site.rules.strip_path == Some(true) {
            head.uri = self.target_below(&site.prefix).parse().unwrap_or_default();
            headers::set(&mut head.headers, HeaderName::from_static("x-forwarded-prefix"), &site.prefix);
        }
        site.request_headers.apply(&mut head.headers);
        Request::from_parts(head, body)
    }

    fn take_back(&mut self, request: Request<Body>) {
        if let Body::FromClient(body) = request.into_body() {
            self.payload = Payload::Streamed(Some(body));
        }
    }

    fn relay(
        &mut self,
        response: Response<Incoming>,
        connection: Connection,
        mut lease: Lease,
        site: &Site,
        gateway: &Gateway,
    ) -> Response<Body> {
        let (mut head, body) = response.into_parts();
        let keep_alive = head.version == Version::HTTP_11 && !headers::has_token(&head.headers, CONNECTION, "close");
        // An app's HTTP/1.0 must not cost the client its keep-alive.
        head.version = Version::HTTP_11;
        if head.status == StatusCode::SWITCHING_PROTOCOLS {
            let Some(ends) = self.upgrade.take().zip(head.extensions.remove::<OnUpgrade>()) else {
                return plain(StatusCode::BAD_GATEWAY, "the app switched protocols unasked");
            };
            let protocol = headers::upgrade_of(&head.headers);
            headers::next_hop(&mut head.headers, protocol);
            lease.become_stream();
            tokio::task::spawn_local(tunnel(ends, (lease, gateway.connections.open(), site.visit())));
            return Response::from_parts(head, Body::EMPTY);
        }
        headers::next_hop(&mut head.headers, None);
        if head.headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream")) {
            lease.become_stream();
        }
        if keep_alive {
            lease.keep(connection);
        }
        // Such a body is never polled.
        if body.is_end_stream() || self.head.method == Method::HEAD {
            lease.pool();
        }
        Response::from_parts(head, Body::FromApp(body, lease))
    }
}

async fn tunnel((client, app): (OnUpgrade, OnUpgrade), _held: (Lease, Open, Option<Visit>)) {
    if let Ok((client, app)) = tokio::try_join!(client, app) {
        let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(app)).await;
    }
}
