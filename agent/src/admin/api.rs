//! The JSON API behind the commands and the dashboard.

use axum::Json;
use axum::extract::{Path, Query};
use axum::response::Response;
use serde::{Deserialize, Serialize};

use super::{State, or_ending, reply};
use crate::model::DataId;
use crate::plan::Request;
use crate::reconcile::Agent;
use crate::report::SyncOptions;

/// On a status: the number to give as `after`, to wait for the next one.
pub const PASS_HEADER: &str = "reconciler-pass";

#[derive(Deserialize)]
pub struct StatusOptions {
    after: Option<u64>,
}

#[derive(Deserialize)]
pub struct EventOptions {
    app: Option<String>,
    limit: Option<u32>,
}

#[derive(Deserialize)]
pub struct MoveOptions {
    from: DataId,
    to: DataId,
}

#[derive(Serialize, Deserialize)]
pub struct Reached {
    pub reached: bool,
}

pub async fn status(shared: State, Query(options): Query<StatusOptions>) -> Response {
    let pass = shared.agent.pass_after(options.after).await;
    or_ending(shared.agent.read(Agent::status).await.map(|status| ([(PASS_HEADER, pass)], Json(status))))
}

pub async fn events(shared: State, Query(EventOptions { app, limit }): Query<EventOptions>) -> Response {
    or_ending(shared.agent.read(move |agent| Json(agent.events(app.as_deref(), limit.unwrap_or(100).min(1000)))).await)
}

pub async fn commit(shared: State, Path(commit): Path<String>) -> Response {
    or_ending(shared.agent.read(move |agent| Json(Reached { reached: agent.has_reached(&commit) })).await)
}

pub async fn details(shared: State, Path(app): Path<String>) -> Response {
    or_ending(shared.agent.read(move |agent| agent.details(&app).map(Json)).await)
}

pub async fn usage(shared: State, Path(app): Path<String>) -> Response {
    shared.agent.collect_requests().await;
    or_ending(shared.agent.read(move |agent| agent.samples(&app).map(Json)).await)
}

pub async fn sync(shared: State, options: Option<Json<SyncOptions>>) -> Response {
    let Json(options) = options.unwrap_or_default();
    or_ending(shared.agent.change(move |agent| agent.sync(options)).await.map(|()| reply("fetching")))
}

pub async fn down(shared: State) -> Response {
    or_ending(shared.agent.change(Agent::halt).await.map(|()| reply("going down")))
}

pub async fn request(shared: State, Path(app): Path<String>, Json(request): Json<Request>) -> Response {
    or_ending(shared.agent.change(move |agent| agent.request(&app, request).map(reply)).await)
}

pub async fn purge(shared: State, Path(app): Path<String>) -> Response {
    or_ending(shared.agent.change(move |agent| agent.purge(&app).map(reply)).await)
}

pub async fn move_data(shared: State, Json(MoveOptions { from, to }): Json<MoveOptions>) -> Response {
    or_ending(shared.agent.change(move |agent| agent.move_data(from, &to).map(reply)).await)
}

pub async fn remove_data(shared: State, Json(id): Json<DataId>) -> Response {
    or_ending(shared.agent.change(move |agent| agent.remove_data(&id).map(reply)).await)
}
