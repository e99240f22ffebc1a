//! The TLS settings of the relay as a client.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use rustls::ClientConfig;
use rustls::pki_types::CertificateDer;
use tokio_rustls::TlsConnector;

use crate::config::ClientTlsConfig;
use crate::pki::tls;

/// Whom the relay trusts as a server, and the certificate that it shows.
#[derive(Clone)]
pub struct ClientTls {
    pub connector: TlsConnector,
    /// Those of `ca_file` and of `cert_file`, by which two are the same.
    certificates: Arc<[Vec<CertificateDer<'static>>]>,
}

impl ClientTls {
    pub fn load(config: &ClientTlsConfig) -> Result<Self> {
        let password = config.password_file.as_deref();
        let files = std::iter::once(&config.ca_file).chain(&config.cert_file);
        // What is wrong with a file is said below, with its key.
        let certificates =
            files.map(|path| tls::certificates(path, password).unwrap_or_default()).collect();
        let builder = ClientConfig::builder_with_provider(tls::crypto())
            .with_protocol_versions(tls::VERSIONS)?
            .with_root_certificates(tls::roots(&[&config.ca_file]).context("`ca_file`")?);
        let client = match (&config.cert_file, &config.key_file) {
            (Some(cert), Some(key)) => {
                builder.with_client_cert_resolver(tls::identity(cert, key, password)?)
            }
            (None, None) => builder.with_no_client_auth(),
            _ => bail!("tls.cert_file and tls.key_file go together"),
        };
        Ok(Self { connector: Arc::new(client).into(), certificates })
    }
}

impl PartialEq for ClientTls {
    fn eq(&self, other: &Self) -> bool {
        self.certificates == other.certificates
    }
}
