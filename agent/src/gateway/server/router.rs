//! From a host and a path to a site.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use hyper::Response;
use percent_encoding::percent_decode_str;

use super::activity::{self, Visit};
use super::body::Body;
use super::client::{Trust, Way};
use super::files::Folder;
use super::headers::Overrides;
use super::limiter::Limiter;
use super::pool::Instance;
use crate::model::{self, Door, Requests, Rules, Table};

#[derive(Default)]
pub struct Router {
    /// Each host's sites, the longest path first.
    hosts: HashMap<String, Vec<Rc<Site>>>,
    /// The same for each `listen`.
    doors: HashMap<SocketAddr, Vec<Rc<Site>>>,
    /// The same for a quick tunnel.
    quick: Vec<Rc<Site>>,
    pub https_port: Option<u16>,
    pub trust: Trust,
}

pub struct Site {
    pub app: String,
    pub path: String,
    /// What `strip_path` removes. `path` begins with it.
    pub prefix: String,
    pub secure: bool,
    pub hold_timeout: Duration,
    pub rules: Rules,
    pub headers: Overrides,
    pub request_headers: Overrides,
    pub limiter: Option<Rc<Limiter>>,
    pub access_log: Option<Rc<File>>,
    pub activity: Option<Rc<activity::App>>,
    pub requests: Rc<RefCell<Requests>>,
    pub pages: Option<Folder>,
    pub backend: Backend,
}

impl Site {
    pub fn visit(&self) -> Option<Visit> {
        self.activity.as_ref().map(activity::App::visit)
    }

    /// Gives an answer of the gateway's own the route's page for it. To a visitor, 502 and 503 are the same.
    pub fn dress_error(&self, response: &mut Response<Body>) {
        let (errors, status) = (&self.rules.errors, response.status().as_u16());
        let page = errors.get(&status).or_else(|| errors.get(&502).filter(|_| status == 503));
        if let Some((pages, page)) = self.pages.as_ref().zip(page) {
            pages.dress(response, page);
        }
    }

    fn is_guarded(&self) -> bool {
        !self.rules.allow.is_empty() || !self.rules.basic_auth.is_empty() || self.limiter.is_some()
    }
}

pub enum Backend {
    Instances(Rotation),
    Files(Folder),
    Unavailable,
}

pub struct Rotation {
    instances: Vec<Rc<Instance>>,
    turn: Cell<usize>,
}

impl Rotation {
    pub fn new(instances: Vec<Rc<Instance>>) -> Self {
        Self { instances, turn: Cell::new(0) }
    }

    pub fn is_empty(&self) -> bool {
        self.instances.is_empty()
    }

    /// The least busy of those that accept connections, taking turns among equals.
    pub fn pick(&self) -> Option<&Rc<Instance>> {
        let turn = self.turn.replace(self.turn.get().wrapping_add(1)).checked_rem(self.instances.len())?;
        let (earlier, from_turn) = self.instances.split_at(turn);
        let usable = from_turn.iter().chain(earlier).filter(|instance| !instance.is_shunned());
        usable.min_by_key(|instance| instance.load().requests)
    }
}

impl Router {
    /// `prepare` makes each site ready, given the one that was in its place.
    pub fn replacing(&self, table: Table, mut prepare: impl FnMut(model::Site, Option<&Site>) -> Site) -> Self {
        let mut router = Self { https_port: table.https_port, trust: Trust::of(&table), ..Self::default() };
        let is_quick = |site: &model::Site| Some(&site.app) == table.quick.as_ref() && site.rules.redirect.is_none();
        let quick_host = table.sites.iter().find(|site| is_quick(site)).map(|site| site.host.clone());
        for site in table.sites {
            let (earlier, list) = match site.listen {
                Some(address) => (self.doors.get(&address), router.doors.entry(address).or_default()),
                None => (self.hosts.get(&site.host), router.hosts.entry(site.host.clone()).or_default()),
            };
            let (earlier, quick) = (
                earlier.into_iter().flatten().find(|earlier| earlier.path == site.path),
                is_quick(&site) && Some(&site.host) == quick_host.as_ref(),
            );
            list.push(Rc::new(prepare(site, earlier.map(AsRef::as_ref))));
            router.quick.extend(list.last().filter(|_| quick).cloned());
        }
        let lists = router.hosts.values_mut().chain(router.doors.values_mut()).chain([&mut router.quick]);
        lists.for_each(|sites| sites.sort_by_key(|site| Reverse(site.path.len())));
        router
    }

    pub fn files(&self) -> BTreeMap<String, model::Files> {
        let served = self.hosts.values().chain(self.doors.values()).flatten().filter_map(|site| match &site.backend {
            Backend::Files(folder) => Some((site.app.clone(), folder.files.clone())),
            _ => None,
        });
        served.collect()
    }

    /// `path` is `raw` as from [`normal_path`].
    pub fn find(&self, door: Door, way: Way, host: &str, path: &str, raw: &str) -> Option<Rc<Site>> {
        let sites = match door {
            _ if way == Way::QuickTunnel => &self.quick,
            Door::Own(address) => self.doors.get(&address)?,
            _ => self.hosts.get(host).or_else(|| self.hosts.get(&wildcard_of(host)?))?,
        };
        let site = sites
            .iter()
            .find(|site| path.strip_prefix(&site.path).is_some_and(|rest| rest.is_empty() || rest.starts_with('/')))?;
        // Apps differ in what they take `/ADMIN`, `/admin;x`, `//x/admin` or `/x\..\admin` for. No other route may let those past a guard.
        let is_ambiguous = || {
            let sent = percent_decode_str(raw).decode_utf8_lossy();
            sent.contains(['\\', ';']) || sent.contains("/..") || sent.starts_with("//")
        };
        let evades = |guarded: &Rc<Site>| {
            !Rc::ptr_eq(guarded, site)
                && (guarded.path.len() > site.path.len() && looks_below(path, &guarded.path) || is_ambiguous())
        };
        (!sites.iter().any(|other| other.is_guarded() && evades(other))).then(|| site.clone())
    }
}

fn looks_below(path: &str, prefix: &str) -> bool {
    path.split_at_checked(prefix.len())
        .is_some_and(|(start, rest)| start.eq_ignore_ascii_case(prefix) && (rest.is_empty() || rest.starts_with('/')))
}

/// The wildcard that would cover a host.
pub fn wildcard_of(host: &str) -> Option<String> {
    Some(format!("*.{}", host.split_once('.')?.1))
}

/// A `Host` header without its port, brackets and final dot, in lower case.
pub fn normal_host(authority: &str) -> Cow<'_, str> {
    let host = match authority.strip_prefix('[') {
        Some(bracketed) => bracketed.split(']').next(),
        None => authority.split(':').next(),
    };
    let host = host.unwrap_or_default().trim_end_matches('.');
    if host.bytes().any(|byte| byte.is_ascii_uppercase()) { host.to_ascii_lowercase().into() } else { host.into() }
}

/// The path as an app would understand it: decoded, and with `.`, `..` and `//` resolved. Routing
/// on anything else would let `/public/../admin` reach one site and be read as another's.
pub fn normal_path(raw: &str) -> Cow<'_, str> {
    if raw.starts_with('/') && !raw.contains('%') && !raw.contains("/.") && !raw.contains("//") {
        return raw.into();
    }
    let decoded = percent_decode_str(raw).decode_utf8_lossy();
    let mut segments = Vec::new();
    for segment in decoded.split('/') {
        match segment {
            "" | "." => {}
            ".." => _ = segments.pop(),
            name => segments.push(name),
        }
    }
    let slash = if decoded.ends_with('/') && !segments.is_empty() { "/" } else { "" };
    format!("/{}{slash}", segments.join("/")).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_and_paths_have_one_normal_form() {
        for (raw, normal) in [("A.Example.:80", "a.example"), ("[::1]:8080", "::1"), ("a", "a")] {
            assert_eq!(normal_host(raw), normal);
        }
        for (raw, normal) in
            [("/a/../../b", "/b"), ("/a%2f..%2Fb/", "/b/"), ("//a/./b", "/a/b"), ("/%61", "/a"), ("*", "/*")]
        {
            assert_eq!(normal_path(raw), normal);
        }
    }
}
