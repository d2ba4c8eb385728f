use super::*;

const DAY: Duration = Duration::from_secs(86_400);

fn snapshot(node: &str, day: u32) -> Snapshot {
    Snapshot { id: day.to_string(), time: Timestamp::UNIX_EPOCH + DAY * day, node: node.to_owned(), paths: Vec::new() }
}

/// Has a snapshot of the node `n` for each of the days.
fn repository(id: &str, days: &[u32]) -> Repository {
    Repository { id: id.to_owned(), snapshots: days.iter().map(|day| snapshot("n", *day)).collect() }
}

fn is_waiting(ledger: &mut Ledger, repository: &Repository) -> bool {
    matches!(ledger.assess(repository, "here", "n"), Standing::RestoreWaiting(_))
}

/// Returns the days of the snapshots that a `keep_for` of 5 days then deletes.
fn back_up(ledger: &mut Ledger, repository: &mut Repository, day: u32) -> Vec<String> {
    let location = format!("place of {}", repository.id);
    assert!(matches!(ledger.assess(repository, &location, "n"), Standing::MayBackUp));
    ledger.begin_backup(repository, &location, "n");
    repository.snapshots.push(snapshot("n", day));
    assert!(matches!(ledger.assess(repository, &location, "n"), Standing::MayBackUp));
    ledger.expired(repository, &snapshot("n", day), DAY * 5).iter().map(|snapshot| snapshot.id.clone()).collect()
}

#[test]
fn a_restore_takes_over_what_came_before_its_snapshot_and_spares_what_came_after() {
    let mut ledger = Ledger::default();
    let mut found = repository("a", &[1, 2, 3]);
    assert!(is_waiting(&mut ledger, &found));
    ledger.note_restore(&found, "here", "n", &snapshot("n", 2));
    assert_eq!(back_up(&mut ledger, &mut found, 20), ["1", "2"]);
}

#[test]
fn a_reset_spares_what_it_passes_over_and_nothing_later() {
    let mut ledger = Ledger::default();
    let mut found = repository("a", &[1, 2]);
    assert_eq!(ledger.reset(&found, "here", "n"), 2);
    assert!(back_up(&mut ledger, &mut found, 20).is_empty());
    assert_eq!(back_up(&mut ledger, &mut found, 30), ["20"]);
}

#[test]
fn an_old_copy_of_the_state_folder_does_not_own_what_was_made_since() {
    let mut ledger = Ledger::default();
    let mut found = repository("a", &[]);
    back_up(&mut ledger, &mut found, 1);
    let mut copy = ledger.clone();
    back_up(&mut ledger, &mut found, 2);
    assert!(is_waiting(&mut copy, &found));
}

#[test]
fn backups_to_one_repository_give_no_right_to_older_ones_in_another() {
    let mut ledger = Ledger::default();
    back_up(&mut ledger, &mut repository("a", &[]), 20);
    assert!(is_waiting(&mut ledger, &repository("b", &[1, 2])));
}

#[test]
fn a_copy_of_the_repository_is_owned_and_spared_as_the_original_is() {
    let mut ledger = Ledger::default();
    let mut original = repository("a", &[1]);
    ledger.reset(&original, "here", "n");
    back_up(&mut ledger, &mut original, 2);
    assert_eq!(back_up(&mut ledger, &mut repository("b", &[1, 2]), 20), ["2"]);
}

#[test]
fn deleting_the_newest_snapshot_by_hand_changes_nothing() {
    let mut ledger = Ledger::default();
    let mut found = repository("a", &[]);
    back_up(&mut ledger, &mut found, 1);
    back_up(&mut ledger, &mut found, 2);
    assert!(!is_waiting(&mut ledger, &repository("a", &[1])));
}

#[test]
fn an_inheritance_is_used_once() {
    let mut ledger = Ledger { inherited: true, ..Ledger::default() };
    assert_eq!(back_up(&mut ledger, &mut repository("a", &[1]), 20), ["1"]);
    assert!(is_waiting(&mut ledger, &repository("b", &[3])));
}

#[test]
fn another_node_may_be_a_predecessor_until_it_backs_up_again() {
    let mut ledger = Ledger::default();
    let mut found = Repository { id: "a".to_owned(), snapshots: vec![snapshot("other", 1)] };
    assert!(back_up(&mut ledger, &mut found, 20).is_empty());
    assert_eq!(ledger.predecessors(&found, "n").len(), 1);
    found.snapshots.push(snapshot("other", 21));
    assert!(ledger.predecessors(&found, "n").is_empty());
}
