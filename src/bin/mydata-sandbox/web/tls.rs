//! TLS 1.3 for servers and clients, from PEM files.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use openssl::nid::Nid;
use openssl::x509::X509;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::manifest::Identity;

/// If `client_ca` is set, a client must present a certificate from that CA (mTLS).
pub fn server(identity: &Identity, client_ca: Option<&Path>) -> Result<Arc<ServerConfig>> {
    let verifier = match client_ca {
        Some(ca) => WebPkiClientVerifier::builder_with_provider(roots(ca)?, crypto()).build()?,
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let config = ServerConfig::builder_with_provider(crypto())
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(verifier)
        .with_single_cert(vec![read(&identity.cert)?], read(&identity.key)?)?;
    Ok(config.into())
}

pub(super) fn client(ca: &Path, identity: Option<&Identity>) -> Result<Arc<ClientConfig>> {
    let builder = ClientConfig::builder_with_provider(crypto())
        .with_protocol_versions(&[&TLS13])?
        .with_root_certificates(roots(ca)?);
    let Some(Identity { cert, key }) = identity else {
        return Ok(builder.with_no_client_auth().into());
    };
    Ok(builder.with_client_auth_cert(vec![read(cert)?], read::<PrivateKeyDer>(key)?)?.into())
}

/// The Subject serialNumber (OID 2.5.4.5).
pub(super) fn serial_num(certificate: &CertificateDer) -> Option<String> {
    let certificate = X509::from_der(certificate).ok()?;
    let entry = certificate.subject_name().entries_by_nid(Nid::SERIALNUMBER).next()?;
    String::from_utf8(entry.data().as_slice().into()).ok()
}

fn crypto() -> Arc<CryptoProvider> {
    aws_lc_rs::default_provider().into()
}

fn roots(ca: &Path) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    roots.add(read(ca)?)?;
    Ok(roots.into())
}

fn read<T: PemObject>(path: &Path) -> Result<T> {
    T::from_pem_file(path).with_context(|| format!("cannot read {}", path.display()))
}
