use proptest::prelude::*;
use reconciler_spec::Revision;

use super::*;
use crate::model::{Advice, EARLIEST_TIME};

const HOUR: Duration = Duration::from_secs(60 * 60);
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// Day 0 is far enough from the earliest plausible time for a clock to be a year behind.
fn day(number: i64) -> Timestamp {
    EARLIEST_TIME + SignedDuration::from_hours((1000 + number) * 24)
}

fn clock(now: Timestamp) -> WallClock {
    WallClock { now, newest_commit: None }
}

fn held(not_before: Timestamp, lifetime: Duration) -> Option<Held> {
    Some(Held { digest: String::new(), not_before, not_after: not_before + lifetime })
}

fn issued(not_before: Timestamp, lifetime: Duration) -> Certificate {
    Certificate { held: held(not_before, lifetime), advice: Some(Advice::default()), ..Certificate::default() }
}

fn acme(certificate: &Certificate, now: Timestamp) -> Renewal {
    renewal(&Issuer::Acme(Revision::default().node("test").acme), certificate, clock(now))
}

#[test]
fn a_short_lived_certificate_is_renewed_at_half_its_life() {
    assert_eq!(acme(&issued(day(0), 160 * HOUR), day(0)), Renewal::After(80 * HOUR));
    assert_eq!(acme(&issued(day(0), 45 * DAY), day(0)), Renewal::After(30 * DAY));
}

#[test]
fn the_authoritys_window_moves_the_renewal_but_not_past_the_expiry() {
    for (advised, expected) in [(5, Renewal::Now), (70, Renewal::After(60 * DAY)), (200, Renewal::After(71 * DAY))] {
        let advice = Some(Advice { renew_at: Some(day(advised)), ..Advice::default() });
        assert_eq!(acme(&Certificate { advice, ..issued(day(0), 90 * DAY) }, day(10)), expected);
    }
}

#[test]
fn an_internal_certificate_is_replaced_if_it_or_its_root_is_not_valid_now() {
    let judge = |leaf_day, root_day| {
        let certificate = Certificate { root: held(day(root_day), 500 * DAY), ..issued(day(leaf_day), 90 * DAY) };
        renewal(&Issuer::Internal, &certificate, clock(day(0)))
    };
    assert_eq!(judge(-1, -1), Renewal::After(59 * DAY));
    for (leaf_day, root_day) in [(200, -1), (-200, -200), (-1, 200), (-1, -600)] {
        assert_eq!(judge(leaf_day, root_day), Renewal::Now, "{leaf_day} {root_day}");
    }
}

#[test]
fn a_clock_that_is_behind_the_newest_commit_replaces_no_internal_certificate() {
    let certificate = issued(day(0), 90 * DAY);
    let behind = WallClock { now: day(-200), newest_commit: Some(day(0)) };
    let decision = renewal(&Issuer::Internal, &certificate, behind);
    assert_eq!(decision, Renewal::After(260 * DAY));
    assert!(warning("a", &certificate, &decision, behind).unwrap().contains("in the future"));

    let misdated_commit = WallClock { now: day(61), newest_commit: Some(day(900)) };
    assert_eq!(renewal(&Issuer::Internal, &certificate, misdated_commit), Renewal::Now);
}

#[test]
fn a_plainly_wrong_clock_replaces_nothing_but_changed_files() {
    let certificate = Certificate { outdated: true, ..issued(day(0), 90 * DAY) };
    let files = Issuer::Files { cert: String::new(), key: String::new() };
    for now in [Timestamp::UNIX_EPOCH, "2099-01-01T00:00:00Z".parse().unwrap()] {
        assert_eq!(acme(&certificate, now), Renewal::NotPlanned);
        assert_eq!(renewal(&Issuer::Internal, &certificate, clock(now)), Renewal::NotPlanned);
        assert_eq!(renewal(&files, &certificate, clock(now)), Renewal::Now);
        assert!(!has_expired(&certificate, &Renewal::NotPlanned, clock(now)));
    }
}

#[test]
fn only_the_authoritys_clock_shows_that_its_certificate_is_from_the_future() {
    let mut certificate = issued(day(0), 90 * DAY);
    assert_eq!(acme(&certificate, day(-30)), Renewal::After(90 * DAY));
    certificate.advice = Some(Advice { authority_time: Some(day(-30)), ..Advice::default() });
    assert_eq!(acme(&certificate, day(-30)), Renewal::Now);
}

proptest! {
    /// The node's clock is off by each of `skews` in turn, for an hour each.
    #[test]
    fn no_clock_and_no_advice_uses_up_the_weekly_limit(
        skews in prop::collection::vec(prop_oneof![-100..100i64, -9000..9000i64], 1..5),
        lifetime_hours in prop::sample::select(vec![160, 45 * 24, 90 * 24]),
        tells_time: bool,
        always_urges: bool,
    ) {
        let mut certificate = Certificate::default();
        let mut orders: Vec<usize> = Vec::new();
        for hour in 0..120 * 24 {
            let true_time = day(0) + HOUR * hour as u32;
            let now = true_time + SignedDuration::from_hours(skews[hour % skews.len()]);
            certificate.since_early_order = certificate.since_early_order.map(|age| age + HOUR);
            certificate.advice = Some(Advice {
                authority_time: tells_time.then_some(true_time),
                renew_at: always_urges.then_some(day(-900)),
                is_stale: false,
            });
            if acme(&certificate, now) == Renewal::Now {
                let new = held(true_time, HOUR * lifetime_hours).unwrap();
                certificate.since_early_order = certificate.is_replaced_early_by(&new, now).then_some(Duration::ZERO);
                certificate.held = Some(new);
                orders.push(hour);
            }
            if tells_time {
                prop_assert!(true_time < certificate.held.as_ref().unwrap().not_after, "it has expired");
            }
        }
        prop_assert!(orders.windows(5).all(|five| five[4] - five[0] >= 7 * 24), "{orders:?}");
    }
}
