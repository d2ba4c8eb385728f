//! Decides how much the agent gives up when the disk runs out of room.

use std::time::Duration;

use crate::model::Moment;

/// Longer than the longest wait before a retry, so that a deploy that keeps failing stays one run of failures.
const FAILURES_EXPIRE_AFTER: Duration = Duration::from_secs(20 * 60);
/// What is given up after a failure takes a moment to be deleted. Failures within that time count as one.
const TIME_TO_FREE: Duration = Duration::from_secs(3);

/// Each level gives up what the ones before it do, and more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shortage {
    #[default]
    None,
    /// Caches and old logs go, and so do the releases from before the previous one.
    Low,
    /// That was not enough, so the previous release goes too.
    Persistent,
    /// The sources of old deployments are what is left to free, so those deployments are forgotten.
    GitCaches,
}

/// The fetches and builds that have failed for lack of room since the last deploy landed.
#[derive(Default)]
pub struct DiskPressure {
    failures: u32,
    last_failure: Moment,
}

impl DiskPressure {
    pub fn note_failure(&mut self, now: Moment) {
        if self.failures > 0 && now.since(self.last_failure) < TIME_TO_FREE {
            return;
        }
        self.failures = self.recent_failures(now).saturating_add(1);
        self.last_failure = now;
    }

    pub fn note_deploy(&mut self) {
        self.failures = 0;
    }

    pub fn shortage(&self, now: Moment, is_low: bool, git_caches_are_large: bool) -> Shortage {
        match self.recent_failures(now) {
            0 if !is_low => Shortage::None,
            0 | 1 => Shortage::Low,
            3.. if git_caches_are_large => Shortage::GitCaches,
            _ => Shortage::Persistent,
        }
    }

    fn recent_failures(&self, now: Moment) -> u32 {
        if now.since(self.last_failure) < FAILURES_EXPIRE_AFTER { self.failures } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_failure_gives_up_more_until_a_deploy_lands_or_the_failures_end() {
        let mut now = Moment(1000);
        let mut pressure = DiskPressure::default();
        assert_eq!(pressure.shortage(now, false, true), Shortage::None);
        assert_eq!(pressure.shortage(now, true, true), Shortage::Low);
        for expected in [Shortage::Low, Shortage::Persistent, Shortage::GitCaches] {
            now = now + TIME_TO_FREE;
            pressure.note_failure(now);
            pressure.note_failure(now);
            assert_eq!(pressure.shortage(now, false, true), expected);
        }
        assert_eq!(pressure.shortage(now, false, false), Shortage::Persistent);
        assert_eq!(pressure.shortage(now + FAILURES_EXPIRE_AFTER, false, true), Shortage::None);
        pressure.note_deploy();
        assert_eq!(pressure.shortage(now, false, true), Shortage::None);
    }
}
