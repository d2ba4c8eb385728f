//! One file for each host: a line that says where it is from, the key, and the chain.
//!
//! Beside it, `.failed` holds the last failure, and `.early` the time of an order that came too early.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};
use instant_acme::CertificateIdentifier;
use jiff::Timestamp;
use rustls::pki_types::ServerName;
use rustls::server::ParsedCertificate;
use serde_json::json;

use super::authority::LONGEST_WAIT;
use super::{LETS_ENCRYPT, MAX_PAUSE, internal};
use crate::model::{Certificate, Held, Issuer, Setback, Stamp, digest};
use crate::paths::Paths;
use crate::{files, pem};

pub fn read(paths: &Paths, host: &str, issuer: &Issuer) -> Certificate {
    let text = fs::read_to_string(paths.certificate(host)).unwrap_or_default();
    let held = examine(&text, host).ok();
    let (bundle, setback) = match issuer {
        Issuer::Files { cert, key } => match from_files(cert, key, host) {
            Ok(bundle) => (bundle, None),
            Err(error) => {
                return Certificate {
                    held,
                    setback: Some(Setback {
                        message: format!("{error:#}"),
                        count: 0,
                        retry_at: None,
                        imposed: false,
                        since: None,
                    }),
                    ..Certificate::default()
                };
            }
        },
        _ => (String::new(), read_setback(paths, host, issuer)),
    };
    let outdated = held.is_some() && !text.starts_with(&provenance(paths, issuer, &bundle));
    let root = if *issuer == Issuer::Internal { read_root(paths) } else { None };
    Certificate { held, outdated, setback, root, ..Certificate::default() }
}

fn read_root(paths: &Paths) -> Option<Held> {
    describe(&fs::read_to_string(internal::root_file(paths)).ok()?).ok()
}

/// Returns the name by which its authority knows the host's certificate.
pub fn identifier(paths: &Paths, host: &str) -> Option<CertificateIdentifier<'static>> {
    let chain = pem::certificates(&fs::read(paths.certificate(host)).ok()?).ok()?;
    CertificateIdentifier::try_from(&chain[0]).ok().map(CertificateIdentifier::into_owned)
}

pub fn write(paths: &Paths, host: &str, issuer: &Issuer, bundle: &str) -> anyhow::Result<()> {
    examine(bundle, host)?;
    let text = format!("{}{bundle}", provenance(paths, issuer, bundle));
    files::write_atomically(&paths.certificate(host), text.as_bytes(), 0o600).context("cannot store the certificate")
}

/// Changes when a certificate has to be replaced, and only then.
fn provenance(paths: &Paths, issuer: &Issuer, bundle: &str) -> String {
    let source = match issuer {
        Issuer::Acme(acme) => acme.directory.as_deref().unwrap_or(LETS_ENCRYPT).to_owned(),
        Issuer::Internal => fs::read_to_string(internal::root_file(paths)).unwrap_or_default(),
        Issuer::Files { .. } => bundle.to_owned(),
    };
    format!("# {} {}\n", issuer.name(), digest(&json!(source)))
}

pub fn from_files(cert: &str, key: &str, host: &str) -> anyhow::Result<String> {
    let read = |file: &str| {
        ensure!(fs::metadata(file)?.is_file(), "it is not a plain file");
        Ok(fs::read_to_string(file)?)
    };
    let [key_text, chain] = [key, cert].map(|file| read(file).with_context(|| format!("cannot read {file}")));
    let bundle = if cert == key { chain? } else { format!("{}\n{}", key_text?, chain?) };
    examine(&bundle, host).with_context(|| format!("{cert} and {key}"))?;
    Ok(bundle)
}

pub fn examine(bundle: &str, host: &str) -> anyhow::Result<Held> {
    let certified = pem::certified_key(bundle.as_bytes(), bundle.as_bytes())?;
    let leaf = certified.end_entity_cert()?;
    let name = ServerName::try_from(host.replace('*', "any-name"))?;
    rustls::client::verify_server_name(&ParsedCertificate::try_from(leaf)?, &name)
        .map_err(|_| anyhow!("the certificate is not for {host}"))?;
    describe(bundle)
}

/// Reads the dates of the first certificate in a PEM text.
pub fn describe(bundle: &str) -> anyhow::Result<Held> {
    let chain = pem::certificates(bundle.as_bytes())?;
    let validity = x509_parser::parse_x509_certificate(&chain[0])?.1.validity().clone();
    let [not_before, not_after] = [validity.not_before, validity.not_after]
        .map(|time| Timestamp::from_second(time.timestamp()).unwrap_or(Timestamp::MAX));
    Ok(Held { digest: digest(&json!(bundle)), not_before, not_after })
}

fn setback_file(paths: &Paths, host: &str) -> PathBuf {
    paths.certificate(host).with_extension("failed")
}

/// Whoever changes a setting wants it tried.
fn settings(issuer: &Issuer) -> String {
    let Issuer::Acme(acme) = issuer else { return issuer.name().to_owned() };
    digest(&json!([acme.directory, acme.email, acme.ca, acme.dns.as_ref().map(|dns| json!([dns.run, dns.secrets]))]))
}

fn read_setback(paths: &Paths, host: &str, issuer: &Issuer) -> Option<Setback> {
    let (tried, mut setback): (String, Setback) =
        serde_json::from_slice(&fs::read(setback_file(paths, host)).ok()?).ok()?;
    // An earlier version stored the time alone. One that is further off than any wait is from a wrong clock.
    let longest = if setback.imposed { LONGEST_WAIT.unsigned_abs() } else { MAX_PAUSE };
    if setback.since.is_none() && setback.retry_at > Timestamp::now().checked_add(longest).ok() {
        setback.retry_at = Some(Timestamp::MIN);
    }
    (tried == settings(issuer)).then_some(setback)
}

pub fn write_setback(paths: &Paths, host: &str, issuer: &Issuer, setback: Option<&Setback>) -> std::io::Result<()> {
    match setback {
        Some(setback) => files::write_atomically(
            &setback_file(paths, host),
            &serde_json::to_vec(&(settings(issuer), setback))?,
            0o600,
        ),
        None => files::remove_tree(&setback_file(paths, host)),
    }
}

fn early_order_file(paths: &Paths, host: &str) -> PathBuf {
    paths.certificate(host).with_extension("early")
}

pub fn read_early_order(paths: &Paths, host: &str) -> Option<Stamp> {
    serde_json::from_slice(&fs::read(early_order_file(paths, host)).ok()?).ok()
}

pub fn write_early_order(paths: &Paths, host: &str, time: Option<&Stamp>) -> std::io::Result<()> {
    let file = early_order_file(paths, host);
    match time {
        Some(time) => files::write_atomically(&file, &serde_json::to_vec(time)?, 0o600),
        None => files::remove_tree(&file),
    }
}
