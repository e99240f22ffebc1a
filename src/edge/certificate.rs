//! A caller's certificate, checked again for each request (ch. 3.1).
//!
//! A cached verdict is reused only while none of its inputs can have changed.

use std::ops::Range;
use std::sync::Arc;

use der::Decode;
use der::oid::db::rfc4519::SERIAL_NUMBER;
use jiff::{SignedDuration, Timestamp};
use openssl::x509::X509;
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use x509_cert::Certificate;

use super::trust::{Loaded, Trust};
use super::verifier::Rejection;
use crate::call::Proof;
use crate::ids::{CertificateId, FINGERPRINT};
use crate::pki::{asn1_time, tls};

/// The longest time that a verdict is cached.
const VERDICT_LIFETIME: SignedDuration = SignedDuration::from_mins(1);

pub struct ClientCertificate {
    trust: Arc<Trust>,
    chain: Vec<CertificateDer<'static>>,
    pub id: Arc<CertificateId>,
    /// When each certificate of the chain expires.
    ends: Vec<Timestamp>,
    verdict: Mutex<Option<Verdict>>,
}

struct Verdict {
    by: Arc<Loaded>,
    holds: Range<Timestamp>,
    lapse: Option<Rejection>,
}

impl ClientCertificate {
    /// If the handshake verified the chain, `verified` gives the TLS settings that it used and the
    /// time.
    pub(super) fn new(
        trust: Arc<Trust>,
        chain: Vec<CertificateDer<'static>>,
        verified: Option<(Arc<Loaded>, Timestamp)>,
    ) -> Self {
        let parsed: Vec<_> = chain.iter().map(|der| Certificate::from_der(der).ok()).collect();
        let end = |certificate: &Certificate| {
            asn1_time::instant(certificate.tbs_certificate.validity.not_after.to_date_time())
        };
        let id = Arc::new(CertificateId {
            serial: parsed.first().and_then(Option::as_ref).and_then(subject_serial),
            fingerprint: chain.first().map(|leaf| fingerprint(leaf)).unwrap_or_default(),
        });
        let this = Self {
            trust,
            chain,
            id,
            ends: parsed.iter().flatten().map(end).collect(),
            verdict: Mutex::new(None),
        };
        *this.verdict.lock() = verified.map(|(by, at)| this.verdict(by, at, None));
        this
    }

    pub fn institution(&self) -> Proof {
        Proof::Certificate(Arc::clone(&self.id))
    }

    pub fn operator(&self) -> Proof {
        let read = || {
            let leaf = X509::from_der(self.chain.first()?).ok()?;
            let serial = hex::encode(leaf.serial_number().to_bn().ok()?.to_vec());
            Some(Proof::Operator { name: tls::common_name(leaf.subject_name()), serial })
        };
        read().unwrap_or(Proof::Nothing)
    }

    /// Why the certificate is invalid at `now`, or `None` if it is valid.
    pub(super) fn lapse(&self, now: Timestamp) -> Option<Rejection> {
        let mut verdict = self.verdict.lock();
        verdict.take_if(|old| !old.holds.contains(&now) || !self.trust.is_current(&old.by));
        let judge = || {
            let by = self.trust.current();
            let lapse = by.verify(&self.chain, now).err();
            self.verdict(by, now, lapse)
        };
        verdict.get_or_insert_with(judge).lapse.clone()
    }

    fn verdict(&self, by: Arc<Loaded>, now: Timestamp, lapse: Option<Rejection>) -> Verdict {
        // A validity period is in whole seconds, and includes its last second.
        let ahead = |end: &&Timestamp| end.as_second() >= now.as_second();
        let ends = self.ends.iter().chain(by.crl_ends()).filter(ahead);
        let until = ends.fold(now + VERDICT_LIFETIME, |soonest, end| soonest.min(*end));
        Verdict { holds: now..until, by, lapse }
    }
}

pub(super) fn id_of(der: &[u8]) -> CertificateId {
    let serial = Certificate::from_der(der).ok().as_ref().and_then(subject_serial);
    CertificateId { serial, fingerprint: fingerprint(der) }
}

/// Returns `None` if the certificate has two serialNumbers, because choosing one would be a guess.
fn subject_serial(certificate: &Certificate) -> Option<Arc<str>> {
    let attributes = certificate.tbs_certificate.subject.0.iter().flat_map(|set| set.0.iter());
    let mut serials = attributes.filter(|attribute| attribute.oid == SERIAL_NUMBER);
    let only = serials.next().filter(|_| serials.next().is_none())?;
    let serial = str::from_utf8(only.value.value()).ok();
    serial.filter(|serial| !serial.starts_with(FINGERPRINT)).map(Arc::from)
}

/// Names an OV certificate too, which may lack a serialNumber (guideline p. 102).
fn fingerprint(der: &[u8]) -> Arc<str> {
    format!("{FINGERPRINT}{}", hex::encode(openssl::sha::sha256(der))).into()
}
