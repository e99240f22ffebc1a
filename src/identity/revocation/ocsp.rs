//! Queries a joint CA's OCSP responder (RFC 6960), and caches the answers for a short time.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use der::asn1::{BitString, OctetString};
use der::oid::db::{rfc5912, rfc6960};
use der::{Any, Encode};
use jiff::Timestamp;
use openssl::sha::sha1;
use quick_cache::sync::Cache;
use url::Url;
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_ocsp::ext::Nonce;
use x509_ocsp::{CertId, OcspRequest, Request, Signature, TbsRequest};

use super::ocsp_response::{Answer, Judge, Question, Status};
use crate::config::JointCaConfig;
use crate::identity::ca_guard::CaGuard;
use crate::identity::ca_http::CaHttp;
use crate::identity::signing_time::after;
use crate::identity::verifier_threads::VerifierThreads;
use crate::identity::x509::own_key::OwnKey;
use crate::identity::x509::path::Path;
use crate::refusal::signature::{Failure, OrFail, Reason};
use crate::{bounds, random};

pub struct Ocsp {
    url: Option<Url>,
    signer: Option<Arc<OwnKey>>,
    judge: Arc<Judge>,
    cache_for: Duration,
    /// Keyed by the DER of the certificate's id.
    answers: Cache<Vec<u8>, Answer>,
    http_client: CaHttp,
    guard: CaGuard,
    threads: VerifierThreads,
}

impl Ocsp {
    pub fn load(
        ca: &JointCaConfig,
        own: &Arc<OwnKey>,
        skew: Duration,
        threads: &VerifierThreads,
    ) -> anyhow::Result<Self> {
        let http_client = CaHttp::load(ca)?;
        ca.ocsp.url.iter().try_for_each(|url| http_client.pool(url).map(drop))?;
        Ok(Self {
            url: ca.ocsp.url.clone(),
            signer: ca.ocsp.sign_requests.then(|| Arc::clone(own)),
            judge: Arc::new(Judge::load(&ca.ocsp, skew)?),
            cache_for: ca.ocsp.cache_for,
            answers: Cache::new(bounds::CACHED_STATUSES),
            http_client,
            guard: CaGuard::new(ca.calls, Reason::OcspUnreachable),
            threads: threads.clone(),
        })
    }

    /// Takes a [`Path`], so an address is read only from a certificate that has been verified.
    pub async fn status(&self, path: &Path, now: Timestamp) -> Result<Status, Failure> {
        let question = question(path).or_fail(Reason::Untrusted)?;
        let key = question.id.to_der().or_fail(Reason::Untrusted)?;
        if let Some(answer) = self.answers.get(&key).filter(|answer| now < answer.fresh_until) {
            return Ok(answer.status);
        }
        let url = self.url.clone().or_else(|| path.end().ocsp_url());
        let url = url.ok_or("neither ocsp.url nor the certificate names a responder");
        let url = url.or_fail(Reason::OcspUnreachable)?;

        let (id, nonce) = (question.id.clone(), question.nonce);
        let request = match self.signer.clone() {
            Some(own) => {
                self.threads
                    .run(move || request(id, nonce, Some(&own)).or_fail(Reason::OwnKey))
                    .await?
            }
            None => request(id, nonce, None).or_fail(Reason::Untrusted)?,
        };
        let exchange = async {
            let reply =
                self.http_client.post(&url, "application/ocsp-request", request.into()).await;
            reply.with_context(|| url.to_string()).or_fail(Reason::OcspUnreachable)
        };
        let response = self.guard.call(exchange).await?;
        let judge = Arc::clone(&self.judge);
        let mut answer = self.threads.run(move || judge.judge(&response, &question, now)).await?;

        answer.fresh_until = answer.fresh_until.min(after(now, self.cache_for));
        // "Unknown" is not cached, because the responder may soon learn of a newly issued
        // certificate.
        if answer.status != Status::Unknown && now < answer.fresh_until {
            self.answers.insert(key, answer);
        }
        Ok(answer.status)
    }
}

/// The id uses SHA-1, which every responder supports (RFC 5019 §2.1.1). The hash only identifies
/// the certificate.
pub fn question(path: &Path) -> der::Result<Question> {
    let fields = path.end().fields();
    let id = CertId {
        hash_algorithm: AlgorithmIdentifierOwned {
            oid: rfc5912::ID_SHA_1,
            parameters: Some(Any::null()),
        },
        issuer_name_hash: OctetString::new(sha1(&fields.issuer.to_der()?))?,
        issuer_key_hash: OctetString::new(sha1(path.issuer().key_bits()))?,
        serial_number: fields.serial_number.clone(),
    };
    Ok(Question { id, issuer: Arc::clone(path.issuer()), nonce: random::bytes() })
}

pub fn request(id: CertId, nonce: [u8; 16], signer: Option<&OwnKey>) -> anyhow::Result<Vec<u8>> {
    let nonce = Extension {
        extn_id: rfc6960::ID_PKIX_OCSP_NONCE,
        critical: false,
        extn_value: OctetString::new(Nonce::new(nonce)?.to_der()?)?,
    };
    let name = |own: &OwnKey| GeneralName::DirectoryName(own.certificate.fields().subject.clone());
    let tbs_request = TbsRequest {
        requestor_name: signer.map(name),
        request_list: vec![Request { req_cert: id, single_request_extensions: None }],
        request_extensions: Some(vec![nonce]),
        ..TbsRequest::default()
    };
    let optional_signature = match signer {
        Some(own) => Some(Signature {
            signature_algorithm: OwnKey::algorithm(),
            signature: BitString::from_bytes(&own.sign(&tbs_request.to_der()?)?)?,
            certs: Some(vec![own.certificate.parsed.clone()]),
        }),
        None => None,
    };
    Ok(OcspRequest { tbs_request, optional_signature }.to_der()?)
}
