//! The node's gateway, which follows the tables that it is sent only when it is told to.

use std::collections::BTreeSet;

use super::Node;
use crate::model::{Backend, ProcessId, Site, Table, Tag, Upstream};
use crate::plan::{Load, Traffic};

pub fn upstreams(table: &Table) -> impl Iterator<Item = &Upstream> {
    let upstreams = table.sites.iter().filter_map(|site| match &site.backend {
        Backend::Instances(upstreams) => Some(upstreams),
        _ => None,
    });
    upstreams.flatten()
}

fn routed(table: &Table) -> BTreeSet<ProcessId> {
    upstreams(table).map(|upstream| upstream.id).collect()
}

pub fn served(table: &Table) -> BTreeSet<(String, String)> {
    let files = table.sites.iter().filter_map(|site| match &site.backend {
        Backend::Files(files) => Some((site.app.clone(), files.release.clone())),
        _ => None,
    });
    files.collect()
}

impl Node {
    pub fn is_routed(&self, tag: &Tag) -> bool {
        routed(&self.routing).contains(&tag.id)
    }

    pub(super) fn describe(&self, table: &Table) -> Vec<String> {
        let known = |site: &&Site| self.published.as_ref().is_some_and(|earlier| earlier.sites.contains(site));
        let describe = |site: &Site| match &site.backend {
            Backend::Agent => "the agent".to_owned(),
            Backend::Instances(upstreams) if upstreams.is_empty() => "held".to_owned(),
            Backend::Instances(upstreams) => {
                format!("{:?}", upstreams.iter().map(|upstream| upstream.port).collect::<Vec<_>>())
            }
            Backend::Files(files) => format!("files of {:.8}", files.release),
            Backend::Unavailable => "unavailable".to_owned(),
        };
        let changed = table.sites.iter().filter(|site| !known(site));
        changed
            .map(|site| format!("route {}{} -> {}", site.host, site.path, describe(site)))
            .chain([String::new()])
            .collect()
    }

    pub(super) fn observe_gateway(&mut self) {
        let routed = routed(&self.routing);
        let draining =
            self.in_flight.iter().filter(|(id, _)| !routed.contains(id)).map(|(id, load)| (*id, *load)).collect();
        let confirmed = self.published.as_ref() == Some(&self.routing);
        self.observed.traffic = confirmed.then(|| Traffic {
            routed,
            ports: upstreams(&self.routing).map(|upstream| upstream.port).collect(),
            draining,
            served: served(&self.routing),
            idle: self.idle.clone(),
            awaited: self.awaited.clone(),
        });
    }

    /// The agent sends a table. It is judged now, as the records may have moved on when the gateway takes it over.
    pub(super) fn publish(&mut self, table: Table) {
        for id in routed(&table) {
            let mut instances = self.records.values().flat_map(|record| &record.instances);
            let stray = instances.any(|instance| instance.tag.id == id && instance.stray);
            assert!(self.passed_a_probe.contains(&id) || stray, "an unproven instance gets traffic");
        }
        self.published = Some(table);
    }

    /// The gateway takes over the table that was last sent.
    pub fn confirm_table(&mut self) {
        let Some(table) = self.published.clone() else { return };
        self.unrouted_at.extend(routed(&self.routing).difference(&routed(&table)).map(|id| (*id, self.now)));
        self.routing = table;
    }

    pub fn begin_requests(&mut self, load: Load) {
        let alive: Vec<_> = self.alive().map(|process| process.tag.id).collect();
        self.in_flight.extend(routed(&self.routing).into_iter().filter(|id| alive.contains(id)).map(|id| (id, load)));
    }

    pub fn finish_requests(&mut self) {
        self.in_flight.clear();
    }
}
