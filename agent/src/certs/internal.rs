//! The node's own certificate authority.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use jiff::{SignedDuration, Timestamp};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, SerialNumber,
};

use super::store;
use crate::model::{EARLIEST_TIME, is_plainly_wrong};
use crate::paths::Paths;
use crate::{files, pem};

/// Certificates begin this long before they are made, since a client's clock may be behind.
const BACKDATING: SignedDuration = SignedDuration::from_hours(24);
const LEAF_LIFETIME: SignedDuration = SignedDuration::from_hours(90 * 24);
const ROOT_LIFETIME: SignedDuration = SignedDuration::from_hours(20 * 365 * 24);

/// The root's key and certificate, in PEM.
struct Root {
    key: String,
    certificate: String,
}

impl Root {
    fn read(file: &Path) -> anyhow::Result<Self> {
        let text = fs::read_to_string(file)?;
        let start = text.find("-----BEGIN CERTIFICATE").with_context(|| format!("{} is damaged", file.display()))?;
        let (key, certificate) = text.split_at(start);
        Ok(Self { key: key.to_owned(), certificate: certificate.to_owned() })
    }

    fn write(&self, file: &Path) -> std::io::Result<()> {
        files::write_atomically(file, format!("{}{}", self.key, self.certificate).as_bytes(), 0o600)
    }

    fn create(now: Timestamp) -> anyhow::Result<Self> {
        let name = format!("reconciler root {:08x}", fastrand::u32(..));
        let not_after = now.max(EARLIEST_TIME).checked_add(ROOT_LIFETIME)?;
        Self::sign(&KeyPair::generate()?, &name, now - BACKDATING, not_after)
    }

    fn sign(key: &KeyPair, name: &str, not_before: Timestamp, not_after: Timestamp) -> anyhow::Result<Self> {
        let mut root = parameters(Vec::new(), name, not_before, not_after)?;
        root.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        root.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        // The default is made from the key, and Firefox refuses two certificates with one issuer and serial number.
        root.serial_number = Some(SerialNumber::from(fastrand::u64(1..)));
        Ok(Self { key: key.serialize_pem(), certificate: root.self_signed(key)?.pem() })
    }

    /// Signs it again if it is not valid for the whole life of a leaf that is issued now.
    ///
    /// Key and subject stay, so clients that trust the earlier root verify the new leaves. The new dates include the
    /// old ones, so no harm is done if it is the present clock that is wrong.
    fn extended(&self, now: Timestamp) -> anyhow::Result<Option<Self>> {
        let dates = store::describe(&self.certificate)?;
        let is_valid = dates.not_before <= now && now.checked_add(LEAF_LIFETIME)? <= dates.not_after;
        if is_valid || is_plainly_wrong(now) {
            return Ok(None);
        }
        let chain = pem::certificates(self.certificate.as_bytes())?;
        let (_, parsed) = x509_parser::parse_x509_certificate(&chain[0])?;
        let name = parsed.subject().iter_common_name().next().context("it has no name")?.as_str()?;
        let not_before = dates.not_before.min(now - BACKDATING);
        let not_after = dates.not_after.max(now + ROOT_LIFETIME);
        Self::sign(&KeyPair::from_pem(&self.key)?, name, not_before, not_after).map(Some)
    }
}

/// No host's name has an underscore there.
pub fn root_file(paths: &Paths) -> PathBuf {
    paths.certs().join("internal_root.pem")
}

/// Returns the root, which is made when it is first needed, and signed again when its dates are wrong.
fn root(paths: &Paths, now: Timestamp) -> anyhow::Result<Root> {
    let file = root_file(paths);
    files::create_closed(&paths.certs())?;
    let _lock = files::lock(&paths.certs(), rustix::fs::FlockOperation::LockExclusive)?;
    if !file.exists() {
        Root::create(now)?.write(&file)?;
    }
    let root = Root::read(&file)?;
    let Some(extended) = root.extended(now).with_context(|| format!("cannot use {}", file.display()))? else {
        return Ok(root);
    };
    extended.write(&file)?;
    Ok(extended)
}

pub fn root_certificate(paths: &Paths) -> anyhow::Result<String> {
    Ok(root(paths, Timestamp::now())?.certificate)
}

pub fn issue(paths: &Paths, host: &str) -> anyhow::Result<String> {
    let now = Timestamp::now();
    let root = root(paths, now)?;
    let not_after = now.checked_add(LEAF_LIFETIME)?;
    let mut leaf = parameters(vec![host.to_owned()], &format!("{host:.64}"), now - BACKDATING, not_after)?;
    leaf.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    leaf.use_authority_key_identifier_extension = true;
    let key = KeyPair::generate()?;
    let issuer = Issuer::from_ca_cert_pem(&root.certificate, KeyPair::from_pem(&root.key)?)?;
    Ok(key.serialize_pem() + &leaf.signed_by(&key, &issuer)?.pem())
}

fn parameters(
    hosts: Vec<String>,
    name: &str,
    not_before: Timestamp,
    not_after: Timestamp,
) -> anyhow::Result<CertificateParams> {
    let mut parameters = CertificateParams::new(hosts)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.not_before = system_time(not_before).into();
    parameters.not_after = system_time(not_after).into();
    Ok(parameters)
}

/// A time before 1970 becomes the start of that year, since rustls refuses a certificate with an earlier date.
fn system_time(time: Timestamp) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(time.as_second().try_into().unwrap_or(0))
}
