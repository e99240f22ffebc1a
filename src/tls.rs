//! What both directions of TLS share: version 1.3 only (ch. 3.1), and certificates from files.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use openssl::nid::Nid;
use openssl::x509::X509NameRef;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{RootCertStore, SupportedProtocolVersion};

use crate::files;

pub const VERSIONS: &[&SupportedProtocolVersion] = &[&rustls::version::TLS13];

pub fn crypto() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    files::read_pem_or_der(path, "certificate", |der| Some(der.into()))
}

/// The last and so most specific one, on one line; or nothing.
pub fn common_name(name: &X509NameRef) -> String {
    let entry = name.entries_by_nid(Nid::COMMONNAME).last();
    let text = entry.and_then(|entry| entry.data().to_string().ok());
    text.unwrap_or_default().replace(char::is_control, "\u{fffd}")
}

pub fn roots(paths: &[impl AsRef<Path>]) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for path in paths.iter().map(AsRef::as_ref) {
        for certificate in certificates(path)? {
            roots
                .add(certificate)
                .with_context(|| format!("{} is no usable CA", path.display()))?;
        }
    }
    Ok(roots)
}

/// The relay's own certificate chain and key.
pub fn identity(cert_file: &Path, key_file: &Path) -> Result<Arc<SingleCertAndKey>> {
    let key = files::read_pem_or_der(key_file, "unencrypted private key", |der| {
        PrivateKeyDer::try_from(der).ok()
    })
    .context("`key_file`")?
    .swap_remove(0);
    let chain = certificates(cert_file).context("`cert_file`")?;
    let identity = CertifiedKey::from_der(chain, key, &crypto()).with_context(|| {
        let (key, cert) = (key_file.display(), cert_file.display());
        format!("`key_file`: {key} is not a usable key for the first certificate in {cert}")
    })?;
    Ok(Arc::new(identity.into()))
}
