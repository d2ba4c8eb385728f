//! The keys of a route that the gateway applies.

use std::collections::BTreeMap;

use super::field::{Field, Mapping};
use super::names;
use crate::{Network, RateKey, RateLimit, Redirect, Rules, parse_duration, parse_size};

/// These frame a message, and a wrong one would let it be read as two.
const FRAMING: [&str; 7] =
    ["content-length", "transfer-encoding", "connection", "keep-alive", "upgrade", "te", "trailer"];

pub fn read(keys: &Mapping) -> Rules {
    let default = Rules::default();
    Rules {
        strip_path: keys.read("strip_path", Field::flag),
        access_log: keys.read("access_log", Field::flag).unwrap_or(default.access_log),
        compress: keys.read("compress", Field::flag).unwrap_or(default.compress),
        headers: keys.read("headers", headers).unwrap_or_default(),
        request_headers: keys.read("request_headers", headers).unwrap_or_default(),
        redirect: keys.read("redirect", redirect),
        basic_auth: keys
            .read("basic_auth", |field| not_empty(field, field.table(login, |hash| bcrypt(&hash))?))
            .unwrap_or_default(),
        allow: keys.read("allow", |field| not_empty(field, networks(field))).unwrap_or_default(),
        max_body: keys.read("max_body", |field| field.parse(parse_size)).unwrap_or(default.max_body),
        rate_limit: keys.read("rate_limit", rate_limit),
        errors: keys.read("errors", errors).unwrap_or_default(),
    }
}

/// An empty guard must not be taken for none.
fn not_empty<T>(field: &Field, value: T) -> Option<T> {
    if field.is_empty() {
        field.refuse("this is empty; name someone, or remove the key to let everyone in")
    } else {
        Some(value)
    }
}

fn token(text: &str) -> Result<(), String> {
    let valid =
        !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte));
    if valid { Ok(()) } else { Err(format!("`{}` is not a name: use letters, digits and `-`", text.escape_debug())) }
}

pub fn headers(field: &Field) -> Option<BTreeMap<String, String>> {
    let name = |name: &str| match FRAMING.iter().find(|framing| framing.eq_ignore_ascii_case(name)) {
        Some(_) => Err(format!("`{name}` is set by the gateway")),
        None => token(name),
    };
    let value = |text: &str| match text.trim() {
        text if text.contains(char::is_control) => {
            Err("a header's value must be one line; YAML's `>-` folds several".to_owned())
        }
        text => Ok(text.to_owned()),
    };
    Some(
        field
            .table(name, |field| field.parse(value))?
            .into_iter()
            .map(|(name, value)| (name.to_ascii_lowercase(), value))
            .collect(),
    )
}

fn redirect(field: &Field) -> Option<Redirect> {
    let target = |field: &Field| {
        field.parse(|text| match text.contains(['?', '#']) {
            true => Err("leave out `?` and `#`, as the request's own path and query are added".to_owned()),
            false => Ok(names::web_url(text)?.trim_end_matches('/').to_owned()),
        })
    };
    if !field.is_mapping() {
        return Some(Redirect { to: target(field)?, status: 308 });
    }
    field.mapping(|keys| {
        let status = keys.read("status", |field| {
            field.choice(&[("301", 301), ("302", 302), ("303", 303), ("307", 307), ("308", 308)])
        });
        Some(Redirect { to: target(&keys.require("to")?)?, status: status.unwrap_or(308) })
    })
}

fn login(name: &str) -> Result<(), String> {
    if name.is_empty() || name.contains(|c: char| c == ':' || c.is_control()) {
        Err("a user's name cannot be empty or hold `:`".to_owned())
    } else {
        Ok(())
    }
}

fn bcrypt(field: &Field) -> Option<String> {
    let text = field.text()?;
    let valid = match text.split('$').collect::<Vec<_>>()[..] {
        ["", "2a" | "2b" | "2y", cost, digest] => {
            let cost_is_bearable = cost.len() == 2 && cost.parse().is_ok_and(|cost: u8| (4..=17).contains(&cost));
            cost_is_bearable
                && digest.len() == 53
                && digest.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"./".contains(&byte))
        }
        _ => false,
    };
    valid.then(|| text.to_owned()).or_else(|| {
        field.refuse_unquoted("expected a bcrypt hash with a cost of up to 17", "`reconciler secret hash` makes one")
    })
}

fn networks(field: &Field) -> Vec<Network> {
    field.items().iter().filter_map(|item| item.parse(Network::parse)).collect()
}

fn rate_limit(field: &Field) -> Option<RateLimit> {
    let plain = |field: &Field| {
        let (count, period) = field.parse(rate)?;
        Some(RateLimit {
            interval: period / count,
            burst: count,
            key: RateKey::Ip(32),
            methods: Vec::new(),
            except: Vec::new(),
        })
    };
    if !field.is_mapping() {
        return plain(field);
    }
    field.mapping(|keys| {
        let limit = keys.require("rate").as_ref().and_then(plain);
        let (burst, key) =
            (keys.read("burst", |field| field.number(1..=1_000_000)), keys.read("key", |field| field.parse(rate_key)));
        let method = |item: Field| item.parse(|text| token(text).map(|()| text.to_ascii_uppercase()));
        let methods = keys.get("methods").iter().flat_map(Field::items).filter_map(method).collect();
        let (except, limit) = (keys.get("except").as_ref().map(networks).unwrap_or_default(), limit?);
        if limit.interval.saturating_mul(burst.unwrap_or(1)) > LONGEST_REFILL {
            return field.refuse("this burst would take years to earn back");
        }
        Some(RateLimit {
            burst: burst.unwrap_or(limit.burst),
            key: key.unwrap_or(limit.key),
            methods,
            except,
            interval: limit.interval,
        })
    })
}

/// Keeps a limiter's nanoseconds far from overflow.
const LONGEST_REFILL: std::time::Duration = std::time::Duration::from_secs(3650 * 24 * 60 * 60);

/// `10/s`, or `100/15m`.
fn rate(text: &str) -> Result<(u32, std::time::Duration), String> {
    let parse = || {
        let (count, period) = text.split_once('/').map(|(count, period)| (count.trim(), period.trim()))?;
        let period = parse_duration(&if period.starts_with(char::is_alphabetic) {
            format!("1{period}")
        } else {
            period.to_owned()
        });
        count
            .parse()
            .ok()
            .filter(|count| (1..=1_000_000).contains(count))
            .zip(period.ok().filter(|period| !period.is_zero()))
    };
    parse().ok_or_else(|| format!("expected a rate such as 10/s, 100/m or 5/15m, found `{text}`"))
}

fn rate_key(text: &str) -> Result<RateKey, String> {
    match text.split_once(['.', '/']).unwrap_or((text, "32")) {
        ("ip", bits) if let Ok(bits @ 0..=32) = bits.parse() => Ok(RateKey::Ip(bits)),
        ("header", name) if text != "header" => token(name).map(|()| RateKey::Header(name.to_ascii_lowercase())),
        ("cookie", name) if text != "cookie" => token(name).map(|()| RateKey::Cookie(name.to_owned())),
        ("query", name) if text != "query" => token(name).map(|()| RateKey::Query(name.to_owned())),
        _ => Err(format!("expected ip, ip/24, header.NAME, cookie.NAME or query.NAME, found `{text}`")),
    }
}

fn errors(field: &Field) -> Option<BTreeMap<u16, String>> {
    const OWN: [&str; 9] = ["400", "401", "403", "404", "405", "413", "429", "502", "503"];
    let status = |text: &str| {
        OWN.contains(&text)
            .then_some(())
            .ok_or_else(|| format!("the gateway never answers `{text}` by itself, only {}", OWN.join(", ")))
    };
    Some(
        field
            .table(status, |page| page.parse(names::inner_path))?
            .into_iter()
            .filter_map(|(status, page)| Some((status.parse().ok()?, page)))
            .collect(),
    )
}
