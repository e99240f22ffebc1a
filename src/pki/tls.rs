//! TLS code for both incoming and outgoing connections: version 1.3 only (ch. 3.1), and
//! certificates from files.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use openssl::nid::Nid;
use openssl::x509::{X509, X509NameRef, X509VerifyResult};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{RootCertStore, SupportedProtocolVersion};

use super::key_file::{self, Password};
use super::pem;

pub const VERSIONS: &[&SupportedProtocolVersion] = &[&rustls::version::TLS13];

pub fn crypto() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

pub fn certificates(
    path: &Path,
    password_file: Option<&Path>,
) -> Result<Vec<CertificateDer<'static>>> {
    let all = key_file::certificates(path, &Password::read(password_file)?)?;
    Ok(all.into_iter().map(Into::into).collect())
}

pub fn crls(path: &Path) -> Result<Vec<CertificateRevocationListDer<'static>>> {
    pem::read(path, "CRL", "CRL")
}

/// The last common name, which is the most specific, with control characters replaced. Empty if
/// there is no common name.
pub fn common_name(name: &X509NameRef) -> String {
    let entry = name.entries_by_nid(Nid::COMMONNAME).last();
    let text = entry.and_then(|entry| entry.data().to_string().ok());
    text.unwrap_or_default().replace(char::is_control, "\u{fffd}")
}

pub fn roots(paths: &[impl AsRef<Path>]) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for path in paths.iter().map(AsRef::as_ref) {
        for certificate in certificates(path, None)? {
            roots
                .add(certificate)
                .with_context(|| format!("{} is not a usable CA certificate", path.display()))?;
        }
    }
    Ok(roots)
}

/// The relay's own certificate chain and key.
pub fn identity(
    cert_file: &Path,
    key_file: &Path,
    password_file: Option<&Path>,
) -> Result<Arc<SingleCertAndKey>> {
    let key = key_file::private_key(key_file, &Password::read(password_file)?);
    let key = key.context("`key_file`")?;
    let (key_name, cert_name) = (key_file.display(), cert_file.display());
    let mut rest = Vec::new();
    for der in certificates(cert_file, password_file).context("`cert_file`")? {
        let damaged =
            || format!("`cert_file`: {cert_name} contains data that is not a certificate");
        rest.push((X509::from_der(&der).ok().with_context(damaged)?, der));
    }
    // Order the chain: first the key's own certificate, then the issuer of each previous
    // certificate.
    let mut next =
        rest.iter().position(|(it, _)| it.public_key().is_ok_and(|it| it.public_eq(&key)));
    ensure!(
        next.is_some(),
        "`key_file`: {key_name} is not a usable key for any certificate in {cert_name}"
    );
    let mut chain = Vec::new();
    while let Some((last, der)) = next.map(|position| rest.remove(position)) {
        next = rest.iter().position(|(issuer, _)| issuer.issued(&last) == X509VerifyResult::OK);
        chain.push(der);
    }
    chain.extend(rest.into_iter().map(|(_, der)| der));
    let key = PrivateKeyDer::Pkcs8(key.private_key_to_pkcs8()?.into());
    let identity = CertifiedKey::from_der(chain, key, &crypto()).with_context(|| {
        format!("`key_file`: {key_name} and {cert_name} cannot be used for TLS 1.3")
    })?;
    Ok(Arc::new(identity.into()))
}
