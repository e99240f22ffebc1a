//! A certificate, read once for its fields (`x509-cert`) and once for its cryptography (OpenSSL).

use std::sync::Arc;

use anyhow::Context;
use cms::cert::IssuerAndSerialNumber;
use der::Decode;
use der::asn1::BitString;
use der::oid::AssociatedOid;
use der::oid::db::rfc4519::ORGANIZATION_NAME;
use der::oid::db::rfc5280::ID_AD_OCSP;
use jiff::Timestamp;
use openssl::pkey::{PKey, Public};
use openssl::x509::X509;
use url::Url;
use x509_cert::TbsCertificate;
use x509_cert::ext::pkix::name::{DistributionPointName, GeneralName};
use x509_cert::ext::pkix::{
    AuthorityInfoAccessSyntax, BasicConstraints, CrlDistributionPoints, KeyUsage, KeyUsages,
};
use x509_cert::name::RelativeDistinguishedName;
use x509_cert::spki::AlgorithmIdentifierOwned;

use crate::identity::cms::algorithm::Algorithm;
use crate::pki::{asn1_time, tls};
use crate::refusal::signature::{Failure, Reason};

pub struct Certificate {
    pub der: Vec<u8>,
    pub parsed: x509_cert::Certificate,
    pub x509: X509,
    pub key: PKey<Public>,
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> anyhow::Result<Arc<Self>> {
        let parsed = x509_cert::Certificate::from_der(der).context("not an X.509 certificate")?;
        let x509 = X509::from_der(der).context("not an X.509 certificate")?;
        let key = x509.public_key().context("the certificate's key is unreadable")?;
        Ok(Arc::new(Self { der: der.to_vec(), parsed, x509, key }))
    }

    /// Every certificate in the files, each PEM or DER.
    pub fn load(paths: &[impl AsRef<std::path::Path>]) -> anyhow::Result<Vec<Arc<Self>>> {
        let mut all = Vec::new();
        for path in paths.iter().map(AsRef::as_ref) {
            for der in tls::certificates(path, None)? {
                all.push(Self::from_der(&der).with_context(|| path.display().to_string())?);
            }
        }
        Ok(all)
    }

    pub fn fields(&self) -> &TbsCertificate {
        &self.parsed.tbs_certificate
    }

    /// Returns `None` if the extension is absent, repeated or unreadable. Such an extension grants
    /// nothing.
    pub fn extension<'a, T: Decode<'a> + AssociatedOid>(&'a self) -> Option<T> {
        self.fields().get().ok().flatten().map(|(_critical, extension)| extension)
    }

    pub fn has_usage(&self, usage: KeyUsages) -> bool {
        self.extension::<KeyUsage>().is_some_and(|usages| usages.0.contains(usage))
    }

    /// Whether the key may be used for `usage`. A certificate without keyUsage permits every usage.
    pub fn permits(&self, usage: KeyUsages) -> bool {
        self.x509.key_usage().is_none() || self.has_usage(usage)
    }

    pub fn is_ca(&self) -> bool {
        self.extension::<BasicConstraints>().is_some_and(|constraints| constraints.ca)
    }

    /// A subject's certificate must be a signing certificate, and must not be a CA certificate.
    pub fn check_key_usage(&self) -> Result<(), Failure> {
        Reason::KeyUsage.unless(!self.is_ca(), "the certificate is a CA's")?;
        Reason::KeyUsage.unless(
            self.has_usage(KeyUsages::DigitalSignature)
                || self.has_usage(KeyUsages::NonRepudiation),
            "keyUsage has neither digitalSignature nor nonRepudiation",
        )
    }

    pub fn not_before(&self) -> Timestamp {
        asn1_time::instant(self.fields().validity.not_before.to_date_time())
    }

    pub fn not_after(&self) -> Timestamp {
        asn1_time::instant(self.fields().validity.not_after.to_date_time())
    }

    pub fn is_valid_at(&self, now: Timestamp) -> bool {
        (self.not_before()..=self.not_after()).contains(&now)
    }

    /// Whether the issuer's `O=` is `organisation`. The portal identifies CAs by `O=`.
    pub fn is_issued_by(&self, organisation: &str) -> bool {
        self.fields().issuer.0.iter().flat_map(|part| part.0.iter()).any(|attribute| {
            attribute.oid == ORGANIZATION_NAME
                && attribute.value.value().eq_ignore_ascii_case(organisation.as_bytes())
        })
    }

    /// The bits of the public key. A key identifier is a hash of these bits.
    pub fn key_bits(&self) -> &[u8] {
        self.fields().subject_public_key_info.subject_public_key.raw_bytes()
    }

    /// The names of the CRLs that cover this certificate.
    pub fn distribution_points(&self) -> Vec<GeneralName> {
        let points = self.extension::<CrlDistributionPoints>().unwrap_or_default();
        let names = points.0.into_iter().filter_map(|point| match point.distribution_point? {
            DistributionPointName::FullName(names) => Some(names),
            DistributionPointName::NameRelativeToCRLIssuer(_) => None,
        });
        names.flatten().collect()
    }

    /// The first HTTP or HTTPS URL of the issuer's OCSP responder.
    pub fn ocsp_url(&self) -> Option<Url> {
        let access = self.extension::<AuthorityInfoAccessSyntax>()?.0;
        let ocsp = access.iter().filter(|it| it.access_method == ID_AD_OCSP);
        ocsp.filter_map(|it| url(&it.access_location)).find(|url| url.scheme().starts_with("http"))
    }

    /// Verifies this key's signature on a CRL or an OCSP response.
    pub fn verify(
        &self,
        algorithm: &AlgorithmIdentifierOwned,
        message: &[u8],
        signature: &BitString,
    ) -> Result<(), Failure> {
        Algorithm::new(algorithm, None)?.verify(&self.key, message, signature.raw_bytes())
    }
}

/// Whether `id` identifies the certificate. The comparison is lenient: one mobile toolkit writes
/// the issuer's parts in reverse order, and string types vary. This is safe, because an id only
/// selects the key, and the signature must still be verified.
pub fn is_named(certificate: &TbsCertificate, id: &IssuerAndSerialNumber) -> bool {
    fn text(part: &RelativeDistinguishedName) -> Vec<(&[u8], &[u8])> {
        part.0.iter().map(|attribute| (attribute.oid.as_bytes(), attribute.value.value())).collect()
    }
    let issuer = || certificate.issuer.0.iter().map(text);
    let named = || id.issuer.0.iter().map(text);
    certificate.serial_number == id.serial_number
        && (issuer().eq(named()) || issuer().eq(named().rev()))
}

pub fn url(name: &GeneralName) -> Option<Url> {
    let GeneralName::UniformResourceIdentifier(text) = name else { return None };
    text.as_str().parse().ok()
}
