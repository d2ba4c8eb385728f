//! One request, from routing to an answer, however many instances it takes.

use std::rc::Rc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::header::{CACHE_CONTROL, CONNECTION, HOST, HeaderValue, TRANSFER_ENCODING};
use hyper::{Method, Request, Response, StatusCode, Uri};
use tokio::time::Instant;

use super::access_log::Entry;
use super::activity::Visit;
use super::body::{Body, plain, unavailable};
use super::client::{Client, Peer};
use super::compress::Encoder;
use super::guards;
use super::headers::tokens;
use super::hold::Seat;
use super::pool::SHUNNED_FOR;
use super::proxy::{Exchange, Outcome};
use super::reply::Reply;
use super::router::{Backend, Site, normal_host, normal_path};
use super::state::Gateway;
use crate::model::Door;

const CHALLENGES: &str = "/.well-known/acme-challenge/";

pub async fn answer(gateway: &Gateway, peer: &Peer, mut request: Request<Incoming>) -> Response<Reply> {
    let (began, (busy, had_length)) = (Instant::now(), peer.member.begin_request());
    let mut reply = Reply { body: Body::EMPTY, encoder: None, entry: None, _visit: None, busy };
    if let Some(refusal) = refuse_malformed(&mut request, had_length) {
        return refusal.map(|body| Reply { body, ..reply });
    }
    let client = peer.identify(request.headers_mut(), &gateway.router().trust);
    let mut journey = Journey {
        gateway,
        door: peer.door,
        exchange: Exchange::new(request, &client),
        client,
        site: None,
        visit: None,
    };
    let mut response = journey.respond().await;

    if let Some(site) = &journey.site {
        let request = journey.exchange.head();
        let is_own_error = matches!(response.body(), Body::Whole(_)) && response.status().as_u16() >= 400;
        site.requests.borrow_mut().count(response.status().as_u16(), began.elapsed());
        site.headers.apply(response.headers_mut());
        if is_own_error {
            site.dress_error(&mut response);
            response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
        reply.encoder =
            site.rules.compress.then(|| Encoder::negotiate(request, &mut response, &gateway.encoders)).flatten();
        reply.entry = site
            .access_log
            .clone()
            .map(|file| Entry::new(file, began, request, &journey.client, response.status().as_u16()));
    }
    reply.busy.set_waiting_for_client(true);
    response.map(|body| Reply { body, _visit: journey.visit, ..reply })
}

fn refuse_malformed(request: &mut Request<Incoming>, had_length: bool) -> Option<Response<Body>> {
    let (status, text) = match tokens(request.headers(), TRANSFER_ENCODING).count() {
        _ if request.method() == Method::CONNECT => (StatusCode::METHOD_NOT_ALLOWED, "this is not a forward proxy"),
        1 if had_length => (StatusCode::BAD_REQUEST, "a request has a Content-Length or a Transfer-Encoding, not both"),
        2.. => (StatusCode::BAD_REQUEST, "the only transfer coding is chunked"),
        _ if !settle_host(request) => (StatusCode::BAD_REQUEST, "a request needs exactly one Host header"),
        _ => return None,
    };
    let mut response = plain(status, text);
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    Some(response)
}

struct Journey<'a> {
    gateway: &'a Gateway,
    door: Door,
    client: Client,
    exchange: Exchange,
    /// The last that it was routed to.
    site: Option<Rc<Site>>,
    visit: Option<Visit>,
}

impl Journey<'_> {
    async fn respond(&mut self) -> Response<Body> {
        let (gateway, head) = (self.gateway, self.exchange.head());
        let (authority, uri) = (head.headers[HOST].clone(), head.uri.clone());
        let (host, path) = (normal_host(authority.to_str().unwrap_or_default()), normal_path(uri.path()));
        if let Some(proof) =
            path.strip_prefix(CHALLENGES).and_then(|token| std::fs::read(gateway.paths.challenge(token)?).ok())
        {
            return Response::new(Body::Whole(proof.into()));
        }
        let mut seat: Option<Seat> = None;
        // Routed anew after every wait, as the table that ends a wait may say anything.
        loop {
            let Some(site) = gateway.router().find(self.door, self.client.way, &host, &path, uri.path()) else {
                self.site = None;
                return plain(StatusCode::NOT_FOUND, "no app is routed here");
            };
            if self.site.replace(site.clone()).is_none_or(|passed| passed.app != site.app || passed.rules != site.rules)
            {
                if let Some(response) = guards::check(gateway, &site, &self.client, &self.exchange).await {
                    return response;
                }
                self.visit = site.visit();
                // A login takes time, in which the instance may have left the table and been stopped.
                if !site.rules.basic_auth.is_empty() {
                    continue;
                }
            }
            let recheck = match &site.backend {
                Backend::Unavailable => return unavailable("the app is not running"),
                Backend::Files(folder) => {
                    let below = if site.rules.strip_path == Some(false) { &path } else { &path[site.prefix.len()..] };
                    match folder.answer(self.exchange.head(), below, site.rules.compress) {
                        Some(response) => return response,
                        None => {
                            gateway.raise_doubt();
                            Some(Duration::from_millis(250))
                        }
                    }
                }
                Backend::Instances(rotation) => match rotation.pick() {
                    Some(instance) => match self.exchange.send(instance.lease(), &site, gateway).await {
                        Outcome::Answered(response) => return response,
                        Outcome::Again => continue,
                        // Another instance may be up, or a new table have come meanwhile.
                        Outcome::Refused => Some(Duration::ZERO),
                    },
                    None => (!rotation.is_empty()).then_some(SHUNNED_FOR),
                },
            };
            seat = seat.or_else(|| gateway.waiting_room.seat(&site));
            let Some(seat) = &seat else { return unavailable("too many requests are waiting for the app") };
            if !seat.wait(recheck).await {
                return unavailable("the app did not come up in time");
            }
        }
    }
}

/// Returns whether it names exactly one host. A target in absolute form names it, and is brought into the usual one.
fn settle_host(request: &mut Request<Incoming>) -> bool {
    if let Some(authority) = request.uri().authority() {
        let Ok(authority) = HeaderValue::from_str(authority.as_str().rsplit('@').next().unwrap_or_default()) else {
            return false;
        };
        *request.uri_mut() = request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
        request.headers_mut().insert(HOST, authority);
    }
    request.headers().get_all(HOST).iter().count() == 1
}
