//! Verifies an OCSP response (RFC 6960 §3.2). `x509-ocsp` only parses a response.

use std::sync::Arc;
use std::time::Duration;

use der::oid::db::{rfc5280, rfc6960};
use der::{Decode, Encode};
use jiff::Timestamp;
use openssl::sha::sha1;
use quick_cache::sync::Cache;
use x509_cert::ext::pkix::ExtendedKeyUsage;
use x509_ocsp::{
    BasicOcspResponse, CertId, CertStatus, OcspGeneralizedTime, OcspResponse, OcspResponseStatus,
    ResponderId, ResponseData, SingleResponse,
};

use crate::bounds;
use crate::config::OcspConfig;
use crate::identity::cms::ber::{self, Element};
use crate::identity::signing_time::after;
use crate::identity::x509::certificate::Certificate;
use crate::identity::x509::path::Trust;
use crate::pki::asn1_time;
use crate::refusal::signature::{Failure, OrFail, Reason};

/// A certificate's status according to its CA. A suspended certificate (효력정지) counts as revoked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Good,
    Revoked,
    Unknown,
}

pub struct Question {
    pub id: CertId,
    pub issuer: Arc<Certificate>,
    pub nonce: [u8; 16],
}

#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub status: Status,
    pub fresh_until: Timestamp,
}

pub struct Judge {
    trusted: Vec<Arc<Certificate>>,
    /// A cache of responders' certificates, keyed by DER. OpenSSL takes longer to parse a
    /// certificate than to verify with it.
    seen: Cache<Vec<u8>, Arc<Certificate>>,
    require_nonce: bool,
    max_age: Duration,
    skew: Duration,
}

impl Judge {
    pub fn load(config: &OcspConfig, skew: Duration) -> anyhow::Result<Self> {
        Ok(Self {
            trusted: Certificate::load(&config.responder_files)?,
            seen: Cache::new(bounds::CA_ADDRESSES),
            require_nonce: config.require_nonce,
            max_age: config.max_age,
            skew,
        })
    }

    pub fn judge(&self, der: &[u8], asked: &Question, now: Timestamp) -> Result<Answer, Failure> {
        let response = OcspResponse::from_der(der).or_fail(Reason::OcspMalformed)?;
        let status = response.response_status;
        Reason::OcspRefused
            .unless(status == OcspResponseStatus::Successful, format_args!("{status:?}"))?;
        let bytes =
            response.response_bytes.filter(|it| it.response_type == rfc6960::ID_PKIX_OCSP_BASIC);
        let bytes = bytes.ok_or("not a basic response").or_fail(Reason::OcspMalformed)?.response;
        let basic = BasicOcspResponse::from_der(bytes.as_bytes()).or_fail(Reason::OcspMalformed)?;
        let [signed] = Element::read(bytes.as_bytes())
            .and_then(Element::leading)
            .or_fail(Reason::OcspMalformed)?;

        let responders = self.responders(&basic, &asked.issuer, now);
        Reason::OcspResponder.unless(
            !responders.is_empty(),
            "the responder is not the issuer, the issuer's valid delegate, \
             or a valid certificate in ocsp.responder_files",
        )?;
        let (algorithm, signature) = (&basic.signature_algorithm, &basic.signature);
        Reason::OcspSignature.unless(
            responders.iter().any(|it| it.verify(algorithm, signed.raw, signature).is_ok()),
            format_args!(
                "verification of the response's signature failed (algorithm {})",
                algorithm.oid
            ),
        )?;

        let data = &basic.tbs_response_data;
        let mut about_ours = data.responses.iter().filter(|it| is_same(&it.cert_id, &asked.id));
        let (Some(single), None) = (about_ours.next(), about_ours.next()) else {
            return Err(Reason::OcspOtherCertificate
                .because("expected exactly one answer for this certificate"));
        };
        let mut extensions =
            data.response_extensions.iter().chain(&single.single_extensions).flatten();
        Reason::OcspMalformed.unless(
            extensions.all(|it| !it.critical || it.extn_id == rfc6960::ID_PKIX_OCSP_NONCE),
            "the response has an unknown critical extension",
        )?;
        self.check_nonce(data, &asked.nonce)?;
        let status = match single.cert_status {
            CertStatus::Good(_) => Status::Good,
            CertStatus::Revoked(_) => Status::Revoked,
            CertStatus::Unknown(_) => Status::Unknown,
        };
        Ok(Answer { status, fresh_until: self.fresh_until(single, now)? })
    }

    /// The authorised certificates that match the responder's id (§4.2.2.2). Two may match during a
    /// key rotation.
    fn responders(
        &self,
        response: &BasicOcspResponse,
        issuer: &Arc<Certificate>,
        now: Timestamp,
    ) -> Vec<Arc<Certificate>> {
        let is_named =
            |it: &x509_cert::TbsCertificate| match &response.tbs_response_data.responder_id {
                ResponderId::ByName(name) => *name == it.subject,
                ResponderId::ByKey(hash) => {
                    hash.as_bytes()
                        == sha1(it.subject_public_key_info.subject_public_key.raw_bytes())
                }
            };
        let known = self.trusted.iter().chain([issuer]);
        let known = known.filter(|it| is_named(it.fields()) && it.is_valid_at(now)).cloned();
        let enclosed = response.certs.iter().flatten().find(|it| is_named(&it.tbs_certificate));
        let delegate = enclosed.and_then(|it| self.read(it)).filter(|delegate| {
            let usages =
                delegate.extension::<ExtendedKeyUsage>().map(|it| it.0).unwrap_or_default();
            let issuer_alone = Trust { roots: vec![Arc::clone(issuer)], intermediates: Vec::new() };
            usages.contains(&rfc5280::ID_KP_OCSP_SIGNING)
                && delegate.fields().issuer == issuer.fields().subject
                && issuer_alone.verify(delegate, &[], now).is_ok()
        });
        known.chain(delegate).collect()
    }

    fn read(&self, enclosed: &x509_cert::Certificate) -> Option<Arc<Certificate>> {
        let der = enclosed.to_der().ok()?;
        self.seen.get_or_insert_with(&der, || Certificate::from_der(&der)).ok()
    }

    fn check_nonce(&self, data: &ResponseData, sent: &[u8]) -> Result<(), Failure> {
        let mut extensions = data.response_extensions.iter().flatten();
        let Some(echo) = extensions.find(|it| it.extn_id == rfc6960::ID_PKIX_OCSP_NONCE) else {
            return Reason::OcspNonce.unless(!self.require_nonce, "the response has no nonce");
        };
        // RFC 2560 did not require a second OCTET STRING around the nonce, so both forms are
        // accepted.
        let echo = echo.extn_value.as_bytes();
        let same = echo == ber::encode(ber::OCTET_STRING, &[sent]) || echo == sent;
        Reason::OcspNonce.unless(same, "the response's nonce does not match the request")
    }

    /// A missing nextUpdate means that newer information is always available (§4.2.2.1). Such an
    /// answer is valid only at the time when it was made.
    fn fresh_until(&self, single: &SingleResponse, now: Timestamp) -> Result<Timestamp, Failure> {
        let instant = |time: OcspGeneralizedTime| asn1_time::instant(time.0.to_date_time());
        let from = instant(single.this_update);
        let until = single.next_update.map_or(from, instant).min(after(from, self.max_age));
        Reason::OcspStale.unless(
            from <= after(now, self.skew) && now <= after(until, self.skew),
            format_args!("the answer is valid from {from} to {until}, and it is now {now:.0}"),
        )?;
        Ok(until)
    }
}

/// Ignores the hash algorithm's NULL parameter, which a responder may omit.
fn is_same(one: &CertId, other: &CertId) -> bool {
    one.hash_algorithm.oid == other.hash_algorithm.oid
        && one.issuer_name_hash == other.issuer_name_hash
        && one.issuer_key_hash == other.issuer_key_hash
        && one.serial_number == other.serial_number
}
