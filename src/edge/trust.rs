//! A listener's TLS settings: its own certificate, and the CAs and CRLs that verify callers'
//! certificates.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwap;
use der::{Decode, Encode};
use jiff::Timestamp;
use openssl::x509::X509Name;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ResolvesServerCert, WebPkiClientVerifier};
use rustls::{HandshakeKind, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use x509_cert::crl::CertificateList;

use super::certificate::ClientCertificate;
use super::verifier::{Rejection, Verifier};
use crate::bounds;
use crate::config::{ConsoleConfig, FilePath, PagesConfig, PartnerConfig};
use crate::pki::expiry::{Expiry, Role};
use crate::pki::{asn1_time, tls};

/// How often the CRL files are polled for changes.
const CRL_POLL: Duration = Duration::from_secs(1);

/// The current TLS settings. The settings can be replaced while connections are open.
pub struct Trust(ArcSwap<Loaded>);

pub(super) struct Loaded {
    acceptor: TlsAcceptor,
    /// Asks for no client certificate. Shares no TLS sessions with `acceptor`.
    open_acceptor: TlsAcceptor,
    identity: Arc<dyn ResolvesServerCert>,
    verifier: Arc<dyn ClientCertVerifier>,
    /// When each CRL expires.
    crl_ends: Vec<Expiry>,
    /// Present if callers must present a certificate.
    callers: Option<Callers>,
    crl_versions: Vec<Option<(SystemTime, u64)>>,
    http2: bool,
}

/// Which certificates a listener takes from its callers.
#[derive(Clone)]
struct Callers {
    ca_files: Vec<FilePath>,
    crl_files: Vec<FilePath>,
    accept_server_certificates: bool,
}

impl Trust {
    /// TLS that requires a client certificate.
    pub fn partner(config: &PartnerConfig, http2: bool) -> Result<Arc<Self>> {
        let identity =
            tls::identity(&config.cert_file, &config.key_file, config.password_file.as_deref())?;
        let callers = Callers {
            ca_files: config.client_ca_files.clone(),
            crl_files: config.crl_files.clone(),
            accept_server_certificates: config.accept_server_certificates,
        };
        Loaded::new(identity, Some(callers), http2).map(Self::new)
    }

    /// TLS for browsers.
    pub fn pages(config: &PagesConfig, http2: bool) -> Result<Arc<Self>> {
        let identity =
            tls::identity(&config.cert_file, &config.key_file, config.password_file.as_deref())?;
        Loaded::new(identity, None, http2).map(Self::new)
    }

    /// TLS that requires an operator's certificate.
    pub fn console(
        config: &ConsoleConfig,
        partner: &PartnerConfig,
        http2: bool,
    ) -> Result<Arc<Self>> {
        let operators = tls::roots(&config.client_ca_files).context("`client_ca_files`")?.roots;
        let institutions = tls::roots(&partner.client_ca_files)?.roots;
        ensure!(
            !operators.iter().any(|ca| institutions.contains(ca)),
            "institutions could log in as operators: `client_ca_files` contains a CA that is also \
             in `partner.client_ca_files`. Use a separate CA for operators"
        );
        let identity =
            tls::identity(&config.cert_file, &config.key_file, config.password_file.as_deref())?;
        let callers = Callers {
            ca_files: config.client_ca_files.clone(),
            crl_files: config.crl_files.clone(),
            // Otherwise every server that the operators' CA has certified would be an operator.
            accept_server_certificates: false,
        };
        Loaded::new(identity, Some(callers), http2).map(Self::new)
    }

    fn new(loaded: Loaded) -> Arc<Self> {
        Arc::new(Self(ArcSwap::from_pointee(loaded)))
    }

    /// When the loaded CRLs expire.
    pub fn crl_expiries(&self) -> Vec<Expiry> {
        self.current().crl_ends.clone()
    }

    /// The new settings apply to the next handshake, and to the next request on each open
    /// connection.
    pub fn replace(&self, with: &Self) {
        self.0.store(with.current());
    }

    /// Reloads the CRL files when they change. If a file cannot be read, the old CRLs stay in
    /// force.
    pub async fn follow_crls(self: Arc<Self>) {
        let (mut refused, mut may_pass) = (Vec::new(), false);
        loop {
            tokio::time::sleep(CRL_POLL).await;
            let old = self.current();
            let versions = old.callers.as_ref().map(crl_versions).unwrap_or_default();
            let is_refused = versions == refused;
            if versions == old.crl_versions || (is_refused && !may_pass) {
                continue;
            }
            match Loaded::new(Arc::clone(&old.identity), old.callers.clone(), old.http2) {
                Ok(new) => {
                    self.0.compare_and_swap(&old, Arc::new(new));
                    tracing::info!("loaded the changed CRL files");
                }
                Err(error) => {
                    if !is_refused {
                        tracing::error!(
                            "the old CRLs stay in force: cannot load the changed CRL files: \
                             {error:#}"
                        );
                    }
                    // Retry after an I/O error, which can clear without a change to the file. An
                    // example is a lack of file descriptors.
                    (refused, may_pass) = (versions, error.root_cause().is::<io::Error>());
                }
            }
        }
    }

    pub(super) async fn accept(
        self: &Arc<Self>,
        stream: TcpStream,
    ) -> Result<(TlsStream<TcpStream>, Option<ClientCertificate>), Rejection> {
        let (loaded, now) = (self.current(), Timestamp::now());
        let mut stream = loaded.acceptor.accept(stream).await.map_err(|error| {
            match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
                Some(error) => Rejection::from(error),
                None => Rejection::new(error),
            }
        })?;
        let (_, session) = stream.get_mut();
        if session.peer_certificates().is_none() {
            // By default rustls keeps 64 KiB for a caller that does not read.
            session.set_buffer_limit(Some(bounds::SMALL_PAYLOAD_BYTES));
        }
        // A resumed handshake restores the chain without verifying it.
        let verified =
            (session.handshake_kind() != Some(HandshakeKind::Resumed)).then_some((loaded, now));
        let certificate = session
            .peer_certificates()
            .map(|chain| ClientCertificate::new(Arc::clone(self), chain.to_vec(), verified));
        Ok((stream, certificate))
    }

    /// Accepts TLS without a client certificate, for a leased line.
    pub(super) async fn accept_anyone(
        &self,
        stream: TcpStream,
    ) -> io::Result<TlsStream<TcpStream>> {
        self.current().open_acceptor.accept(stream).await
    }

    pub(super) fn current(&self) -> Arc<Loaded> {
        self.0.load_full()
    }

    pub(super) fn is_current(&self, loaded: &Arc<Loaded>) -> bool {
        Arc::ptr_eq(&self.0.load(), loaded)
    }
}

impl Loaded {
    fn new(
        identity: Arc<dyn ResolvesServerCert>,
        callers: Option<Callers>,
        http2: bool,
    ) -> Result<Self> {
        let crl_versions = callers.as_ref().map(crl_versions).unwrap_or_default();
        let (verifier, crl_ends) = match &callers {
            Some(callers) => client_verifier(callers)?,
            None => (WebPkiClientVerifier::no_client_auth(), Vec::new()),
        };
        let accepting = |verifier| {
            let mut server = ServerConfig::builder_with_provider(tls::crypto())
                .with_protocol_versions(tls::VERSIONS)?
                .with_client_cert_verifier(verifier)
                .with_cert_resolver(Arc::clone(&identity));
            if http2 {
                server.alpn_protocols.push(b"h2".to_vec());
            }
            server.alpn_protocols.push(b"http/1.1".to_vec());
            // Early data can be replayed.
            server.max_early_data_size = 0;
            anyhow::Ok(TlsAcceptor::from(Arc::new(server)))
        };
        let acceptor = accepting(Arc::clone(&verifier))?;
        let open_acceptor = accepting(WebPkiClientVerifier::no_client_auth())?;
        Ok(Self {
            acceptor,
            open_acceptor,
            identity,
            verifier,
            crl_ends,
            callers,
            crl_versions,
            http2,
        })
    }

    pub(super) fn verify(&self, chain: &[CertificateDer], now: Timestamp) -> Result<(), Rejection> {
        let (leaf, intermediates) =
            chain.split_first().ok_or_else(|| Rejection::new("there is no certificate"))?;
        let now = UnixTime::since_unix_epoch(now.as_duration().unsigned_abs());
        self.verifier
            .verify_client_cert(leaf, intermediates, now)
            .map(drop)
            .map_err(|error| Rejection::from(&error))
    }

    pub(super) fn crl_ends(&self) -> impl Iterator<Item = &Timestamp> {
        self.crl_ends.iter().map(|crl| &crl.at)
    }
}

fn client_verifier(config: &Callers) -> Result<(Arc<dyn ClientCertVerifier>, Vec<Expiry>)> {
    let mut crls = Vec::new();
    for path in &config.crl_files {
        let file = tls::crls(path);
        for der in file.context("`crl_files`")? {
            let unusable =
                || format!("{} is not a version 2 CRL with a nextUpdate", path.display());
            let list = CertificateList::from_der(&der).with_context(unusable)?.tbs_cert_list;
            let at = asn1_time::instant(list.next_update.with_context(unusable)?.to_date_time());
            let name = tls::common_name(&*X509Name::from_der(&list.issuer.to_der()?)?);
            let (key, file) = ("crl_files".to_owned(), path.to_path_buf());
            let end = Expiry { role: Role::Crl, key, file, name, at };
            crls.push((asn1_time::instant(list.this_update.to_date_time()), end, der));
        }
    }
    // Newest first, because the verifier uses the first CRL that it finds for an issuer.
    crls.sort_by_key(|(issued, ..)| std::cmp::Reverse(*issued));
    let ends = crls.iter().map(|(_, end, _)| end.clone()).collect();
    let roots = tls::roots(&config.ca_files).context("`client_ca_files`")?;
    let crls: Vec<_> = crls.into_iter().map(|(.., der)| der).collect();
    Ok((Arc::new(Verifier::new(roots, &crls, config.accept_server_certificates)?), ends))
}

fn crl_versions(config: &Callers) -> Vec<Option<(SystemTime, u64)>> {
    let version = |file: std::fs::Metadata| Some((file.modified().ok()?, file.len()));
    config.crl_files.iter().map(|path| path.metadata().ok().and_then(version)).collect()
}
