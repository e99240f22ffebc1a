//! The TLS settings of the relay as a client.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use rustls::ClientConfig;
use rustls::pki_types::CertificateDer;
use tokio_rustls::TlsConnector;

use super::pinning::ServerVerifier;
use crate::config::ClientTlsConfig;
use crate::pki::tls;

/// The CAs that the relay trusts for servers, and the relay's client certificate for mTLS.
#[derive(Clone)]
pub struct ClientTls {
    pub connector: TlsConnector,
    /// The certificates in `ca_file` and `cert_file`. Equality compares only these certificates.
    certificates: Arc<[Vec<CertificateDer<'static>>]>,
}

impl ClientTls {
    pub fn load(config: &ClientTlsConfig) -> Result<Self> {
        let password = config.password_file.as_deref();
        let files = std::iter::once(&config.ca_file).chain(&config.cert_file);
        // Errors are ignored here. The code below reports a bad file with its configuration key.
        let certificates =
            files.map(|path| tls::certificates(path, password).unwrap_or_default()).collect();
        let roots = tls::roots(&[&config.ca_file]).context("`ca_file`")?;
        let verifier = ServerVerifier::new(roots, &tls::certificates(&config.ca_file, None)?)?;
        // `dangerous` is rustls's only way to add pinned certificates to the usual verification.
        let builder = ClientConfig::builder_with_provider(tls::crypto())
            .with_protocol_versions(tls::VERSIONS)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let client = match (&config.cert_file, &config.key_file) {
            (Some(cert), Some(key)) => {
                builder.with_client_cert_resolver(tls::identity(cert, key, password)?)
            }
            (None, None) => builder.with_no_client_auth(),
            _ => bail!("set both tls.cert_file and tls.key_file, or neither"),
        };
        Ok(Self { connector: Arc::new(client).into(), certificates })
    }
}

impl PartialEq for ClientTls {
    fn eq(&self, other: &Self) -> bool {
        self.certificates == other.certificates
    }
}
