//! Verifies a consent signed with a joint certificate (guideline p. 114) in three steps, cheapest
//! first.
//!
//! [`JointCa::verify`] needs no network. [`Verified::check_status`] asks whether the certificate is
//! revoked. [`InGoodStanding::identify`] asks for the CI, and needs the result of the second step.

pub mod content;
pub mod person_info;
pub mod ucpid;

use std::sync::Arc;

use anyhow::ensure;
use der::asn1::ObjectIdentifier as Oid;
use jiff::Timestamp;
use x509_cert::ext::pkix::KeyUsages;

use super::cms::signed_data::Signed;
use super::nonce;
use super::revocation::crl_sources::Crls;
use super::revocation::ocsp::Ocsp;
use super::revocation::ocsp_response::Status;
use super::signing_time::SigningWindow;
use super::verifier_threads::VerifierThreads;
use super::x509::certificate::Certificate;
use super::x509::own_key::OwnKey;
use super::x509::path::{Path, Trust};
use crate::config::JointCaConfig;
use crate::ids::{Ci, OrgCode};
use crate::refusal::signature::{Failure, Reason};
use content::{Consent, IdentityRequest};
use person_info::Layout;
use ucpid::Ucpid;

pub struct JointCa {
    organisation: String,
    trust: Trust,
    policies: Vec<Oid>,
    window: SigningWindow,
    ocsp: Option<Ocsp>,
    crls: Crls,
    ucpid: Arc<Ucpid>,
    threads: VerifierThreads,
}

/// The request's two signatures in base64, and the nonce that each signature must contain.
#[derive(Clone)]
pub struct JointSignatures {
    pub consent: String,
    pub consent_nonce: String,
    pub identity_request: String,
    pub identity_nonce: String,
}

/// Two valid, recent signatures by the same allowed certificate.
pub struct Verified {
    /// The consent's JSON.
    pub document: String,
    /// The nonces of the consent and of the identity request. The caller must refuse a nonce that
    /// was already used.
    pub nonces: [Vec<u8>; 2],
    identity_request: Vec<u8>,
    path: Path,
    ca: Arc<JointCa>,
}

/// Verified signatures whose certificate is not revoked.
pub struct InGoodStanding(Verified);

impl JointCa {
    pub(super) fn load(
        config: &JointCaConfig,
        window: SigningWindow,
        layout: Layout,
        threads: &VerifierThreads,
    ) -> anyhow::Result<Self> {
        let signing = Arc::new(OwnKey::load(&config.signing_key)?);
        ensure!(
            signing.certificate.permits(KeyUsages::DigitalSignature),
            "`signing_key` lacks digitalSignature; use the files named signCert and signPri"
        );
        let ocsp = config.ocsp.enabled.then(|| Ocsp::load(config, &signing, window.skew, threads));
        Ok(Self {
            organisation: config.issuer_organisation.clone(),
            trust: Trust {
                roots: Certificate::load(&config.root_files)?,
                intermediates: Certificate::load(&config.intermediate_files)?,
            },
            policies: config.policies.iter().map(|policy| policy.0).collect(),
            window,
            ocsp: ocsp.transpose()?,
            crls: Crls::load(config, window.skew, threads)?,
            ucpid: Arc::new(Ucpid::load(config, signing, layout, threads)?),
            threads: threads.clone(),
        })
    }

    /// `listed` are the certificate policies that the portal allows. If `listed` is not empty, it
    /// replaces the configured policies.
    pub async fn verify(
        self: &Arc<Self>,
        signatures: JointSignatures,
        listed: Vec<Oid>,
        now: Timestamp,
    ) -> Result<Verified, Failure> {
        let ca = Arc::clone(self);
        self.threads.run(move || ca.verify_here(&signatures, &listed, now)).await
    }

    fn verify_here(
        self: Arc<Self>,
        sent: &JointSignatures,
        listed: &[Oid],
        now: Timestamp,
    ) -> Result<Verified, Failure> {
        let second = Failure::in_identity_request;
        let consent = Signed::read_base64(sent.consent.as_bytes())?;
        let request = Signed::read_base64(sent.identity_request.as_bytes()).map_err(second)?;
        let certificate = consent.signer_certificate()?;
        let consent_time = consent.verify_dated(&certificate)?;
        Reason::SignersDiffer.unless(
            request.signer_der().map_err(second)? == certificate.der,
            "the two signatures are by different certificates",
        )?;
        let request_time = request.verify_dated(&certificate).map_err(second)?;

        let path = self.trust.verify(&certificate, &consent.certificates, now)?;
        Reason::OtherCa.unless(
            certificate.is_issued_by(&self.organisation),
            format_args!("the issuer is not O={}", self.organisation),
        )?;
        certificate.check_key_usage()?;
        path.check_policy(if listed.is_empty() { &self.policies } else { listed })?;

        self.window.check(consent_time, now)?;
        self.window.check(request_time, now).map_err(second)?;
        let Consent { document, nonce } = Consent::read(&consent.content)?;
        let identity = IdentityRequest::read(&request.content).map_err(second)?;
        let nonces = [
            nonce::check(nonce.as_bytes(), &sent.consent_nonce)?,
            nonce::check(&identity.nonce, &sent.identity_nonce).map_err(second)?,
        ];
        Ok(Verified { document, nonces, identity_request: request.received, path, ca: self })
    }

    /// CRLs are the fallback when the OCSP answer is missing or unusable. CRLs never override an
    /// OCSP answer of "revoked" or "unknown".
    async fn status(&self, path: &Path, now: Timestamp) -> Result<Status, Failure> {
        if let Some(ocsp) = &self.ocsp {
            match ocsp.status(path, now).await {
                Err(failure) if self.crls.has_sources() => {
                    tracing::warn!(ca = self.organisation, %failure, "OCSP failed; trying CRLs");
                }
                answer => return answer,
            }
        }
        self.crls.status(path, now).await
    }
}

impl Verified {
    pub async fn check_status(self, now: Timestamp) -> Result<InGoodStanding, Failure> {
        self.ca.crls.check_issuers(&self.path, now).await?;
        match self.ca.status(&self.path, now).await? {
            Status::Good => Ok(InGoodStanding(self)),
            Status::Revoked => Err(Reason::Revoked.because("the CA has revoked or suspended it")),
            Status::Unknown => Err(Reason::StatusUnknown.because("the CA does not know it")),
        }
    }
}

impl InGoodStanding {
    /// The CI of the certificate's holder.
    pub async fn identify(
        self,
        provider: OrgCode,
        tx_id: &str,
        now: Timestamp,
    ) -> Result<Ci, Failure> {
        let Verified { ca, path, identity_request, .. } = self.0;
        let ci = ca.ucpid.identify(path, identity_request, (provider, tx_id), now).await;
        ci.map_err(Failure::in_identity_request)
    }
}
