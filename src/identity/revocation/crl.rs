//! One certificate revocation list: verifying it and looking a certificate up (RFC 5280 §6.3).

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Context, ensure};
use der::Decode;
use der::asn1::BitString;
use der::oid::db::rfc5280;
use jiff::Timestamp;
use rustls::pki_types::CertificateRevocationListDer;
use rustls::pki_types::pem::PemObject;
use x509_cert::crl::TbsCertList;
use x509_cert::ext::pkix::name::{DistributionPointName, GeneralName};
use x509_cert::ext::pkix::{IssuingDistributionPoint, KeyUsages};

use super::ocsp_response::Status;
use crate::identity::cms::ber::{self, Element};
use crate::identity::signing_time::after;
use crate::identity::x509::certificate::{self, Certificate};
use crate::pki::asn1_time;
use crate::refusal::signature::{Failure, OrFail, Reason};

/// A CRL whose issuer's signature has been verified.
pub struct Crl {
    pub this_update: Timestamp,
    next_update: Timestamp,
    scope: Option<IssuingDistributionPoint>,
    revoked: HashSet<Box<[u8]>>,
}

impl Crl {
    /// Reads DER or PEM.
    pub fn verify(bytes: &[u8], issuer: &Certificate) -> Result<Self, Failure> {
        let pem = CertificateRevocationListDer::from_pem_slice(bytes).ok();
        let der = pem.as_deref().filter(|_| bytes.first() != Some(&ber::SEQUENCE)).unwrap_or(bytes);
        let [signed, _, signature] =
            Element::read(der).and_then(Element::leading).or_fail(Reason::CrlMalformed)?;
        let signature = BitString::from_der(signature.raw).or_fail(Reason::CrlMalformed)?;
        let list = read_list(signed).or_fail(Reason::CrlMalformed)?;
        Reason::CrlScope
            .unless(list.issuer == issuer.fields().subject, "the CRL was issued by another CA")?;
        Reason::CrlSignature.unless(issuer.permits(KeyUsages::CRLSign), "the CA lacks cRLSign")?;
        issuer.verify(&list.signature, signed.raw, &signature).or_fail(Reason::CrlSignature)?;
        Self::of(list).or_fail(Reason::CrlMalformed)
    }

    pub fn check_fresh(&self, now: Timestamp, skew: Duration) -> Result<(), Failure> {
        let (from, until) = (self.this_update, self.next_update);
        Reason::CrlStale.unless(
            from <= after(now, skew) && now <= until,
            format_args!("the CRL is valid from {from} to {until}, and it is now {now:.0}"),
        )
    }

    pub fn status(&self, certificate: &Certificate) -> Result<Status, Failure> {
        if self.revoked.contains(certificate.fields().serial_number.as_bytes()) {
            return Ok(Status::Revoked);
        }
        // A partitioned CRL says nothing about the certificates of other partitions.
        let covered = self.scope.as_ref().is_none_or(|scope| covers(scope, certificate));
        Reason::CrlScope.unless(covered, "the CRL's scope does not cover this certificate")?;
        Ok(Status::Good)
    }

    fn of(list: TbsCertList) -> anyhow::Result<Self> {
        let mut scope = None;
        for extension in list.crl_extensions.iter().flatten() {
            // Matched by an explicit OID, because `x509-cert` 0.2 gives this type the wrong OID.
            if extension.extn_id == rfc5280::ID_CE_ISSUING_DISTRIBUTION_POINT {
                let read = IssuingDistributionPoint::from_der(extension.extn_value.as_bytes())?;
                ensure!(!read.indirect_crl, "indirect CRLs are not supported");
                scope = Some(read);
            } else {
                ensure!(
                    extension.extn_id != rfc5280::ID_CE_DELTA_CRL_INDICATOR,
                    "delta CRLs are not supported"
                );
                ensure!(!extension.critical, "unknown critical extension {}", extension.extn_id);
            }
        }
        let entries = list.revoked_certificates.into_iter().flatten();
        let next_update = list.next_update.context("the CRL has no nextUpdate")?;
        Ok(Self {
            this_update: asn1_time::instant(list.this_update.to_date_time()),
            next_update: asn1_time::instant(next_update.to_date_time()),
            scope,
            revoked: entries.map(|entry| entry.serial_number.as_bytes().into()).collect(),
        })
    }
}

/// A version 1 CRL omits the version field, but `x509-cert` requires that field.
fn read_list(signed: Element<'_>) -> der::Result<TbsCertList> {
    if signed.value.first() == Some(&ber::INTEGER) {
        return TbsCertList::from_der(signed.raw);
    }
    TbsCertList::from_der(&ber::encode(ber::SEQUENCE, &[&[ber::INTEGER, 1, 0], signed.value]))
}

fn covers(scope: &IssuingDistributionPoint, certificate: &Certificate) -> bool {
    let other_kind = if certificate.is_ca() {
        scope.only_contains_user_certs
    } else {
        scope.only_contains_ca_certs
    };
    let named = match &scope.distribution_point {
        None => true,
        Some(DistributionPointName::FullName(names)) => (certificate.distribution_points().iter())
            .any(|own| names.iter().any(|name| is_same_point(name, own))),
        Some(DistributionPointName::NameRelativeToCRLIssuer(_)) => false,
    };
    named
        && !other_kind
        && !scope.only_contains_attribute_certs
        && scope.only_some_reasons.is_none()
}

/// LDAP URLs are compared ignoring letter case and any attribute name in the URL.
fn is_same_point(one: &GeneralName, other: &GeneralName) -> bool {
    let entry = |name| {
        let url = certificate::url(name).filter(|url| url.scheme() == "ldap")?;
        Some(url[..url::Position::AfterPath].to_ascii_lowercase())
    };
    one == other || entry(one).is_some_and(|one| Some(one) == entry(other))
}
