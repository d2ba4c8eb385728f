//! The agent's HTTP faces: the control socket, the admin port, what the gateway publishes of it, and the metrics port.

mod api;
mod github;
mod github_ids;
mod guard;
mod jobs;
mod logins;
mod logs;
mod monitoring;
mod page;
mod routes;
mod webhook;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow};
pub use api::{PASS_HEADER, Reached};
use axum::Json;
use axum::response::{IntoResponse, Response};
use hyper::StatusCode;
use routes::Face;
use tokio::net::{TcpListener, UnixListener};

use crate::paths::Paths;
use crate::platform;
use crate::reconcile::{Agent, Handle, Refusal};
use crate::report::Reply;

pub struct Settings {
    pub admin: SocketAddr,
    pub metrics: Option<SocketAddr>,
    pub webhook_secret: Option<String>,
}

struct Shared {
    agent: Handle,
    paths: Paths,
    logins: logins::Logins,
    github_ids: github_ids::GitHubIds,
    webhook: webhook::Webhook,
}

type State = axum::extract::State<Arc<Shared>>;

/// Returns the address that the admin port got.
pub async fn serve(agent: &mut Agent, settings: Settings) -> anyhow::Result<SocketAddr> {
    let paths = agent.paths().clone();
    let webhook = webhook::Webhook::start(settings.webhook_secret, agent.handle());
    let shared = Arc::new(Shared {
        agent: agent.handle(),
        logins: logins::Logins::new(paths.admin_token()),
        github_ids: github_ids::GitHubIds::new(&paths),
        paths,
        webhook,
    });

    let admin = listen(settings.admin, "admin").await?;
    let address = admin.local_addr()?;
    agent.set_admin_address(address);
    tokio::spawn(axum::serve(admin, routes::router(Face::Admin(address), &shared)).into_future());
    if let Some(address) = settings.metrics {
        tokio::spawn(
            axum::serve(listen(address, "metrics").await?, routes::router(Face::Metrics, &shared)).into_future(),
        );
    }
    // The control socket's mode is its login: the agent's user and group may steer it.
    for (face, socket, mode) in [
        (Face::Published, shared.paths.published_socket(), 0o600),
        (Face::Control, shared.paths.control_socket(), 0o660),
    ] {
        tokio::spawn(axum::serve(bind(&socket, mode)?, routes::router(face, &shared)).into_future());
    }
    Ok(address)
}

async fn listen(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .map_err(|error| anyhow!("cannot listen on {address}: {error}; choose another address with --{flag}"))
}

fn bind(socket: &Path, mode: u32) -> anyhow::Result<UnixListener> {
    platform::bind_unix(socket, mode)
        .and_then(UnixListener::from_std)
        .with_context(|| format!("cannot listen on {}", socket.display()))
}

fn reply(message: impl Into<String>) -> Json<Reply> {
    Json(Reply { message: message.into() })
}

fn refuse(status: StatusCode, message: impl Into<String>) -> Response {
    (status, reply(message)).into_response()
}

fn or_ending(answer: Option<impl IntoResponse>) -> Response {
    answer.map_or_else(|| refuse(StatusCode::SERVICE_UNAVAILABLE, "the agent is ending"), IntoResponse::into_response)
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        match self {
            Self::NotFound(message) => refuse(StatusCode::NOT_FOUND, message),
            Self::NotNow(message) => refuse(StatusCode::CONFLICT, message),
        }
    }
}
