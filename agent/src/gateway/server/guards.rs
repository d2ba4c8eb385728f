//! The answers that a route gives before its app is asked.

use hyper::header::{HOST, LOCATION, RETRY_AFTER, WWW_AUTHENTICATE};
use hyper::{Response, StatusCode};

use super::body::{Body, plain};
use super::client::{Client, Way};
use super::headers::set;

use super::proxy::Exchange;
use super::router::{Site, normal_host};
use super::state::Gateway;

/// `None` lets the request through.
pub async fn check(gateway: &Gateway, site: &Site, client: &Client, exchange: &Exchange) -> Option<Response<Body>> {
    let (rules, request) = (&site.rules, exchange.head());
    let with = |mut response: Response<Body>, name, value: &str| {
        set(response.headers_mut(), name, value);
        Some(response)
    };
    if !rules.allow.is_empty() && !rules.allow.iter().any(|network| network.contains(client.address)) {
        return Some(plain(StatusCode::FORBIDDEN, "this address is not allowed"));
    }
    if site.secure && !client.https && client.way == Way::Direct {
        let asked = request.headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
        let host = normal_host(asked);
        let host = if host.contains(':') { format!("[{host}]") } else { host.into_owned() };
        // A client that came by port 80 finds 443 forwarded too, whichever port we have.
        let port = gateway
            .router()
            .https_port
            .filter(|port| *port != 443 && asked.rsplit(']').next().is_some_and(|end| end.contains(':')));
        let port = port.map(|port| format!(":{port}")).unwrap_or_default();
        return with(
            plain(StatusCode::PERMANENT_REDIRECT, "use https"),
            LOCATION,
            &format!("https://{host}{port}{}", exchange.target()),
        );
    }
    if let Some(Err(wait)) = site.limiter.as_ref().map(|limiter| limiter.check(request, client.address)) {
        return with(plain(StatusCode::TOO_MANY_REQUESTS, "slow down"), RETRY_AFTER, &(wait.as_secs() + 1).to_string());
    }
    if !rules.basic_auth.is_empty() {
        match gateway.logins.check(&request.headers, &rules.basic_auth, client.address).await {
            Some(true) => {}
            Some(false) => {
                let challenge = format!("Basic realm=\"{}\", charset=\"UTF-8\"", site.app);
                return with(plain(StatusCode::UNAUTHORIZED, "this needs a login"), WWW_AUTHENTICATE, &challenge);
            }
            None => {
                return with(
                    plain(StatusCode::TOO_MANY_REQUESTS, "too many logins are being checked"),
                    RETRY_AFTER,
                    "5",
                );
            }
        }
    }
    if let Some(redirect) = &rules.redirect {
        let target = if rules.strip_path == Some(true) {
            exchange.target_below(&site.prefix)
        } else {
            exchange.target().to_owned()
        };
        let status = StatusCode::from_u16(redirect.status).unwrap_or(StatusCode::PERMANENT_REDIRECT);
        return with(plain(status, "this has moved"), LOCATION, &format!("{}{target}", redirect.to));
    }
    (exchange.announced_length() > rules.max_body).then(too_large)
}

pub fn too_large() -> Response<Body> {
    plain(StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than this route's max_body")
}
