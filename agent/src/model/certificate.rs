//! What the node knows of a host's certificate, and of the clocks by which it is judged.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use reconciler_spec::Acme;
use serde::{Deserialize, Serialize};

/// The start of 2026, before which this program did not exist.
pub const EARLIEST_TIME: Timestamp = Timestamp::constant(1_767_225_600, 0);
/// The start of 2080.
const LATEST_TIME: Timestamp = Timestamp::constant(3_471_292_800, 0);
/// Let's Encrypt calls a certificate short-lived up to this lifetime.
const MAX_SHORT_LIFETIME: SignedDuration = SignedDuration::from_hours(10 * 24);

/// Whether no working clock shows this time. A phone whose battery was flat may boot in 1970.
pub fn is_plainly_wrong(time: Timestamp) -> bool {
    !(EARLIEST_TIME..LATEST_TIME).contains(&time)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Issuer {
    Acme(Acme),
    Internal,
    Files { cert: String, key: String },
}

impl Issuer {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Acme(_) => "acme",
            Self::Internal => "internal",
            Self::Files { .. } => "files",
        }
    }
}

/// What the node has for one host.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Certificate {
    pub held: Option<Held>,
    /// It is from another issuer, or its files have changed. It serves until there is a better one.
    pub outdated: bool,
    pub setback: Option<Setback>,
    pub ordering: bool,
    /// The node's own root, for an internal certificate.
    pub root: Option<Held>,
    /// What the ACME authority has said of it. `None` until the first inquiry has ended.
    pub advice: Option<Advice>,
    pub inquiring: bool,
    /// Set if the last order came too early, as it does under a wrong clock. It is the time since that order.
    pub since_early_order: Option<Duration>,
}

impl Certificate {
    /// Whether `new` comes too soon after this one, or is due on arrival. Both mean that more orders may follow soon.
    pub fn is_replaced_early_by(&self, new: &Held, now: Timestamp) -> bool {
        if now >= new.renewal_time() {
            return true;
        }
        let Some(held) = &self.held else { return false };
        // An order that was held back for up to half a lifetime, and placed at once after that, is still early.
        let fifths = if self.since_early_order.is_some() { 3 } else { 2 };
        !self.outdated && new.not_before.duration_since(held.not_before) < held.lifetime() / 5 * fifths
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Held {
    pub digest: String,
    pub not_before: Timestamp,
    pub not_after: Timestamp,
}

impl Held {
    pub fn lifetime(&self) -> SignedDuration {
        self.not_after.duration_since(self.not_before)
    }

    /// Returns when it is renewed unless its authority advises otherwise: with a third of its life left, or with half
    /// of a short one.
    pub fn renewal_time(&self) -> Timestamp {
        let parts = if self.lifetime() <= MAX_SHORT_LIFETIME { 2 } else { 3 };
        self.not_after.checked_sub(self.lifetime() / parts).unwrap_or(self.not_before)
    }
}

/// The result of asking an ACME authority about a certificate. An inquiry that failed gives one too.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Advice {
    /// The present time by the authority's clock, if it has told its time.
    pub authority_time: Option<Timestamp>,
    /// The time that was picked in the authority's renewal window (ARI).
    pub renew_at: Option<Timestamp>,
    /// It is time to ask again.
    pub is_stale: bool,
}

/// Why the last try to get a certificate failed. It is stored, so that no restart tries again early.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Setback {
    pub message: String,
    pub count: u32,
    /// `None`: trying again is of no use until something changes.
    pub retry_at: Option<Timestamp>,
    /// The authority named that time.
    pub imposed: bool,
    /// The reading of the clocks that `retry_at` counts from.
    #[serde(default)]
    pub since: Option<Stamp>,
}

impl Setback {
    /// Moves `retry_at` to the wall clock as it is now, so that setting the clock does not change the wait.
    pub fn rebase(&mut self, now: &Stamp) {
        let (Some(retry_at), Some(since)) = (self.retry_at, &self.since) else { return };
        let wait = Duration::try_from(retry_at.duration_since(since.wall_time)).unwrap_or_default();
        let left = wait.saturating_sub(since.age(now));
        self.retry_at = if left.is_zero() { Some(Timestamp::MIN) } else { now.wall_time.checked_add(left).ok() };
        self.since = Some(now.clone());
    }
}

/// One reading of the wall clock and of the time since the boot, which nobody can set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub boot: String,
    pub uptime: Duration,
    pub wall_time: Timestamp,
}

impl Stamp {
    /// Returns the time that has passed since. Only after a reboot does that depend on the wall clock.
    pub fn age(&self, now: &Self) -> Duration {
        if self.boot == now.boot && self.uptime <= now.uptime {
            return now.uptime - self.uptime;
        }
        let by_wall_clock = Duration::try_from(now.wall_time.duration_since(self.wall_time)).unwrap_or_default();
        by_wall_clock.max(now.uptime)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn stamp(boot: &str, uptime_hours: u32, wall_hours: u32) -> Stamp {
        Stamp { boot: boot.into(), uptime: HOUR * uptime_hours, wall_time: EARLIEST_TIME + HOUR * wall_hours }
    }

    #[test]
    fn setting_the_clock_neither_shortens_nor_lengthens_a_wait() {
        let since = stamp("a", 10, 5000);
        let retry_at = Some(since.wall_time + 6 * HOUR);
        let hours_left = |now: Stamp| {
            let since = Some(since.clone());
            let mut setback = Setback { message: String::new(), count: 1, retry_at, imposed: false, since };
            setback.rebase(&now);
            setback.retry_at.unwrap().duration_since(now.wall_time).as_hours().max(0)
        };
        assert_eq!(hours_left(stamp("a", 12, 0)), 4);
        assert_eq!(hours_left(stamp("a", 12, 9000)), 4);
        assert_eq!(hours_left(stamp("a", 16, 0)), 0);
        assert_eq!(hours_left(stamp("b", 1, 5003)), 3);
        assert_eq!(hours_left(stamp("b", 1, 0)), 5);
    }
}
