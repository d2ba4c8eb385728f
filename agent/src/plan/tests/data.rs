//! When data is moved, and what runs meanwhile. The node itself checks that nothing runs during a move.

use std::time::Duration;

use super::node::Node;
use crate::model::{Backend, DataRequest, Reason, Role, State};
use crate::plan::{Exit, Request};

const PLAIN: &str = "{name: a, run: serve, route: a, workers: {queue: work}}";
const SHARING: &str = "{name: a, run: serve, route: a, workers: {queue: work}, shared: {dirs: data}}";
const MINUTE: Duration = Duration::from_secs(60);

fn running(spec: &str) -> Node {
    let mut node = Node::default();
    node.push(&[(spec, "v1")]);
    node.run_for(MINUTE);
    node
}

/// Plans until the task that moves the data has been started, and returns its id.
fn until_moving(node: &mut Node) -> crate::model::ProcessId {
    for _ in 0..20 {
        if let Some(task) = node.alive().find(|process| process.tag.role == Role::MoveData) {
            return task.tag.id;
        }
        node.confirm_table();
        node.observed.processes.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| node.advance(id));
        node.pass(usize::MAX);
    }
    panic!("the data is never moved");
}

fn count(story: &[String], part: &str) -> usize {
    story.iter().filter(|line| line.contains(part)).count()
}

#[test]
fn requests_are_held_while_data_moves_and_only_the_first_deploy_pauses() {
    let mut node = running(PLAIN);
    node.push(&[(SHARING, "v2")]);
    until_moving(&mut node);
    assert_eq!(node.routing.sites[0].backend, Backend::Instances(Vec::new()));
    assert_eq!(node.conditions["a"].reason, Some(Reason::MovingData));
    node.run_for(MINUTE);
    assert_eq!(node.source_of(&node.instances("a")[0]), "v2");

    node.push(&[(SHARING, "v3")]);
    let story = node.run_for(MINUTE);
    assert_eq!((count(&story, "its data"), count(&story, "shared folder")), (0, 0), "{story:#?}");
}

#[test]
fn no_release_is_made_again_while_data_moves() {
    let mut node = running(PLAIN);
    node.push(&[(SHARING, "v2")]);
    until_moving(&mut node);
    node.observed.releases.clear();
    node.pass(usize::MAX);
    assert!(!node.alive().any(|process| process.tag.role.prepares_release()));
    node.run_for(MINUTE);
    assert_eq!(node.source_of(&node.instances("a")[0]), "v2");
}

#[test]
fn a_rollback_across_shared_links_the_old_release_without_a_pause() {
    let mut node = running(PLAIN);
    for (spec, source) in [(PLAIN, "v2"), (SHARING, "v3")] {
        node.push(&[(spec, source)]);
        node.run_for(MINUTE);
    }
    node.ask("a", Request::Rollback(2)).unwrap();
    let story = node.run_for(MINUTE);
    assert_eq!((count(&story, "link its data"), count(&story, "move data")), (1, 0), "{story:#?}");
    assert_eq!(node.extra_links[&node.records["a"].active_target().unwrap().release].whole, ["data"]);
}

#[test]
fn an_interrupted_move_is_finished_before_anything_starts_even_if_its_deploy_is_off() {
    let mut node = running(PLAIN);
    node.push(&[(SHARING, "v2")]);
    until_moving(&mut node);
    node.reboot();
    node.push(&[(PLAIN, "v1")]);
    let story = node.run_for(MINUTE);
    assert_eq!(count(&story, "finish moving its data"), 1, "{story:#?}");
    assert_eq!((node.conditions["a"].state, node.instances("a").len()), (State::Running, 2));
}

#[test]
fn a_move_that_fails_fails_its_deploy_and_the_old_release_runs_again() {
    let mut node = running(PLAIN);
    node.push(&[(SHARING, "v2")]);
    let task = until_moving(&mut node);
    node.observed.unfinished_moves.clear();
    node.end(task, Exit::Failed(Reason::DataMoveFailed, "no room".into()));
    let story = node.run_for(10 * MINUTE);
    assert_eq!(count(&story, "move data"), 0, "{story:#?}");
    assert_eq!(node.conditions["a"].reason, Some(Reason::DataMoveFailed));
    assert_eq!(node.source_of(&node.instances("a")[0]), "v1");
}

#[test]
fn a_request_pauses_the_app_once() {
    let mut node = running(SHARING);
    let request = DataRequest::Move { from: "old".parse().unwrap(), to: String::new() };
    node.records.get_mut("a").unwrap().data_request = Some(request);
    let story = node.run_for(MINUTE);
    assert_eq!(count(&story, "change its data"), 1, "{story:#?}");
    assert_eq!((node.conditions["a"].state, &node.records["a"].data_request), (State::Running, &None));
}
