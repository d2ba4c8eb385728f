//! Asks an instance's health check over HTTP.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Bytes;
use hyper::header::{CONNECTION, LOCATION};
use hyper::http::response::Parts;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::model::HttpProbe;
use crate::wake::Task;

/// A pass, with a warning if it proves little, or else what the probe got.
pub type Verdict = Result<Option<String>, String>;

pub async fn ask(probe: &HttpProbe) -> Verdict {
    match (ask_with(probe, &probe.headers).await, &probe.fallback_headers) {
        (Err(answer), Some(plain)) if ask_with(probe, plain).await.is_ok() => Ok(Some(format!(
            "its health check passes only in plain http, and asked as its clients ask, {answer}; mend `health`, or its \
             next deploy fails"
        ))),
        (verdict, _) => verdict,
    }
}

async fn ask_with(probe: &HttpProbe, headers: &BTreeMap<String, String>) -> Verdict {
    let path = &probe.check.path;
    let stream = connect(probe.port).await?;
    let head = get(stream, path, headers).await.map_err(|error| format!("GET {path}: {error}"))?;
    if !probe.check.accepts(head.status.as_u16()) {
        return Err(format!("GET {path} answered {}", head.status));
    }
    let location = head.headers.get(LOCATION).and_then(|location| location.to_str().ok()).unwrap_or_default();
    let is_unexpected_redirect = head.status.is_redirection() && probe.check.status.is_empty();
    Ok((is_unexpected_redirect && location.starts_with("https://")).then(|| {
        format!(
            "its health check passes by a redirect to https, which a broken release gives too; exempt {path} from the \
             redirect, or send what the app expects in `health.headers`, and set `health.status: 200`"
        )
    }))
}

pub async fn connect(port: u16) -> Result<TcpStream, String> {
    TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await.map_err(|error| match error.kind() {
        std::io::ErrorKind::ConnectionRefused => format!("nothing listens on 127.0.0.1:{port}, its $PORT"),
        _ => format!("127.0.0.1:{port}: {error}"),
    })
}

async fn get(stream: TcpStream, path: &str, headers: &BTreeMap<String, String>) -> anyhow::Result<Parts> {
    let mut request = hyper::Request::get(path).header(CONNECTION, "close");
    for (name, value) in headers {
        request = request.header(name, value.as_bytes());
    }
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let _connection = Task::spawn(async move { _ = connection.await });
    let (head, body) = sender.send_request(request.body(Empty::<Bytes>::new())?).await?.into_parts();
    // Hanging up mid-answer makes many servers log an error. An endless body is not waited for.
    let _ = timeout(Duration::from_millis(50), Limited::new(body, 1 << 20).collect()).await;
    Ok(head)
}
