//! Finds guards that a commit removes by accident, as by commenting out the last user under `basic_auth:`.
//!
//! YAML reads a key with no value as null, and a null key counts as absent. For these keys that opens something up.

use crate::{Place, Problem};

/// One place where a document has such a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GuardKey {
    /// The name of the app or job.
    pub document: String,
    pub key: &'static str,
    /// The host and path of its route, where they are written beside it.
    pub route: Option<String>,
}

#[derive(Debug, Default)]
pub struct GuardKeys {
    pub filled: Vec<GuardKey>,
    /// Those with no value at all.
    pub empty: Vec<(GuardKey, Place)>,
    /// By document, the ranges whose address has host bits.
    pub wide_ranges: Vec<(String, Problem)>,
}

impl GuardKeys {
    /// Returns a problem for each key that is empty here, and has entries in the revision in force.
    pub fn emptied_since(&self, in_force: &Self) -> Vec<Problem> {
        let was_empty = |guard: &GuardKey| in_force.empty.iter().any(|(earlier, _)| earlier == guard);
        let emptied = self.empty.iter().filter(|(guard, _)| !was_empty(guard) && self.had_entries(guard, in_force));
        let problem = |(guard, place): &(GuardKey, Place)| {
            let message = format!("`{}` had entries and is now empty, so {}", guard.key, guard.consequence());
            Problem::new(place.clone(), message).with_help(guard.remedy())
        };
        emptied.map(problem).collect()
    }

    /// Returns each warning with the name of its document.
    pub fn warnings(&self) -> Vec<(String, Problem)> {
        let of_empty_key = |(guard, place): &(GuardKey, Place)| {
            let message = format!("`{}` is empty, so {}", guard.key, guard.consequence());
            (guard.document.clone(), Problem::new(place.clone(), message).with_help(guard.remedy()))
        };
        self.empty.iter().map(of_empty_key).chain(self.wide_ranges.iter().cloned()).collect()
    }

    /// The same commit may also rename the app, or move the route.
    fn had_entries(&self, guard: &GuardKey, in_force: &Self) -> bool {
        in_force.filled.iter().filter(|earlier| earlier.key == guard.key).any(|earlier| {
            let is_same_route = guard.route.is_some() && earlier.route == guard.route;
            let may_be_same_route = guard.route.is_none() || !self.filled.contains(earlier);
            is_same_route || earlier.document == guard.document && may_be_same_route
        })
    }
}

impl GuardKey {
    fn consequence(&self) -> &'static str {
        match self.key {
            "nodes" => "this is for every node",
            "rate_limit" => "the route has no limit",
            _ => "it keeps nobody out",
        }
    }

    fn remedy(&self) -> String {
        format!("give it an entry; if that is meant, delete the key or write `{}: null`", self.key)
    }
}
