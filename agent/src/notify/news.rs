//! Decides what is worth a notification. A trouble is told when it begins and when it ends, however often it is retried.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use crate::model::{Condition, Event, Moment, Reason, State, Tally, digest};
use crate::plan::{Desired, FrontPlan};

/// A trouble that comes and goes is told once in this time.
const QUIET: Duration = Duration::from_secs(15 * 60);

/// The node after a pass.
pub struct Outlook<'a> {
    pub now: Moment,
    pub events: &'a [(Option<String>, Event)],
    pub conditions: &'a BTreeMap<String, Condition>,
    pub desired: &'a Desired,
    pub front: &'a FrontPlan,
    /// The commit that is not applied, and why.
    pub refusal: Option<(&'a str, &'a str)>,
    pub fetching: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Deploy,
    Failure,
    Rollback,
    CrashLoop,
    Certificate,
    Recovery,
    /// The app works, and something needs a person all the same.
    Warning,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Notice {
    pub kind: Kind,
    /// An app, a job, a host or the specs.
    pub subject: String,
    pub reason: Option<Reason>,
    pub message: String,
}

#[derive(Default)]
pub struct News {
    /// By subject, the last trouble that was told.
    troubles: BTreeMap<String, Told>,
    notices: Vec<Notice>,
}

struct Told {
    /// The same reason about another version is news.
    what: (Reason, String),
    at: Moment,
    standing: bool,
}

impl News {
    pub fn gather(&mut self, outlook: &Outlook) -> Vec<Notice> {
        for (app, event) in outlook.events.iter().filter_map(|(app, event)| Some((app.as_ref()?, event))) {
            match event.reason {
                reason if event.tally == Some(Tally::Run("failure")) => {
                    self.begin(outlook.now, app, (reason, ""), &event.message)
                }
                Reason::JobSucceeded => _ = self.end(app, &event.message),
                Reason::Deployed if self.end(app, &event.message) => {}
                Reason::Deployed => self.tell(Kind::Deploy, app, Some(event.reason), &event.message),
                Reason::RolledBack => self.tell(Kind::Rollback, app, Some(event.reason), &event.message),
                Reason::DataInRelease
                | Reason::DataLeftBehind
                | Reason::DataRescued
                | Reason::RestoreWaiting
                | Reason::RepositoryMissing => self.tell(Kind::Warning, app, Some(event.reason), &event.message),
                Reason::Removed => _ = self.troubles.remove(app),
                _ => {}
            }
        }
        outlook.conditions.iter().for_each(|(app, condition)| self.judge(outlook, app, condition));
        for (host, (_, certificate)) in
            outlook.front.certificates.iter().filter(|(_, (_, certificate))| !certificate.ordering)
        {
            let subject = format!("certificate of {host}");
            match outlook.front.problems.get(host) {
                Some(problem) => self.begin(outlook.now, &subject, (Reason::CertificateFailed, ""), problem),
                None if certificate.held.is_some() => _ = self.end(&subject, "it has been issued"),
                None => {}
            }
        }
        match outlook.refusal {
            Some((commit, why)) => self.begin(
                outlook.now,
                "the specs",
                (Reason::RevisionRefused, commit),
                &format!("commit {commit:.7} is not applied: {why}"),
            ),
            None if !outlook.fetching => _ = self.end("the specs", "the newest commit is applied"),
            None => {}
        }
        self.troubles.retain(|_, told| told.standing || outlook.now < told.at + QUIET);
        std::mem::take(&mut self.notices)
    }

    fn judge(&mut self, outlook: &Outlook, app: &str, condition: &Condition) {
        match condition.reason {
            // These are told once, for the host and by the node that has failed.
            Some(Reason::CertificateFailed | Reason::Cancelled | Reason::WaveFailed) => {}
            Some(reason) if condition.state.is_failure(Some(reason)) => {
                let release = outlook
                    .desired
                    .apps
                    .get(app)
                    .and_then(|wanted| wanted.target())
                    .map(|target| digest(&serde_json::json!([target.release, target.spec, target.env_file])));
                self.begin(outlook.now, app, (reason, &release.unwrap_or_default()), &condition.message);
            }
            _ if condition.settled && !matches!(condition.state, State::Stopped | State::Suspended) => {
                _ = self.end(app, "it runs as it should")
            }
            _ => {}
        }
    }

    fn begin(&mut self, now: Moment, subject: &str, (reason, version): (Reason, &str), message: &str) {
        let what = (reason, version.to_owned());
        if self.troubles.get(subject).is_some_and(|told| told.what == what && (told.standing || now < told.at + QUIET))
        {
            return;
        }
        self.troubles.insert(subject.to_owned(), Told { what, at: now, standing: true });
        let kind = match reason {
            Reason::CrashLoop => Kind::CrashLoop,
            Reason::CertificateFailed => Kind::Certificate,
            _ => Kind::Failure,
        };
        self.tell(kind, subject, Some(reason), message);
    }

    /// Returns whether there was a trouble to end.
    fn end(&mut self, subject: &str, message: &str) -> bool {
        let ended = self.troubles.get_mut(subject).is_some_and(|told| std::mem::take(&mut told.standing));
        if ended {
            self.tell(Kind::Recovery, subject, None, message);
        }
        ended
    }

    fn tell(&mut self, kind: Kind, subject: &str, reason: Option<Reason>, message: &str) {
        self.notices.push(Notice { kind, subject: subject.to_owned(), reason, message: message.to_owned() });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trouble_that_comes_and_goes_is_told_once_and_again_if_it_outlasts_the_quiet() {
        let mut news = News::default();
        let mut at = |minute: u64, crashing: bool| {
            let state = if crashing { State::Degraded } else { State::Running };
            let condition = Condition {
                state,
                reason: crashing.then_some(Reason::CrashLoop),
                message: String::new(),
                settled: !crashing,
            };
            let (conditions, desired, front) =
                (&[("a".to_owned(), condition)].into(), &Desired::default(), &FrontPlan::default());
            let outlook = Outlook {
                now: Moment(minute * 60_000),
                events: &[],
                conditions,
                desired,
                front,
                refusal: None,
                fetching: false,
            };
            news.gather(&outlook).pop().map(|notice| notice.kind)
        };
        let told = [
            (0, false),
            (1, true),
            (2, true),
            (3, false),
            (4, true),
            (5, false),
            (6, true),
            (16, true),
            (99, true),
            (100, false),
        ]
        .map(|(minute, crashing)| at(minute, crashing));
        let (begins, ends) = (Some(Kind::CrashLoop), Some(Kind::Recovery));
        assert_eq!(told, [None, begins, None, ends, None, None, None, begins, None, ends]);
    }
}
