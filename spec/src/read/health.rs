use super::field::{Field, Mapping};
use super::{names, rules};
use crate::{Check, Health, HttpCheck};

pub fn read(field: &Field) -> Option<Health> {
    let default = Health::default();
    if let Some(continuous) = field.as_flag() {
        return Some(Health { continuous, ..default });
    }
    field.mapping(|keys| {
        Some(Health {
            check: check(keys),
            continuous: true,
            start_timeout: keys.read("start_timeout", Field::positive_duration).unwrap_or(default.start_timeout),
            interval: keys.read("interval", Field::positive_duration).unwrap_or(default.interval),
            timeout: keys.read("timeout", Field::positive_duration).unwrap_or(default.timeout),
            failures: keys.read("failures", |field| field.number(1..=1000)).unwrap_or(default.failures),
            probation: keys.read("probation", Field::duration).unwrap_or(default.probation),
        })
    })
}

fn check(keys: &Mapping) -> Option<Check> {
    let chosen = keys.one_of(&["http", "tcp", "run"]);
    let [host, status, headers] = ["host", "status", "headers"].map(|key| keys.get(key));
    if let Some(("http", path)) = &chosen {
        let statuses = status.iter().flat_map(Field::items);
        return Some(Check::Http(HttpCheck {
            host: host.and_then(|host| host.parse(host_header)),
            status: statuses.filter_map(|status| status.number(100..=599)).collect(),
            headers: headers.as_ref().and_then(rules::headers).unwrap_or_default(),
            path: path.parse(request_target)?,
        }));
    }
    for field in host.iter().chain(&status).chain(&headers) {
        field.refuse::<()>("applies to an `http` check only");
    }
    match chosen? {
        ("tcp", field) if field.flag()? => Some(Check::Tcp),
        ("tcp", field) => field.refuse_with("can only be true", "`health: false` turns the probes off"),
        (_, field) => field.command().map(Check::Run),
    }
}

fn request_target(text: &str) -> Result<String, String> {
    if text.starts_with('/') && text.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"<>`#".contains(&byte)) {
        return Ok(text.to_owned());
    }
    Err(format!("expected a path such as /health, percent-encoded where needed, found `{text}`"))
}

fn host_header(text: &str) -> Result<String, String> {
    match text.rsplit_once(':') {
        Some((host, port)) if port.parse::<u16>().is_ok() => names::host(host).map(|_| text.to_ascii_lowercase()),
        _ => names::host(text),
    }
}
