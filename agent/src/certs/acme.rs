//! One order, proved by HTTP-01 or, where the node has a hook for it, by DNS-01.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use instant_acme::{
    Account, AuthorizationStatus, CertificateIdentifier, ChallengeType, Identifier, NewOrder, Order, OrderStatus,
    RetryPolicy,
};
use reconciler_spec::{Acme, DnsHook};

use super::Shared;
use super::authority::Authority;
use crate::model::ProcessId;
use crate::platform;
use crate::process::{run_to_success, user_command};
use crate::secrets::Mask;

const POLLING: RetryPolicy =
    RetryPolicy::new().initial_delay(Duration::from_millis(100)).backoff(1.5).timeout(Duration::from_secs(3 * 60));

/// Let's Encrypt signs for addresses only under this profile.
const ADDRESS_PROFILE: &str = "shortlived";

/// Returns the key and the chain. `replaces` is the certificate that this one renews.
pub async fn order(
    shared: &Rc<Shared>,
    settings: &Acme,
    host: &str,
    replaces: Option<CertificateIdentifier<'_>>,
) -> anyhow::Result<String> {
    let authority = Authority::new(settings);
    let mut placed = Placed {
        shared: shared.clone(),
        dns: settings.dns.clone().filter(|_| !is_address(host)),
        host: host.to_owned(),
        files: Vec::new(),
        records: Vec::new(),
    };
    let result = async {
        let account = {
            let _alone = shared.account.lock().await;
            authority.account(&shared.paths, settings).await?
        };
        let mut order = open_order(&account, host, replaces).await?;
        placed.prove(&mut order).await?;
        let key = order.finalize().await?;
        anyhow::Ok(key + &order.poll_certificate(&POLLING).await?)
    }
    .await;
    placed.clean_up().await;
    result.map_err(|error| {
        if format!("{error:#}").contains("accountDoesNotExist") {
            let _ = std::fs::remove_file(Authority::account_file(&shared.paths, settings));
        }
        authority.come_back().into_iter().fold(error, anyhow::Error::context)
    })
}

async fn open_order(
    account: &Account,
    host: &str,
    replaces: Option<CertificateIdentifier<'_>>,
) -> Result<Order, instant_acme::Error> {
    let identifiers = [host.parse().map_or_else(|_| Identifier::Dns(host.to_owned()), Identifier::Ip)];
    let wanted = || {
        let order = NewOrder::new(&identifiers);
        let has_profile = account.profiles().any(|profile| profile.name == ADDRESS_PROFILE);
        if is_address(host) && has_profile { order.profile(ADDRESS_PROFILE) } else { order }
    };
    if let Some(replaces) = replaces {
        match account.new_order(&wanted().replaces(replaces)).await {
            // The authority may lack ARI, know the certificate under another account, or count it as replaced already.
            Err(error) if !asks_to_wait(&error) => tracing::debug!(host, %error, "ordering without `replaces`"),
            result => return result,
        }
    }
    account.new_order(&wanted()).await
}

fn asks_to_wait(error: &instant_acme::Error) -> bool {
    let instant_acme::Error::Api(problem) = error else { return false };
    problem.status == Some(503) || problem.r#type.as_deref() == Some("urn:ietf:params:acme:error:rateLimited")
}

fn is_address(host: &str) -> bool {
    host.parse::<std::net::IpAddr>().is_ok()
}

/// The proofs that an order has put in place.
struct Placed {
    shared: Rc<Shared>,
    dns: Option<DnsHook>,
    host: String,
    files: Vec<PathBuf>,
    records: Vec<String>,
}

impl Placed {
    async fn prove(&mut self, order: &mut Order) -> anyhow::Result<()> {
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status == AuthorizationStatus::Valid {
                continue;
            }
            let kind = if self.dns.is_some() { ChallengeType::Dns01 } else { ChallengeType::Http01 };
            let mut challenge = authorization
                .challenge(kind.clone())
                .with_context(|| format!("the authority offers no {kind:?} challenge"))?;
            let answer = challenge.key_authorization();
            if let Some(hook) = &self.dns {
                self.records.push(answer.dns_value());
                self.run(hook, "present", &answer.dns_value()).await?;
            } else {
                let file =
                    self.shared.paths.challenge(&challenge.token).context("the authority's token is malformed")?;
                std::fs::write(&file, answer.as_str())?;
                self.files.push(file);
            }
            challenge.set_ready().await?;
        }
        let ready = order.poll_ready(&POLLING).await;
        if matches!(ready, Ok(OrderStatus::Ready)) {
            return Ok(());
        }
        // The order says only that it failed. Its challenges say why.
        let mut authorizations = order.authorizations();
        while let Some(Ok(mut authorization)) = authorizations.next().await {
            if let Some(problem) =
                authorization.refresh().await?.challenges.iter().find_map(|challenge| challenge.error.as_ref())
            {
                bail!(
                    "the authority could not verify it: {}",
                    problem.detail.clone().unwrap_or_else(|| problem.to_string())
                );
            }
        }
        bail!("the order is {:?}", ready?)
    }

    async fn run(&self, hook: &DnsHook, action: &str, value: &str) -> anyhow::Result<()> {
        let domain = self.host.trim_start_matches("*.");
        let given =
            [("ACTION", action), ("DOMAIN", domain), ("NAME", &format!("_acme-challenge.{domain}")), ("VALUE", value)];
        let given: BTreeMap<_, _> =
            given.iter().map(|(name, value)| (format!("ACME_{name}"), (*value).to_owned())).collect();
        let (mut environment, mut mask) = (platform::base_environment(), Mask::default());
        environment.extend(self.shared.vault.join(&given, &hook.secrets, &mut mask).context("acme.dns.secrets")?);
        let mut command = user_command(&hook.run, self.shared.paths.root(), &environment);
        // So that the next agent ends it, should this one be killed.
        self.shared.supervisor.mark(&mut command, ProcessId::default());
        run_to_success(command.into(), &mask, hook.timeout).await.map_err(|error| anyhow!("acme.dns.run {error:#}"))
    }

    async fn clean_up(&mut self) {
        while let Some((hook, value)) = self.dns.as_ref().zip(self.records.pop()) {
            if let Err(error) = self.run(hook, "cleanup", &value).await {
                tracing::warn!(host = self.host, "a TXT record is left behind: {error:#}");
            }
        }
    }
}

impl Drop for Placed {
    fn drop(&mut self) {
        self.files.iter().for_each(|file| _ = std::fs::remove_file(file));
        // The order was given up. `dns` goes along, so that this happens once.
        if let Some(hook) = self.dns.take().filter(|_| !self.records.is_empty()) {
            let mut rest = Self {
                shared: self.shared.clone(),
                dns: None,
                host: self.host.clone(),
                files: Vec::new(),
                records: std::mem::take(&mut self.records),
            };
            tokio::task::spawn_local(async move {
                rest.dns = Some(hook);
                rest.clean_up().await;
            });
        }
    }
}
