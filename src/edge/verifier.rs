//! Verifies a caller's certificate chain: the path to a CA, the dates, the CRLs and the purpose.
//!
//! rustls's own verifier always requires clientAuth, so this module calls webpki with the same
//! options and chooses the purpose itself.

use std::fmt;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertRevocationListError, CertificateError, DigitallySignedStruct, DistinguishedName, Error,
    OtherError, RootCertStore, SignatureScheme,
};
use webpki::{
    CertRevocationList, EndEntityCert, ExpirationPolicy, KeyUsage, OwnedCertRevocationList,
    RevocationCheckDepth, RevocationOptionsBuilder, UnknownStatusPolicy,
};

use crate::pki::tls;

const NOT_FOR_CLIENTS: &str =
    "the extended key usage of the certificate, or of its CA, does not allow client authentication";

#[derive(Debug)]
pub(super) struct Verifier {
    roots: RootCertStore,
    subjects: Vec<DistinguishedName>,
    crls: Vec<CertRevocationList<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
    accepts_server_certificates: bool,
}

/// The error for a certificate whose only fault is that it is for serverAuth alone.
#[derive(Debug, thiserror::Error)]
#[error("{NOT_FOR_CLIENTS}")]
struct ServerOnly(CertificateDer<'static>);

/// Why a certificate is refused.
#[derive(Clone)]
pub(super) struct Rejection {
    cause: String,
    /// The certificate, if its only fault is that it is for serverAuth alone.
    pub server_only: Option<CertificateDer<'static>>,
}

impl Verifier {
    /// For each issuer, the first of `crls` is used.
    pub(super) fn new(
        roots: RootCertStore,
        crls: &[CertificateRevocationListDer],
        accepts_server_certificates: bool,
    ) -> Result<Self> {
        ensure!(!roots.is_empty(), "`client_ca_files` is empty: list at least one CA file");
        let crls = crls.iter().map(|der| OwnedCertRevocationList::from_der(der).map(Into::into));
        let crls = crls.collect::<Result<_, _>>();
        Ok(Self {
            subjects: roots.subjects(),
            roots,
            crls: crls.context("`crl_files` contains a CRL that cannot be used")?,
            algorithms: tls::crypto().signature_verification_algorithms,
            accepts_server_certificates,
        })
    }

    /// If any CRL is configured, every CA in a chain needs an unexpired CRL. A certificate whose
    /// revocation status is unknown is refused.
    fn verify_for(
        &self,
        usage: KeyUsage,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<(), webpki::Error> {
        let crls: Vec<_> = self.crls.iter().collect();
        // The builder fails only if there is no CRL.
        let revocation = RevocationOptionsBuilder::new(&crls).ok().map(|options| {
            options
                .with_depth(RevocationCheckDepth::Chain)
                .with_status_policy(UnknownStatusPolicy::Deny)
                .with_expiration_policy(ExpirationPolicy::Enforce)
                .build()
        });
        let (algorithms, roots) = (self.algorithms.all, &self.roots.roots);
        EndEntityCert::try_from(leaf)?
            .verify_for_usage(algorithms, roots, intermediates, now, usage, revocation, None)
            .map(drop)
    }
}

impl ClientCertVerifier for Verifier {
    fn client_auth_mandatory(&self) -> bool {
        true
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.subjects
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verify_for = |usage| self.verify_for(usage, leaf, intermediates, now);
        match verify_for(KeyUsage::client_auth()) {
            Ok(()) => {}
            Err(webpki::Error::RequiredEkuNotFoundContext(_)) => {
                verify_for(KeyUsage::server_auth()).map_err(in_tls_terms)?;
                if !self.accepts_server_certificates {
                    return Err(other(ServerOnly(leaf.clone().into_owned())).into());
                }
            }
            Err(error) => return Err(in_tls_terms(error)),
        }
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(Error::General("only TLS 1.3 is allowed".to_owned()))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl Rejection {
    pub(super) fn new(cause: impl fmt::Display) -> Self {
        Self { cause: cause.to_string(), server_only: None }
    }
}

impl From<&Error> for Rejection {
    fn from(error: &Error) -> Self {
        match error {
            Error::InvalidCertificate(CertificateError::InvalidPurpose) => {
                Self::new(NOT_FOR_CLIENTS)
            }
            Error::InvalidCertificate(CertificateError::Other(OtherError(inner))) => {
                match inner.downcast_ref::<ServerOnly>() {
                    Some(fault) => Self { server_only: Some(fault.0.clone()), ..Self::new(fault) },
                    None => Self::new(error),
                }
            }
            _ => Self::new(error),
        }
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)
    }
}

/// rustls chooses the TLS alert for the caller by this error.
fn in_tls_terms(error: webpki::Error) -> Error {
    use webpki::Error as E;
    Error::from(match error {
        E::BadDer | E::BadDerTime | E::TrailingData(_) => CertificateError::BadEncoding,
        E::CertNotValidYet { time, not_before } => {
            CertificateError::NotValidYetContext { time, not_before }
        }
        E::CertExpired { time, not_after } => CertificateError::ExpiredContext { time, not_after },
        E::InvalidCertValidity => CertificateError::Expired,
        E::UnknownIssuer => CertificateError::UnknownIssuer,
        E::InvalidSignatureForPublicKey => CertificateError::BadSignature,
        E::RequiredEkuNotFoundContext(_) => CertificateError::InvalidPurpose,
        E::CertRevoked => CertificateError::Revoked,
        E::UnknownRevocationStatus => CertificateError::UnknownRevocationStatus,
        E::CrlExpired { time, next_update } => {
            CertificateError::ExpiredRevocationListContext { time, next_update }
        }
        E::IssuerNotCrlSigner => return CertRevocationListError::IssuerInvalidForCrl.into(),
        E::InvalidCrlSignatureForPublicKey => return CertRevocationListError::BadSignature.into(),
        error => other(error),
    })
}

fn other(error: impl std::error::Error + Send + Sync + 'static) -> CertificateError {
    CertificateError::Other(OtherError(Arc::new(error)))
}
