//! Every route, and who may use it.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router, middleware};
use hyper::StatusCode;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Shared, api, github, guard, jobs, logins, logs, monitoring, page, refuse, webhook};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Face {
    Control,
    Admin(SocketAddr),
    Published,
    Metrics,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Access {
    /// Open, and never published.
    Monitoring,
    /// The page, which holds no data, and the ways to log in.
    Open,
    /// The handler checks a signature.
    Signed,
    Login,
    /// Only through the control socket.
    Local,
}

fn table() -> Vec<(&'static str, &'static str, Access, MethodRouter<Arc<Shared>>)> {
    use Access::{Local, Login, Monitoring, Open, Signed};
    vec![
        ("GET", "/metrics", Monitoring, get(monitoring::metrics)),
        ("GET", "/healthz", Monitoring, get(monitoring::health)),
        ("GET", "/", Open, get(page::index)),
        ("GET", "/page/{file}", Open, get(page::file)),
        ("GET", "/login", Open, get(github::offer)),
        ("POST", "/login", Open, post(logins::redeem)),
        ("POST", "/login/github", Open, post(github::begin)),
        ("POST", "/login/github/finish", Open, post(github::finish)),
        ("POST", "/hooks/git", Signed, post(webhook::git)),
        ("POST", "/hooks/jobs/{job}", Signed, post(jobs::trigger)),
        ("GET", "/v1/routes", Login, get(list)),
        ("GET", "/v1/status", Login, get(api::status)),
        ("GET", "/v1/events", Login, get(api::events)),
        ("GET", "/v1/commits/{commit}", Login, get(api::commit)),
        ("POST", "/v1/sync", Login, post(api::sync)),
        ("GET", "/v1/apps/{app}", Login, get(api::details)),
        ("GET", "/v1/apps/{app}/usage", Login, get(api::usage)),
        ("GET", "/v1/apps/{app}/logs", Login, get(logs::follow)),
        ("POST", "/v1/apps/{app}/requests", Login, post(api::request)),
        ("GET", "/v1/jobs/{job}", Login, get(jobs::details)),
        ("POST", "/v1/jobs/{job}/runs", Login, post(jobs::run)),
        ("POST", "/v1/jobs/{job}/cancel", Login, post(jobs::cancel)),
        ("POST", "/v1/apps/{app}/restore", Local, post(jobs::restore)),
        ("POST", "/v1/apps/{app}/reset-backup", Local, post(jobs::reset_backup)),
        ("POST", "/v1/apps/{app}/purge", Local, post(api::purge)),
        ("POST", "/v1/data/move", Local, post(api::move_data)),
        ("POST", "/v1/data/remove", Local, post(api::remove_data)),
        ("POST", "/v1/down", Local, post(api::down)),
        ("POST", "/v1/links", Local, post(logins::link)),
        ("POST", "/v1/token", Local, post(logins::token)),
        ("POST", "/v1/github/forget", Local, post(github::forget)),
    ]
}

pub fn router(face: Face, shared: &Arc<Shared>) -> Router {
    let login = middleware::from_fn_with_state(shared.clone(), guard::require_login);
    let mut router = Router::new().fallback(async || refuse(StatusCode::NOT_FOUND, "there is no such route"));
    for (_, path, access, handler) in table() {
        router = match (face, access) {
            (Face::Metrics, _) if path != "/metrics" => continue,
            (Face::Control, Access::Login | Access::Local) => router.route(path, handler),
            (Face::Control, _) | (_, Access::Local) | (Face::Published, Access::Monitoring) => continue,
            (_, Access::Login) => router.route(path, handler.layer(login.clone())),
            (_, Access::Monitoring | Access::Open | Access::Signed) => router.route(path, handler),
        };
    }
    router.layer(middleware::from_fn_with_state(face, guard::keep_other_sites_out)).with_state(shared.clone())
}

async fn list() -> Json<Vec<Value>> {
    Json(
        table()
            .into_iter()
            .map(|(method, path, access, _)| json!({"method": method, "path": path, "access": access}))
            .collect(),
    )
}
