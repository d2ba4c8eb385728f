//! Which releases give way when the disk is short of room.

use std::time::Duration;

use super::node::Node;
use crate::plan::{Request, Shortage};

const WEB: &str = "{name: a, run: serve, route: a, keep: 4}";
const PAST_PROBATION: Duration = Duration::from_secs(600);

fn deploy(node: &mut Node, source: &str) {
    node.push(&[(WEB, source)]);
    node.run_for(PAST_PROBATION);
}

fn after_four_deploys() -> Node {
    let mut node = Node::default();
    for source in ["v1", "v2", "v3", "v4"] {
        deploy(&mut node, source);
    }
    node
}

#[test]
fn releases_give_way_oldest_first_and_deployments_last() {
    let mut node = after_four_deploys();
    let levels =
        [(Shortage::None, 4, 4), (Shortage::Low, 2, 4), (Shortage::Persistent, 1, 4), (Shortage::GitCaches, 1, 1)];
    for (shortage, releases, deployments) in levels {
        node.observed.shortage = shortage;
        node.settle();
        assert_eq!(node.observed.releases["a"].len(), releases, "{shortage:?}");
        assert_eq!(node.records["a"].history.len(), deployments, "{shortage:?}");
        assert_eq!(node.source_of(&node.instances("a")[0]), "v4");
    }
}

#[test]
fn a_rollback_makes_a_release_that_gave_way_again() {
    let mut node = after_four_deploys();
    node.observed.shortage = Shortage::Persistent;
    node.settle();
    node.ask("a", Request::Rollback(3)).unwrap();
    node.run_for(PAST_PROBATION);
    assert_eq!(node.source_of(&node.instances("a")[0]), "v1");
}

#[test]
fn the_fallback_of_a_probation_never_gives_way() {
    let mut node = after_four_deploys();
    node.observed.shortage = Shortage::GitCaches;
    node.push(&[(WEB, "v5")]);
    node.settle();
    assert_eq!(node.observed.releases["a"].len(), 2);
}

#[test]
fn unclaimed_releases_stay_until_newer_ones_have_taken_their_place() {
    let mut node = after_four_deploys();
    let record = node.records.get_mut("a").unwrap();
    record.unclaimed_releases = node.observed.releases["a"].keys().cloned().collect();
    record.history.drain(..3);
    for (source, releases) in [("v5", 5), ("v6", 6), ("v7", 4)] {
        deploy(&mut node, source);
        assert_eq!(node.observed.releases["a"].len(), releases, "{source}");
    }
}
