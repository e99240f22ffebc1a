//! Verifies a server's certificate: by its chain to a CA, or as a pinned certificate.
//!
//! A self-signed certificate in `ca_file` is pinned. webpki alone refuses the usual self-signed
//! certificate as a server's own, because that certificate is marked as a CA, has no
//! subjectAltName, or is version 1.

use std::sync::Arc;

use anyhow::Result;
use der::{Decode, Encode};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::ext::pkix::SubjectAltName;

use crate::pki::tls;

#[derive(Debug)]
pub struct ServerVerifier {
    by_chain: Arc<WebPkiServerVerifier>,
    pins: Vec<Pin>,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
struct Pin {
    der: CertificateDer<'static>,
    key: SubjectPublicKeyInfoDer<'static>,
    not_before: UnixTime,
    not_after: UnixTime,
    has_names: bool,
}

impl ServerVerifier {
    /// `trusted` are the certificates from which `roots` was built.
    pub fn new(roots: RootCertStore, trusted: &[CertificateDer<'static>]) -> Result<Self> {
        let crypto = tls::crypto();
        Ok(Self {
            algorithms: crypto.signature_verification_algorithms,
            by_chain: WebPkiServerVerifier::builder_with_provider(roots.into(), crypto).build()?,
            pins: trusted.iter().filter_map(Pin::of).collect(),
        })
    }

    fn pin(&self, presented: &CertificateDer<'_>) -> Option<&Pin> {
        self.pins.iter().find(|pin| *pin.der == **presented)
    }
}

impl Pin {
    /// `None` unless the certificate is its own issuer.
    fn of(der: &CertificateDer<'static>) -> Option<Self> {
        let fields = Certificate::from_der(der).ok()?.tbs_certificate;
        if fields.subject != fields.issuer {
            return None;
        }
        Some(Self {
            der: der.clone(),
            key: fields.subject_public_key_info.to_der().ok()?.into(),
            not_before: UnixTime::since_unix_epoch(fields.validity.not_before.to_unix_duration()),
            not_after: UnixTime::since_unix_epoch(fields.validity.not_after.to_unix_duration()),
            has_names: fields.get::<SubjectAltName>().ok()?.is_some(),
        })
    }

    fn verify(&self, name: &ServerName<'_>, time: UnixTime) -> Result<(), Error> {
        let Self { not_before, not_after, .. } = *self;
        if time < not_before {
            return Err(CertificateError::NotValidYetContext { time, not_before }.into());
        }
        if time > not_after {
            return Err(CertificateError::ExpiredContext { time, not_after }.into());
        }
        if self.has_names {
            verify_server_name(&ParsedCertificate::try_from(&self.der)?, name)?;
        }
        Ok(())
    }
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.pin(presented) {
            Some(pin) => pin.verify(name, now).map(|()| ServerCertVerified::assertion()),
            None => self.by_chain.verify_server_cert(presented, intermediates, name, ocsp, now),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.pin(presented) {
            Some(pin) => {
                verify_tls13_signature_with_raw_key(message, &pin.key, signature, &self.algorithms)
            }
            None => self.by_chain.verify_tls13_signature(message, presented, signature),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_chain.verify_tls12_signature(message, presented, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.by_chain.supported_verify_schemes()
    }
}
