//! Gets certificates, and keeps them on the disk. When to do so is the planner's choice.

mod acme;
mod advice;
mod authority;
mod internal;
mod store;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Context;
use jiff::Timestamp;
use reconciler_spec::Acme;

pub use authority::LETS_ENCRYPT;
pub use internal::root_certificate;
pub use store::read;

use self::advice::Findings;
use crate::model::{Certificate, Event, Issuer, Reason, Setback, Stamp, Tally};
use crate::paths::Paths;
use crate::platform;
use crate::process::Supervisor;
use crate::secrets::Vault;
use crate::wake::{Task, Wake};

const MAX_PAUSE: Duration = Duration::from_secs(6 * 60 * 60);

#[derive(Clone)]
pub struct Certificates(Rc<Shared>);

struct Shared {
    paths: Paths,
    vault: Vault,
    supervisor: Supervisor,
    wake: Wake,
    /// What was read since the last survey.
    known: RefCell<BTreeMap<String, Known>>,
    orders: RefCell<BTreeMap<String, (Issuer, Task)>>,
    findings: RefCell<BTreeMap<String, Findings>>,
    inquiries: RefCell<BTreeMap<String, Task>>,
    /// So that orders that begin together make one account.
    account: tokio::sync::Mutex<()>,
    events: RefCell<Vec<Event>>,
}

/// What the disk holds for one host.
struct Known {
    issuer: Issuer,
    certificate: Certificate,
    early_order: Option<Stamp>,
}

impl Known {
    fn read(paths: &Paths, host: &str, issuer: &Issuer) -> Self {
        let early_order = if matches!(issuer, Issuer::Acme(_)) { store::read_early_order(paths, host) } else { None };
        Self { issuer: issuer.clone(), certificate: read(paths, host, issuer), early_order }
    }

    /// Returns the certificate with its waits brought up to `now`.
    fn at(&self, now: &Stamp) -> Certificate {
        let mut certificate = self.certificate.clone();
        certificate.since_early_order = self.early_order.as_ref().map(|order| order.age(now));
        if let Some(setback) = &mut certificate.setback {
            setback.rebase(now);
        }
        certificate
    }
}

fn stamp() -> Stamp {
    Stamp { boot: platform::boot_id().to_owned(), uptime: platform::uptime(), wall_time: Timestamp::now() }
}

/// None, 30s, 2m, 8m and so on, up to 6h. Let's Encrypt allows five failures an hour.
fn pause_after(failures: u32) -> Duration {
    failures
        .checked_sub(1)
        .map_or(Duration::ZERO, |more| Duration::from_secs(30).saturating_mul(4u32.saturating_pow(more)).min(MAX_PAUSE))
}

impl Certificates {
    pub fn new(paths: Paths, vault: Vault, supervisor: Supervisor, wake: Wake) -> Self {
        Self(Rc::new(Shared {
            paths,
            vault,
            supervisor,
            wake,
            known: RefCell::default(),
            orders: RefCell::default(),
            findings: RefCell::default(),
            inquiries: RefCell::default(),
            account: tokio::sync::Mutex::default(),
            events: RefCell::default(),
        }))
    }

    pub fn observe(&self, host: &str, issuer: &Issuer) -> Certificate {
        let mut known = self.0.known.borrow_mut();
        if known.get(host).is_none_or(|known| known.issuer != *issuer) {
            known.insert(host.to_owned(), Known::read(&self.0.paths, host, issuer));
        }
        let now = stamp();
        let mut certificate = known[host].at(&now);
        certificate.ordering = self.0.orders.borrow().get(host).is_some_and(|(asked, _)| asked == issuer);
        certificate.inquiring = self.0.inquiries.borrow().contains_key(host);
        if let Some(findings) = self.0.findings.borrow().get(host)
            && certificate.held.as_ref().is_some_and(|held| held.digest == findings.digest)
        {
            certificate.advice = Some(findings.advice(&now));
        }
        certificate
    }

    pub fn survey(&self) {
        self.0.known.take();
    }

    pub fn take_events(&self) -> Vec<Event> {
        self.0.events.take()
    }

    /// Gives up the orders and inquiries that are no longer wanted.
    pub fn follow(&self, wanted: &BTreeMap<String, (Issuer, Certificate)>) {
        self.0
            .orders
            .borrow_mut()
            .retain(|host, (issuer, _)| wanted.get(host).is_some_and(|(asked, _)| asked == issuer));
        self.0.inquiries.borrow_mut().retain(|host, _| wanted.contains_key(host));
        self.0.findings.borrow_mut().retain(|host, _| wanted.contains_key(host));
    }

    /// Asks the authority when to renew the host's certificate.
    pub fn inquire(&self, host: &str, issuer: &Issuer) {
        let Issuer::Acme(settings) = issuer.clone() else { return };
        let Some(held) = self.observe(host, issuer).held else { return };
        let mut findings = match self.0.findings.borrow().get(host) {
            Some(findings) if findings.digest == held.digest => findings.clone(),
            _ => Findings::new(held.digest),
        };
        let shared = self.0.clone();
        let name = host.to_owned();
        let task = Task::spawn(async move {
            findings.refresh(&settings, &name, store::identifier(&shared.paths, &name)).await;
            shared.inquiries.borrow_mut().remove(&name);
            shared.findings.borrow_mut().insert(name, findings);
            shared.wake.now();
        });
        self.0.inquiries.borrow_mut().insert(host.to_owned(), task);
    }

    /// Ends the wait before the next try, unless the authority has asked for it. Returns whether it did.
    pub fn hurry(&self, host: &str, issuer: &Issuer) -> bool {
        let Some(setback) =
            self.observe(host, issuer).setback.filter(|setback| setback.retry_at.is_some() && !setback.imposed)
        else {
            return false;
        };
        self.survey();
        store::write_setback(&self.0.paths, host, issuer, Some(&Setback { retry_at: Some(Timestamp::MIN), ..setback }))
            .is_ok()
    }

    pub fn obtain(&self, host: String, issuer: Issuer) {
        let (this, key) = (self.clone(), (host.clone(), issuer.clone()));
        let task = Task::spawn(async move {
            let failures = this.observe(&host, &issuer).setback.map_or(0, |setback| setback.count);
            let result = this.0.get(&host, &issuer, failures).await;
            this.0.conclude(host, issuer, failures, result);
        });
        self.0.orders.borrow_mut().insert(key.0, (key.1, task));
    }
}

impl Shared {
    async fn get(self: &Rc<Self>, host: &str, issuer: &Issuer, failures: u32) -> anyhow::Result<()> {
        crate::files::create_closed(&self.paths.certs())?;
        let bundle = match issuer {
            Issuer::Acme(settings) => {
                // An agent that dies in each order must not order without end, nor one that cannot store the result.
                let now = stamp();
                let interrupted = Setback {
                    message: "the last order was interrupted".to_owned(),
                    count: failures + 1,
                    retry_at: Some(now.wall_time + pause_after(failures)),
                    imposed: false,
                    since: Some(now),
                };
                store::write_setback(&self.paths, host, issuer, Some(&interrupted))?;
                self.order(host, issuer, settings).await?
            }
            Issuer::Internal => internal::issue(&self.paths, host)?,
            Issuer::Files { cert, key } => store::from_files(cert, key, host)?,
        };
        store::write(&self.paths, host, issuer, &bundle)
    }

    /// Also notes whether the order came too early, before the certificate is stored and can fall due.
    async fn order(self: &Rc<Self>, host: &str, issuer: &Issuer, settings: &Acme) -> anyhow::Result<String> {
        let previous = Known::read(&self.paths, host, issuer).at(&stamp());
        let is_renewal = previous.held.is_some() && !previous.outdated;
        let replaces = if is_renewal { store::identifier(&self.paths, host) } else { None };
        let bundle = acme::order(self, settings, host, replaces).await?;
        let now = stamp();
        let is_early = previous.is_replaced_early_by(&store::examine(&bundle, host)?, now.wall_time);
        store::write_early_order(&self.paths, host, is_early.then_some(&now))
            .context("cannot store the certificate")?;
        Ok(bundle)
    }

    fn conclude(&self, host: String, issuer: Issuer, failures: u32, result: anyhow::Result<()>) {
        let setback = result.err().map(|error| {
            let own = pause_after(failures + 1);
            let asked = error.downcast_ref::<authority::ComeBack>().map(|come_back| come_back.0.unsigned_abs());
            let imposed = asked.filter(|wait| *wait > own);
            let now = stamp();
            let retry_at = now.wall_time + imposed.unwrap_or(own);
            let message = format!("{error:#} (next try at {})", retry_at.strftime("%Y-%m-%dT%H:%M:%SZ"));
            Setback {
                message,
                count: failures + 1,
                retry_at: Some(retry_at),
                imposed: imposed.is_some(),
                since: Some(now),
            }
        });
        let _ = store::write_setback(&self.paths, &host, &issuer, setback.as_ref());
        let mut known = Known::read(&self.paths, &host, &issuer);
        known.certificate.setback = setback;
        let certificate = &known.certificate;
        self.events.borrow_mut().push(match (&certificate.setback, &certificate.held) {
            (None, Some(held)) => Event::new(
                Reason::CertificateIssued,
                format!("{host} has a new certificate ({}), until {}", issuer.name(), held.not_after),
            )
            .counted(Tally::Order("success")),
            (setback, _) => {
                let why = setback.as_ref().map_or("it is gone from the disk", |setback| &setback.message);
                Event::new(Reason::CertificateFailed, format!("{host}: {why}")).counted(Tally::Order("failure"))
            }
        });
        self.orders.borrow_mut().remove(&host);
        self.known.borrow_mut().insert(host, known);
        self.wake.now();
    }
}
