//! The loop's part for certificates, the edge and the tunnel: observing them, and carrying out their plan.

use super::Agent;
use crate::model::Role;
use crate::plan::FrontPlan;

impl Agent {
    pub(super) fn observe_front(&mut self) {
        for event in self.certificates.take_events().into_iter().chain(self.edge.take_events()) {
            self.memory.report(None, event);
        }
        self.tunnels.follow(&self.observed.processes);
        let front = &mut self.observed.front;
        (front.closed, front.edge, front.connected) =
            (self.gateways.closed.clone(), self.edge.state(), self.tunnels.connected());
        for process in self.observed.processes.values().filter(|process| process.is_running()) {
            let edge_works = process.tag.role == Role::Edge && front.edge.serving && front.edge.judged.is_some();
            if edge_works || front.connected.get(&process.tag.id) == Some(&true) {
                front.deaths.remove(&process.tag.fingerprint);
            }
        }
    }

    /// Its actions and events are taken out, to go with the others.
    pub(super) fn follow_front(&mut self, mut plan: FrontPlan) {
        for (fingerprint, message) in plan.deaths.drain(..) {
            let (count, last) = self.observed.front.deaths.entry(fingerprint).or_default();
            (*count, *last) = (*count + 1, message);
        }
        if let Some(wish) = plan.wish.take() {
            self.gateways.open_doors(&wish.doors);
            self.certificates.follow(&plan.certificates);
            for host in plan.inquiries.drain(..) {
                self.certificates.inquire(&host, &plan.certificates[&host].0);
            }
            let fingerprint = wish.edge.as_ref().map(|edge| edge.fingerprint());
            let mut servers = self
                .observed
                .processes
                .values()
                .filter(|process| process.tag.role == Role::Edge && process.is_running());
            self.edge.follow(
                wish.edge,
                servers
                    .find(|process| Some(&process.tag.fingerprint) == fingerprint.as_ref())
                    .map(|process| process.tag.id),
            );
        }
        self.front = plan;
    }

    /// Returns whether one of the app's certificates is now tried again early.
    pub(super) fn hurry_certificates(&self, app: &str) -> bool {
        let Some((desired, wanted)) =
            self.revisions.desired().and_then(|desired| Some((desired, desired.apps.get(app)?)))
        else {
            return false;
        };
        let hosts = wanted.spec.routes.iter().map(|route| route.full_host(&desired.node.domain));
        hosts
            .filter(|host| {
                self.front.certificates.get(host).is_some_and(|(issuer, _)| self.certificates.hurry(host, issuer))
            })
            .count()
            > 0
    }
}
