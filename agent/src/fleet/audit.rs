//! What can be told of a whole fleet from its specs, before any node has them.

use std::collections::{BTreeMap, BTreeSet};

use reconciler_spec::{Node, Place, Problem, Revision, Secret};

use crate::report::Error;
use crate::secrets::Readers;

/// By where each secret is, the declared nodes that need it.
pub fn needs(revision: &Revision) -> BTreeMap<&Place, (&Secret, Vec<&Node>)> {
    let mut needs: BTreeMap<_, (_, Vec<_>)> = BTreeMap::new();
    for node in revision.nodes.values() {
        revision
            .secrets_of(&node.name)
            .into_iter()
            .for_each(|(secret, place)| needs.entry(place).or_insert((secret, Vec::new())).1.push(node));
    }
    needs
}

/// Errors, and warnings.
pub fn check(revision: &Revision) -> (Vec<Error>, BTreeSet<String>) {
    let (mut errors, mut warnings) = (Vec::new(), BTreeSet::new());
    for (place, (secret, nodes)) in needs(revision) {
        let (readers, keys) =
            (Readers::of(secret), nodes.iter().filter_map(|node| node.recipient.as_ref()).collect::<BTreeSet<_>>());
        let left_out =
            nodes.iter().filter(|node| node.recipient.as_ref().is_some_and(|key| readers.include(key) == Some(false)));
        let cause = match left_out.map(|node| &*node.name).collect::<Vec<_>>().join(", ") {
            names if !names.is_empty() => Some(format!("is not encrypted to {names}, where it is needed")),
            _ => (readers.count < keys.len())
                .then(|| format!("is encrypted to fewer keys than the {} of the nodes that need it", keys.len())),
        };
        if let Some(cause) = cause {
            let message = format!("this secret {cause}; run `reconciler secret rekey` with a key that can read it");
            let (file, line, column) = (Some(place.file.clone()), Some(place.line), Some(place.column));
            errors.push(Error {
                file,
                line,
                column,
                rendered: format!("{message}\n  --> {place}"),
                message,
                reason: None,
            });
        } else if keys.first().is_some_and(|key| readers.include(key).is_none()) {
            warnings.insert(format!("{place}: another program made this secret, so who can read it is not known until `reconciler secret rekey`"));
        }
        let keyless = nodes.iter().filter(|node| node.recipient.is_none() && revision.nodes.len() > 1);
        warnings.extend(keyless.map(|node| format!("the node {} needs secrets, and has no `recipient`", node.name)));
    }
    if !revision.nodes.is_empty() {
        warnings.extend(
            revision
                .undeclared_nodes()
                .iter()
                .map(|name| format!("a spec names the node {name}, which has no Node document")),
        );
    }
    // A node that is in no wave has them all before it.
    for (app, rollout) in
        revision.nodes.keys().map(String::as_str).chain([""]).flat_map(|node| revision.on(node).rollouts)
    {
        let empty = rollout.earlier.iter().position(Vec::is_empty);
        warnings.extend(empty.map(|index| format!("{app}: wave {} has no node, so it never passes", index + 1)));
    }
    warnings.extend(revision.warnings().iter().map(|(_, problem)| one_line(problem)));
    (errors, warnings)
}

/// Returns the warnings about the specs that one node has. `revision` is that node's share.
pub fn spec_warnings(revision: &Revision) -> Vec<String> {
    let is_here = |name: &String| revision.apps.contains_key(name) || revision.jobs.contains_key(name);
    revision.warnings().iter().filter(|(name, _)| is_here(name)).map(|(_, problem)| one_line(problem)).collect()
}

fn one_line(problem: &Problem) -> String {
    format!("{}: {}", problem.place, Error::from(problem).message)
}

/// For a node whose name is probably a mistake.
pub fn stranger_warning(revision: &Revision, name: &str) -> Option<String> {
    let known: Vec<_> = revision.nodes.keys().chain(revision.undeclared_nodes()).map(String::as_str).collect();
    (!known.is_empty() && !known.contains(&name)).then(|| {
        format!(
            "no spec mentions the node {name}, so it gets only what is for every node; they name {}",
            known[..known.len().min(8)].join(", ")
        )
    })
}
