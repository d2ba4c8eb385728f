//! Looks at the keys that keep people out, or keep an app to some nodes, for what is valid and probably a mistake.
//!
//! It reads the document as it is written, since a key with no value is gone once an override has been merged.

use super::field::Field;
use crate::guard_keys::{GuardKey, GuardKeys};
use crate::{Network, Problem};

const ROUTE_GUARDS: [&str; 3] = ["basic_auth", "allow", "rate_limit"];

pub fn survey(document: &Field, found: &mut GuardKeys) {
    let name = text_at(document, "name");
    note(document, "nodes", &name, None, found);
    let overrides = document.entry("overrides").map(|field| field.items()).unwrap_or_default();
    for layer in std::iter::once(document).chain(&overrides) {
        for route in layer.entry("route").iter().flat_map(Field::items) {
            survey_route(&route, &name, found);
        }
    }
}

fn survey_route(route: &Field, name: &str, found: &mut GuardKeys) {
    let host = text_at(route, "host") + &text_at(route, "listen");
    // An override may leave out the host of the route that it changes.
    let address = (!host.is_empty()).then(|| host.to_ascii_lowercase() + text_at(route, "path").trim_end_matches('/'));
    for key in ROUTE_GUARDS {
        note(route, key, name, address.clone(), found);
    }
    let exceptions = route.entry("rate_limit").and_then(|limit| limit.entry("except"));
    for item in route.entry("allow").iter().chain(&exceptions).flat_map(Field::items) {
        let Some(text) = item.value.text() else { continue };
        if let Some(range) = Network::with_host_bits(text) {
            let problem = Problem::new(item.place(), format!("`{text}` stands for all of {range}"));
            let problem = problem.with_help("write the range so, or leave out the `/` part for one address");
            found.wide_ranges.push((name.to_owned(), problem));
        }
    }
}

/// An explicit `null` is neither empty nor filled: it says that there is no guard.
fn note(parent: &Field, key: &'static str, document: &str, route: Option<String>, found: &mut GuardKeys) {
    let (Some(field), Some(place)) = (parent.entry(key), parent.place_of_key(key)) else { return };
    let guard = GuardKey { document: document.to_owned(), key, route };
    if field.value.plain() == Some("") {
        found.empty.push((guard, place));
    } else if !field.value.is_null() {
        found.filled.push(guard);
    }
}

fn text_at(field: &Field, key: &str) -> String {
    field.entry(key).and_then(|field| field.value.text()).unwrap_or_default().to_owned()
}
