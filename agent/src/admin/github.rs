//! Logging in by GitHub's web flow, with PKCE. The page keeps `state` and the verifier, so the agent need not.

use std::time::Duration;

use anyhow::Context;
use axum::Json;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hyper::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use hyper::{Request, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reconciler_spec::GitHub;
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

use super::github_ids::GitHubUser;
use super::logins::Holder;
use super::{State, refuse, reply};
use crate::http_client::HttpClient;
use crate::reconcile::Agent;
use crate::secrets::Vault;

/// Anyone can have the agent ask GitHub, so few may at once.
static ASKING: Semaphore = Semaphore::const_new(2);

#[derive(Deserialize)]
pub struct Beginning {
    state: String,
    verifier: String,
}

#[derive(Deserialize)]
pub struct Grant {
    code: String,
    verifier: String,
}

pub async fn offer(shared: State) -> Json<Value> {
    Json(json!({"github": shared.agent.read(Agent::github).await.flatten().is_some()}))
}

pub async fn begin(shared: State, Json(Beginning { state, verifier }): Json<Beginning>) -> Response {
    let Some(github) = shared.agent.read(Agent::github).await.flatten() else { return not_set_up() };
    let challenge = BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(verifier));
    let query = form(&[
        ("client_id", &github.client_id),
        ("state", &state),
        ("code_challenge", &challenge),
        ("code_challenge_method", "S256"),
        ("allow_signup", "false"),
    ]);
    Json(json!({"url": format!("{}/login/oauth/authorize?{query}", site(&github))})).into_response()
}

pub async fn finish(shared: State, Json(grant): Json<Grant>) -> Response {
    let Some(github) = shared.agent.read(Agent::github).await.flatten() else { return not_set_up() };
    let Ok(_turn) = ASKING.try_acquire() else { return refuse(StatusCode::TOO_MANY_REQUESTS, "try again in a moment") };
    match identify(&github, &Vault::read_only(shared.paths.clone()), &grant).await {
        Ok(user) if github.users.contains(&user.name) => log_in(&shared, &github, user),
        Ok(user) => refuse(StatusCode::FORBIDDEN, format!("{} is not among dashboard.github.users", user.name)),
        Err(error) => {
            tracing::warn!("a login by GitHub failed: {error:#}");
            refuse(StatusCode::UNAUTHORIZED, "GitHub did not confirm the login; the agent's log says why")
        }
    }
}

/// Opens a session for a listed name, unless the name has passed to another account.
fn log_in(shared: &State, github: &GitHub, user: GitHubUser) -> Response {
    let name = &user.name;
    match shared.github_ids.claim(site(github), &user) {
        Ok(true) => {
            tracing::info!(id = user.id, "{name} has logged in by GitHub");
            shared.logins.welcome(&Holder::GitHubUser(user))
        }
        Ok(false) => {
            let message = format!(
                "{name} is now another GitHub account than the one that first logged in with that name; to let the new one in, run `reconciler dashboard --forget {name}` on the node"
            );
            tracing::warn!(id = user.id, "a login by GitHub is refused: {message}");
            refuse(StatusCode::FORBIDDEN, message)
        }
        Err(error) => {
            tracing::warn!("a login by GitHub failed: {error:#}");
            refuse(StatusCode::INTERNAL_SERVER_ERROR, "the account cannot be checked; the agent's log says why")
        }
    }
}

/// Whether a session's user is still listed, and still owns the name.
pub async fn admits(shared: &State, user: &GitHubUser) -> bool {
    let Some(github) = shared.agent.read(Agent::github).await.flatten() else { return false };
    github.users.contains(&user.name) && shared.github_ids.admits(site(&github), user)
}

#[derive(Deserialize)]
pub struct UserName {
    user: String,
}

pub async fn forget(shared: State, Json(UserName { user }): Json<UserName>) -> Response {
    let name = user.to_ascii_lowercase();
    match shared.github_ids.forget(&name) {
        Ok(true) => {
            let message =
                format!("{name} is logged out, and the next GitHub account to log in with that name keeps it");
            tracing::info!("{message}");
            reply(message).into_response()
        }
        Ok(false) => refuse(StatusCode::NOT_FOUND, format!("no GitHub account is tied to the name {name}")),
        Err(error) => refuse(StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}")),
    }
}

/// The access token is used once, and has no scope.
async fn identify(github: &GitHub, vault: &Vault, grant: &Grant) -> anyhow::Result<GitHubUser> {
    let client = HttpClient::new(Duration::from_secs(15), None);
    let secret = vault.reveal(&github.client_secret).context("client_secret")?;
    let body = form(&[
        ("client_id", &github.client_id),
        ("client_secret", &secret),
        ("code", &grant.code),
        ("code_verifier", &grant.verifier),
    ]);
    let exchange = Request::post(format!("{}/login/oauth/access_token", site(github)))
        .header(ACCEPT, "application/json")
        .header(CONTENT_TYPE, "application/x-www-form-urlencoded");
    let answer: Value = serde_json::from_slice(&client.deliver(exchange.body(body.into())?).await?)?;
    // A refusal comes with the status 200 too.
    let token = answer["access_token"].as_str().with_context(|| format!("it answered {}", answer["error"]))?;

    let api = github.url.as_ref().map_or("https://api.github.com".to_owned(), |url| format!("{url}/api/v3"));
    let ask = Request::get(format!("{api}/user"))
        .header(ACCEPT, "application/vnd.github+json")
        .header(AUTHORIZATION, format!("Bearer {token}"));
    let user: Value = serde_json::from_slice(&client.deliver(ask.body(Default::default())?).await?)?;
    let name = user["login"].as_str().context("it named no user")?.to_ascii_lowercase();
    Ok(GitHubUser { name, id: user["id"].as_u64() })
}

fn site(github: &GitHub) -> &str {
    github.url.as_deref().unwrap_or("https://github.com")
}

fn form(pairs: &[(&str, &str)]) -> String {
    pairs
        .iter()
        .map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC)))
        .collect::<Vec<_>>()
        .join("&")
}

fn not_set_up() -> Response {
    refuse(StatusCode::NOT_FOUND, "this node has no `dashboard.github`")
}
