//! When a certificate that the node holds is replaced, given that the node's clock may be wrong.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use crate::model::{Certificate, Held, Issuer, human_duration, is_plainly_wrong};

/// The least time between an early order and the next. Let's Encrypt issues five certificates a week for one name.
const ORDER_SPACING: Duration = Duration::from_secs(4 * 24 * 60 * 60);
/// Two clocks that differ by less than this are taken to agree.
const MAX_SKEW: SignedDuration = SignedDuration::from_mins(15);
/// A commit is dated by someone else's clock, which may be in the wrong time zone.
const MAX_COMMIT_SKEW: SignedDuration = SignedDuration::from_hours(24);

/// The node's wall clock, and what it can be checked against.
#[derive(Clone, Copy)]
pub struct WallClock {
    pub now: Timestamp,
    /// The date of the newest commit that an app is to run.
    pub newest_commit: Option<Timestamp>,
}

impl WallClock {
    /// Returns what to tell of a clock that is plainly wrong.
    pub fn fault(self) -> Option<String> {
        is_plainly_wrong(self.now).then(|| {
            format!(
                "this machine's clock says {:.0}, which cannot be right; no certificate is ordered or replaced until it is set",
                self.now
            )
        })
    }

    fn is_behind_git(self) -> bool {
        self.newest_commit.is_some_and(|commit| commit.duration_since(self.now) > MAX_COMMIT_SKEW)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Renewal {
    Now,
    After(Duration),
    /// It is due, and the last order was too recent.
    HeldBack(Duration),
    /// Only a change of the clock, the files or the authority's advice can make it due.
    NotPlanned,
}

impl Renewal {
    fn at(due: Timestamp, now: Timestamp) -> Self {
        Duration::try_from(due.duration_since(now)).map_or(Self::Now, Self::After)
    }
}

pub fn renewal(issuer: &Issuer, certificate: &Certificate, clock: WallClock) -> Renewal {
    let Some(held) = &certificate.held else { return Renewal::Now };
    match issuer {
        Issuer::Files { .. } if certificate.outdated => Renewal::Now,
        Issuer::Files { .. } => Renewal::NotPlanned,
        _ if is_plainly_wrong(clock.now) => Renewal::NotPlanned,
        _ if certificate.outdated => Renewal::Now,
        Issuer::Internal => internal_renewal(held, certificate.root.as_ref(), clock),
        Issuer::Acme(_) => acme_renewal(held, certificate, clock.now),
    }
}

/// Issuing also signs the root again if that needs it.
fn internal_renewal(held: &Held, root: Option<&Held>, clock: WallClock) -> Renewal {
    let root = root.unwrap_or(held);
    if clock.now < held.not_before.max(root.not_before) {
        // Either the clock was ahead when they were made, or it is behind now.
        return if clock.is_behind_git() { Renewal::at(held.renewal_time(), clock.now) } else { Renewal::Now };
    }
    Renewal::at(held.renewal_time().min(root.not_after), clock.now)
}

fn acme_renewal(held: &Held, certificate: &Certificate, now: Timestamp) -> Renewal {
    let Some(advice) = &certificate.advice else { return Renewal::NotPlanned };
    // A late renewal costs more than an early one, so the later clock counts until it has caused an early one.
    let time = match advice.authority_time {
        Some(authority_time) if certificate.since_early_order.is_some() => authority_time,
        Some(authority_time) => authority_time.max(now),
        None => now,
    };
    // The authority has dated the certificate, so only its own clock can show that the date is wrong.
    let is_misdated = advice.authority_time.is_some_and(|time| held.not_before.duration_since(time) > MAX_SKEW);
    let last_chance = held.not_after.checked_sub(held.lifetime() / 10).unwrap_or(held.not_before);
    let due = advice.renew_at.map_or(held.renewal_time(), |advised| advised.min(last_chance));
    if !is_misdated && time <= due {
        return Renewal::at(due, time);
    }
    let Some(mut elapsed) = certificate.since_early_order else { return Renewal::Now };
    if let Some(authority_time) = advice.authority_time {
        elapsed = elapsed.max(authority_time.duration_since(held.not_before).try_into().unwrap_or_default());
    }
    let spacing = ORDER_SPACING.min(held.lifetime().unsigned_abs() / 2);
    if elapsed < spacing { Renewal::HeldBack(spacing - elapsed) } else { Renewal::Now }
}

/// Whether the certificate has expired, by the best clock that there is.
pub fn has_expired(certificate: &Certificate, renewal: &Renewal, clock: WallClock) -> bool {
    let Some(held) = &certificate.held else { return false };
    if let Some(authority_time) = certificate.advice.as_ref().and_then(|advice| advice.authority_time) {
        return held.not_after <= authority_time;
    }
    let was_just_issued = matches!(renewal, Renewal::HeldBack(_));
    held.not_after <= clock.now && !was_just_issued && !is_plainly_wrong(clock.now)
}

/// Returns what a person should know about the clock or the dates of this certificate.
pub fn warning(host: &str, certificate: &Certificate, renewal: &Renewal, clock: WallClock) -> Option<String> {
    let held = certificate.held.as_ref()?;
    if is_plainly_wrong(clock.now) {
        return None;
    }
    if let Some(authority_time) = certificate.advice.as_ref().and_then(|advice| advice.authority_time) {
        let skew = clock.now.duration_since(authority_time);
        if skew.abs() > MAX_SKEW {
            let side = if skew.is_positive() { "ahead of" } else { "behind" };
            // Rounding keeps the text the same for every host and pass.
            let amount = human_duration((skew.abs() + SignedDuration::from_secs(30)).unsigned_abs());
            return Some(format!("this machine's clock is {amount} {side} the certificate authority's; set the clock"));
        }
    }
    if let Renewal::HeldBack(left) = renewal {
        return Some(format!(
            "the certificate of {host} is due again right after its order, and waits {} to spare the authority's weekly limit; check this machine's clock",
            human_duration(*left)
        ));
    }
    let is_not_yet_valid = held.not_before.duration_since(clock.now) > MAX_SKEW;
    if is_not_yet_valid && *renewal != Renewal::Now {
        return Some(format!(
            "the certificate of {host} begins at {}, which is in the future by this machine's clock; if the clock is behind, set it",
            held.not_before
        ));
    }
    None
}

#[cfg(test)]
mod tests;
