//! Keeps out those with no login, and other sites that a browser has open.
//!
//! A login is a bearer token and never a cookie: a browser would send that to every port of the host, and on a phone any
//! installed app can listen on one. So no other site can borrow a login, and the checks of its origin are a second wall.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use hyper::StatusCode;
use hyper::header::{AUTHORIZATION, HOST, HeaderValue, ORIGIN, WWW_AUTHENTICATE};
use hyper::http::uri::Authority;

use super::logins::Holder;
use super::refuse;
use super::routes::Face;

const HEADERS: [(&str, &str); 4] = [
    ("content-security-policy", "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub async fn require_login(shared: super::State, request: Request, next: Next) -> Response {
    let header = request.headers().get(AUTHORIZATION).and_then(|header| header.to_str().ok()?.split_once(' '));
    let token = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, token)| token.trim());
    let admitted = match token.and_then(|token| shared.logins.holder(token, jiff::Timestamp::now())) {
        Some(Holder::Owner) => true,
        Some(Holder::GitHubUser(user)) => super::github::admits(&shared, &user).await,
        None => false,
    };
    if admitted {
        return next.run(request).await;
    }
    let mut refusal = refuse(
        StatusCode::UNAUTHORIZED,
        "log in with `reconciler dashboard`, or send what `reconciler token` prints as a bearer token",
    );
    refusal.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    refusal
}

fn objection(face: Face, request: &Request) -> Option<Response> {
    let text = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    let host = text(HOST).and_then(|host| host.parse::<Authority>().ok());
    // Anyone can point a name at this machine. Scrapers and forges elsewhere need to.
    if let Face::Admin(address) = face
        && !host.as_ref().is_some_and(|host| {
            host.host() == "localhost" || host.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        })
        && (address.ip().is_loopback()
            || !["/metrics", "/healthz", "/hooks/"].iter().any(|open| request.uri().path().starts_with(open)))
    {
        return Some(refuse(
            StatusCode::MISDIRECTED_REQUEST,
            "ask for this port by its address or as localhost; `dashboard.host` gives it a name",
        ));
    }
    let origin = text(ORIGIN)?.split_once("://").and_then(|(_, authority)| authority.parse::<Authority>().ok());
    // An edge may have changed the port.
    let is_own = |(origin, host): (Authority, Authority)| {
        origin == host || face == Face::Published && origin.host() == host.host()
    };
    (!origin.zip(host).is_some_and(is_own))
        .then(|| refuse(StatusCode::FORBIDDEN, "requests from other sites are refused"))
}

pub async fn keep_other_sites_out(State(face): State<Face>, request: Request, next: Next) -> Response {
    if let Some(refusal) = objection(face, &request) {
        return refusal;
    }
    let mut response = next.run(request).await;
    HEADERS
        .into_iter()
        .for_each(|(name, value)| _ = response.headers_mut().insert(name, HeaderValue::from_static(value)));
    response
}
