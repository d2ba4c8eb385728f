//! The token for scripts, one-time links, and the sessions that they open.
//!
//! A session is signed with the token, so it lasts through a restart of the agent and ends when the token is renewed.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::{fs, io};

use axum::Json;
use axum::response::{IntoResponse, Response};
use hyper::StatusCode;
use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;
use serde_json::json;

use super::github_ids::GitHubUser;
use super::{State, or_ending, refuse, reply};
use crate::reconcile::Agent;
use crate::signing::{random_token, same, sign};

const LINK_LIFE: SignedDuration = SignedDuration::from_mins(10);
const SESSION_LIFE: SignedDuration = SignedDuration::from_hours(7 * 24);

pub struct Logins {
    /// It is made when the first login needs it.
    token_file: PathBuf,
    codes: Mutex<Vec<(String, Timestamp)>>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Holder {
    Owner,
    GitHubUser(GitHubUser),
}

impl Logins {
    pub fn new(token_file: PathBuf) -> Self {
        Self { token_file, codes: Mutex::default() }
    }

    fn stored_token(&self) -> Option<String> {
        fs::read_to_string(&self.token_file).ok().map(|token| token.trim().to_owned()).filter(|token| token.len() >= 32)
    }

    fn token(&self, renew: bool) -> io::Result<String> {
        self.stored_token().filter(|_| !renew).map_or_else(
            || {
                let token = random_token();
                crate::files::write_atomically(&self.token_file, token.as_bytes(), 0o600).map(|()| token)
            },
            Ok,
        )
    }

    fn session(&self, holder: &Holder, now: Timestamp) -> io::Result<String> {
        let user = match holder {
            Holder::Owner => String::new(),
            Holder::GitHubUser(GitHubUser { name, id: None }) => name.clone(),
            Holder::GitHubUser(GitHubUser { name, id: Some(id) }) => format!("{name}:{id}"),
        };
        let claim = format!("{}:{user}", (now + SESSION_LIFE).as_second());
        Ok(format!("{claim}:{}", sign(&self.token(false)?, &claim)))
    }

    pub fn welcome(&self, holder: &Holder) -> Response {
        self.session(holder, Timestamp::now())
            .map_or_else(unwritable, |token| Json(json!({"token": token})).into_response())
    }

    pub fn holder(&self, presented: &str, now: Timestamp) -> Option<Holder> {
        let token = self.stored_token()?;
        let Some((claim, signature)) = presented.rsplit_once(':') else {
            return same(presented, &token).then_some(Holder::Owner);
        };
        let (expiry, user) = claim.split_once(':').filter(|_| same(signature, sign(&token, claim)))?;
        if now.as_second() >= expiry.parse().ok()? {
            return None;
        }
        if user.is_empty() {
            return Some(Holder::Owner);
        }
        let user = match user.split_once(':') {
            Some((name, id)) => GitHubUser { name: name.to_owned(), id: Some(id.parse().ok()?) },
            None => GitHubUser { name: user.to_owned(), id: None },
        };
        Some(Holder::GitHubUser(user))
    }

    fn issue_code(&self, now: Timestamp) -> String {
        let mut codes = self.codes.lock().unwrap_or_else(PoisonError::into_inner);
        codes.retain(|(_, expiry)| now < *expiry);
        codes.push_mut((random_token(), now + LINK_LIFE)).0.clone()
    }

    fn spend_code(&self, presented: &str, now: Timestamp) -> bool {
        let mut codes = self.codes.lock().unwrap_or_else(PoisonError::into_inner);
        codes.extract_if(.., |(code, _)| same(code, presented)).any(|(_, expiry)| now < expiry)
    }
}

fn unwritable(error: io::Error) -> Response {
    refuse(StatusCode::INTERNAL_SERVER_ERROR, format!("cannot store the token: {error}"))
}

#[derive(Deserialize)]
pub struct Code {
    code: String,
}

pub async fn redeem(shared: State, Json(Code { code }): Json<Code>) -> Response {
    match shared.logins.spend_code(&code, Timestamp::now()) {
        true => shared.logins.welcome(&Holder::Owner),
        false => refuse(StatusCode::UNAUTHORIZED, "that link has been used, or is older than 10 minutes"),
    }
}

/// The code is in the fragment, which a browser sends to no server and so to no log.
pub async fn link(shared: State) -> Response {
    let code = shared.logins.issue_code(Timestamp::now());
    let links =
        |urls: Vec<String>| reply(urls.iter().map(|url| format!("{url}/#login={code}")).collect::<Vec<_>>().join("\n"));
    or_ending(shared.agent.read(Agent::dashboard_urls).await.map(links))
}

#[derive(Deserialize)]
pub struct Renewal {
    renew: bool,
}

pub async fn token(shared: State, Json(Renewal { renew }): Json<Renewal>) -> Response {
    shared.logins.token(renew).map_or_else(unwritable, |token| reply(token).into_response())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_and_sessions_expire_and_a_session_cannot_be_altered() {
        let folder = tempfile::tempdir().unwrap();
        let (logins, now) = (Logins::new(folder.path().join("token")), Timestamp::UNIX_EPOCH);
        assert!(!logins.spend_code(&logins.issue_code(now), now + LINK_LIFE));

        let ann = || Holder::GitHubUser(GitHubUser { name: "ann".into(), id: Some(7) });
        let session = logins.session(&ann(), now).unwrap();
        assert_eq!(logins.holder(&session, now), Some(ann()));
        assert_eq!(logins.holder(&session.replace("ann:7", "ann:8"), now), None);
        assert_eq!(logins.holder(&session, now + SESSION_LIFE), None);
        assert_eq!(logins.holder(&session.replace("ann", ""), now), None);
    }
}
