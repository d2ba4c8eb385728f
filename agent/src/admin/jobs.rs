//! The routes of jobs. An app's backup is the job `backup.APP` here.

use axum::Json;
use axum::body::Body;
use axum::extract::Path;
use axum::response::{IntoResponse, Response};
use hyper::StatusCode;
use serde::Deserialize;

use super::{State, or_ending, refuse, reply};
use crate::jobs::trigger::{LONGEST, Rejection};
use crate::model::{Run, Work, backup_key, is_job_key, job_key};
use crate::report::Queued;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct RunOptions {
    message: String,
}

fn key(job: String) -> String {
    if is_job_key(&job) { job } else { job_key(&job) }
}

pub async fn details(shared: State, Path(job): Path<String>) -> Response {
    or_ending(shared.agent.read(move |agent| agent.job_details(&key(job)).map(Json)).await)
}

pub async fn run(shared: State, Path(job): Path<String>, options: Option<Json<RunOptions>>) -> Response {
    let Json(RunOptions { message }) = options.unwrap_or_default();
    if message.len() > LONGEST || message.contains('\0') {
        return refuse(StatusCode::BAD_REQUEST, format!("a message has at most {LONGEST} bytes, and no NUL"));
    }
    queue(shared, key(job), Run { message, ..Run::default() }).await
}

pub async fn restore(shared: State, Path(app): Path<String>, Json(snapshot): Json<String>) -> Response {
    queue(shared, backup_key(&app), Run { work: Work::Download, snapshot, ..Run::default() }).await
}

pub async fn reset_backup(shared: State, Path(app): Path<String>) -> Response {
    queue(shared, backup_key(&app), Run { resets: true, ..Run::default() }).await
}

async fn queue(shared: State, key: String, run: Run) -> Response {
    or_ending(shared.agent.change(move |agent| agent.queue_run(&key, run).map(|run| Json(Queued::from(run)))).await)
}

pub async fn cancel(shared: State, Path(job): Path<String>) -> Response {
    or_ending(shared.agent.change(move |agent| agent.cancel_runs(&key(job)).map(reply)).await)
}

pub async fn trigger(shared: State, Path(job): Path<String>, body: Body) -> Response {
    let Ok(body) = axum::body::to_bytes(body, LONGEST).await else {
        return refuse(StatusCode::PAYLOAD_TOO_LARGE, format!("a message has at most {LONGEST} bytes"));
    };
    let answer = |heard| match heard {
        Ok(run) => (StatusCode::ACCEPTED, Json(Queued::from(run))).into_response(),
        Err(Rejection::Forged) => {
            refuse(StatusCode::UNAUTHORIZED, "it is not signed with the webhook secret of a job by that name")
        }
        Err(Rejection::Stale) => refuse(StatusCode::UNAUTHORIZED, "its time is more than 10 minutes from this node's"),
        Err(Rejection::Replayed) => refuse(StatusCode::CONFLICT, "this message has been obeyed already"),
        Err(Rejection::NotNow(why)) => refuse(StatusCode::TOO_MANY_REQUESTS, why),
    };
    or_ending(
        shared
            .agent
            .change(move |agent| agent.hear_by_webhook(&job, &String::from_utf8_lossy(&body)))
            .await
            .map(answer),
    )
}
