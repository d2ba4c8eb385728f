//! The series that are read off the node at each scrape.

use std::collections::BTreeMap;

use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};

use super::Usage;
use crate::model::{LATENCIES, Reason, Requests, State};
use crate::paths::Paths;
use crate::platform::{self, Stat};
use crate::report::{AppStatus, Status};

pub struct Scrape<'a> {
    pub status: &'a Status,
    pub usage: &'a Usage,
    pub paths: &'a Paths,
}

type Labels<'a> = &'a [(&'a str, &'a str)];

#[derive(Default)]
struct Families(BTreeMap<&'static str, MetricFamily>);

impl Scrape<'_> {
    pub(super) fn families(&self) -> impl Iterator<Item = MetricFamily> {
        let mut out = Families::default();
        self.node(&mut out);
        self.front(&mut out);
        self.jobs(&mut out);
        self.status.apps.iter().for_each(|app| self.app(app, &mut out));
        out.0.into_values()
    }

    fn node(&self, out: &mut Families) {
        let status = self.status;
        out.gauge("converged", "1 when the node is as git asks.", &[], status.converged);
        out.gauge(
            "errors",
            "Problems with the revision, the fetches or the state file.",
            &[],
            status.errors.len() as f64,
        );
        out.gauge(
            "node_info",
            "The node's name and the agent's version.",
            &[("node", &status.node), ("version", &status.agent.version)],
            true,
        );
        let refused = status.revision.fetched.is_some() && status.revision.fetched != status.revision.applied;
        out.gauge("revision_refused", "1 while the newest commit of the specs is not applied.", &[], refused);
        for reason in [Reason::SignatureRefused, Reason::OlderCommitRefused] {
            let reasons = status
                .errors
                .iter()
                .map(|error| error.reason)
                .chain(status.apps.iter().map(|app| app.reason))
                .chain(status.jobs.iter().map(|job| job.reason));
            let count = reasons.filter(|found| *found == Some(reason)).count();
            out.gauge(
                "untrusted_commits",
                "Of the specs and of sources, that are being refused.",
                &[("reason", &reason.to_string())],
                count as f64,
            );
        }
        out.gauge(
            "warnings",
            "Entries in the warnings of the status, such as a report that cannot be pushed.",
            &[],
            status.warnings.len() as f64,
        );
        if let Some(bytes) = platform::available_memory() {
            out.gauge("node_memory_available_bytes", "Memory that programs can still get.", &[], bytes as f64);
        }
        if let Some(bytes) = crate::files::free_space(self.paths.root()) {
            out.gauge("node_disk_free_bytes", "Room left in the state folder.", &[], bytes as f64);
        }
        if let Some((agent, front)) = Stat::of(std::process::id()).zip(self.usage.apps.get("")) {
            for (process, cpu_seconds, memory) in [
                ("agent", agent.own_cpu_seconds(), agent.resident_bytes()),
                ("gateway", front.cpu_seconds, front.memory),
            ] {
                out.counter(
                    "own_cpu_seconds_total",
                    "Of the agent, and of the gateway with edge and tunnel.",
                    &[("process", process)],
                    cpu_seconds,
                );
                out.gauge("own_memory_bytes", "Resident memory of the same.", &[("process", process)], memory as f64);
            }
        }
        if let Some(battery) = status.battery {
            out.gauge("battery_ratio", "The battery's charge, from 0 to 1.", &[], battery.percent / 100.0);
            out.gauge("battery_plugged", "1 while it is plugged in.", &[], battery.plugged);
            battery.celsius.inspect(|celsius| {
                out.gauge("battery_temperature_celsius", "The battery's temperature.", &[], *celsius)
            });
        }
    }

    fn front(&self, out: &mut Families) {
        let status = self.status;
        out.gauge("gateway_up", "1 when the gateway is serving.", &[], status.gateway.pid.is_some());
        if let Some(edge) = &status.edge {
            out.gauge("edge_up", "1 when the edge serves the config that it was given.", &[], edge.ready);
        }
        if let Some(tunnel) = &status.tunnel {
            out.gauge("tunnel_up", "1 when the tunnel is connected.", &[], tunnel.ready);
        }
        for certificate in &status.certificates {
            let host = [("host", &*certificate.host)];
            out.time(
                "certificate_expiry_timestamp_seconds",
                "When the host's certificate expires.",
                &host,
                certificate.expires,
            );
            out.gauge(
                "certificate_error",
                "1 while the last try to get the host's certificate has failed.",
                &host,
                certificate.error.is_some(),
            );
        }
    }

    fn jobs(&self, out: &mut Families) {
        let backups = self.status.backups.iter().map(|backup| (crate::model::backup_key(&backup.name), backup));
        for (name, job) in self.status.jobs.iter().map(|job| (job.name.clone(), job)).chain(backups) {
            let name = [("name", &*name)];
            out.gauge("job_running", "1 while a run is under way.", &name, job.state == "running");
            let has_failed = job.state == "failed"
                || job.state != "idle" && job.last.as_ref().is_some_and(|last| last.error.is_some());
            out.gauge("job_failing", "1 when the last run has failed.", &name, has_failed);
            out.time("job_last_success_timestamp_seconds", "When a run last succeeded.", &name, job.last_success);
            out.time("job_next_run_timestamp_seconds", "When its schedule is next due.", &name, job.next);
            if let Some((began, ended)) = job.last.as_ref().and_then(|last| last.began.zip(last.ended)) {
                out.gauge(
                    "job_last_duration_seconds",
                    "Of the last run, with all its tries.",
                    &name,
                    ended.duration_since(began).as_secs_f64(),
                );
            }
        }
        for backup in &self.status.backups {
            let age = jiff::Timestamp::now().duration_since(backup.last_success.unwrap_or(backup.known_since));
            out.gauge(
                "backup_age_seconds",
                "Since the last good backup, or with none, since one was first asked for.",
                &[("app", &backup.name)],
                age.as_secs_f64(),
            );
        }
    }

    fn app(&self, app: &AppStatus, out: &mut Families) {
        let name = ("app", &*app.name);
        for state in State::ALL {
            out.gauge(
                "app_state",
                "1 for the state that the app is in.",
                &[name, ("state", &state.to_string())],
                app.state == state,
            );
        }
        if let Some(reason) = app.reason {
            out.gauge(
                "app_reason",
                "1 for the reason that the app gives for its state.",
                &[name, ("reason", &reason.to_string())],
                true,
            );
        }
        let healthy = app.instances.iter().filter(|instance| instance.healthy).count();
        out.gauge(
            "app_healthy_instances",
            "Instances and workers that pass their health check.",
            &[name],
            healthy as f64,
        );
        let Some(used) = self.usage.apps.get(&app.name) else { return };
        out.counter("app_cpu_seconds_total", "Of all the app's processes, builds included.", &[name], used.cpu_seconds);
        out.gauge(
            "app_memory_bytes",
            "Memory of all the app's processes. Pages that an instance's processes share count once.",
            &[name],
            used.memory as f64,
        );
        if !app.urls.is_empty() {
            for (class, count) in ["1xx", "2xx", "3xx", "4xx", "5xx"].into_iter().zip(used.requests.by_class) {
                out.counter(
                    "requests_total",
                    "Answers of the gateway, by the class of their status.",
                    &[name, ("code", class)],
                    count as f64,
                );
            }
            out.add(
                "request_duration_seconds",
                "From a request's head to that of its answer.",
                MetricType::HISTOGRAM,
                &[name],
            )
            .set_histogram(latencies(&used.requests));
        }
    }
}

fn latencies(requests: &Requests) -> Histogram {
    let (mut histogram, mut so_far) = (Histogram::default(), 0);
    let buckets = LATENCIES.into_iter().zip(requests.by_latency).map(|(millis, count)| {
        let mut bucket = Bucket::default();
        so_far += count;
        bucket.set_upper_bound(millis as f64 / 1e3);
        bucket.set_cumulative_count(so_far);
        bucket
    });
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(requests.total());
    histogram.set_sample_sum(requests.micros as f64 / 1e6);
    histogram
}

impl Families {
    fn gauge(&mut self, name: &'static str, help: &str, labels: Labels, value: impl Into<f64>) {
        let mut gauge = Gauge::default();
        gauge.set_value(value.into());
        self.add(name, help, MetricType::GAUGE, labels).set_gauge(gauge);
    }

    fn time(&mut self, name: &'static str, help: &str, labels: Labels, time: Option<jiff::Timestamp>) {
        time.inspect(|time| self.gauge(name, help, labels, time.as_second() as f64));
    }

    fn counter(&mut self, name: &'static str, help: &str, labels: Labels, value: f64) {
        let mut counter = Counter::default();
        counter.set_value(value);
        self.add(name, help, MetricType::COUNTER, labels).set_counter(counter);
    }

    fn add(&mut self, name: &'static str, help: &str, kind: MetricType, labels: Labels) -> &mut Metric {
        let family = self.0.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("reconciler_{name}"));
            family.set_help(help.to_owned());
            family.set_field_type(kind);
            family
        });
        let pair = |(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name((*name).to_owned());
            pair.set_value((*value).to_owned());
            pair
        };
        family.mut_metric().push_mut(Metric::from_label(labels.iter().map(pair).collect()))
    }
}
