//! CMS SignedData (RFC 5652) with its content attached and one signer: reading and verifying.
//!
//! OpenSSL's own CMS verification is not used. It assumes e-mail certificates, and cannot find a
//! signer whose issuer name is reversed.

use std::sync::Arc;

use anyhow::{Context, ensure};
use cms::content_info::ContentInfo;
use cms::signed_data::{SignedData, SignerIdentifier, SignerInfo};
use der::asn1::{ObjectIdentifier as Oid, OctetString};
use der::oid::db::rfc5911 as oid;
use der::{Decode, DecodeOwned, Encode};
use jiff::Timestamp;
use x509_cert::TbsCertificate;
use x509_cert::ext::pkix::SubjectKeyIdentifier;
use x509_cert::time::Time;

use super::algorithm::{self, Algorithm};
use super::ber::{self, Element};
use crate::identity::nonce::decode_base64;
use crate::identity::x509::certificate::{self, Certificate};
use crate::pki::asn1_time;
use crate::refusal::signature::{Failure, OrFail, Reason};

const MAX_CERTIFICATES: usize = 8;

/// A parsed SignedData. Do not trust any field until [`Signed::verify`] succeeds.
pub struct Signed {
    /// The whole ContentInfo, as it was received.
    pub received: Vec<u8>,
    pub content: Vec<u8>,
    pub certificates: Vec<Vec<u8>>,
    pub signer: SignerInfo,
    content_type: Oid,
    /// The signed attributes in the order received. The `cms` crate would sort them, which changes
    /// the digest.
    attributes: Vec<u8>,
}

impl Signed {
    pub fn read(ber: &[u8]) -> Result<Self, Failure> {
        Self::parse(ber).or_fail(Reason::SignatureMalformed)
    }

    /// Reads standard or URL-safe base64, as sent in requests.
    pub fn read_base64(text: &[u8]) -> Result<Self, Failure> {
        Self::read(&decode_base64(text).ok_or("not base64").or_fail(Reason::SignatureMalformed)?)
    }

    /// The enclosed certificate that the signer names.
    pub fn signer_der(&self) -> Result<&[u8], Failure> {
        let found = self.certificates.iter().find(|der| {
            x509_cert::Certificate::from_der(der).is_ok_and(|it| self.names(&it.tbs_certificate))
        });
        let found = found.ok_or("the signer's certificate is not enclosed");
        found.map(Vec::as_slice).or_fail(Reason::SignerMissing)
    }

    pub fn signer_certificate(&self) -> Result<Arc<Certificate>, Failure> {
        Certificate::from_der(self.signer_der()?).or_fail(Reason::SignatureMalformed)
    }

    /// Whether the signer claims to be the holder of `certificate`.
    pub fn names(&self, certificate: &TbsCertificate) -> bool {
        match &self.signer.sid {
            SignerIdentifier::IssuerAndSerialNumber(id) => certificate::is_named(certificate, id),
            SignerIdentifier::SubjectKeyIdentifier(id) => {
                matches!(certificate.get::<SubjectKeyIdentifier>(), Ok(Some((_, own))) if own == *id)
            }
        }
    }

    /// Checks that the key of `certificate` signed the content.
    pub fn verify(&self, certificate: &Certificate) -> Result<(), Failure> {
        let digest = algorithm::digest(&self.signer.digest_alg)?;
        let algorithm = Algorithm::new(&self.signer.signature_algorithm, Some(digest))?;
        let signature = self.signer.signature.as_bytes();
        if self.signer.signed_attrs.is_none() {
            return algorithm.verify(&certificate.key, &self.content, signature);
        }
        let content_type: Oid = self.attribute(oid::ID_CONTENT_TYPE, "contentType")?;
        let signed_digest: OctetString = self.attribute(oid::ID_MESSAGE_DIGEST, "messageDigest")?;
        let digest =
            openssl::hash::hash(digest, &self.content).or_fail(Reason::AlgorithmRefused)?;
        Reason::ContentAltered.unless(
            content_type == self.content_type && signed_digest.as_bytes() == &*digest,
            "the content is not what the signed attributes describe",
        )?;
        algorithm.verify(&certificate.key, &self.attributes, signature)
    }

    /// Verifies a subject's signature, and returns the signing time. The signature must also cover
    /// the signing time (guideline p. 110).
    pub fn verify_dated(&self, certificate: &Certificate) -> Result<Timestamp, Failure> {
        let signed_at = self.signing_time()?;
        self.verify(certificate)?;
        Ok(signed_at)
    }

    pub fn check_attributes(&self) -> Result<(), Failure> {
        self.attribute::<Oid>(oid::ID_CONTENT_TYPE, "contentType")?;
        self.attribute::<OctetString>(oid::ID_MESSAGE_DIGEST, "messageDigest")?;
        self.signing_time().map(drop)
    }

    pub fn signing_time(&self) -> Result<Timestamp, Failure> {
        let time: Time = self.attribute(oid::ID_SIGNING_TIME, "signingTime")?;
        Ok(asn1_time::instant(time.to_date_time()))
    }

    /// RFC 5652 §11: each of these attributes occurs once, with one value.
    fn attribute<T: DecodeOwned>(&self, wanted: Oid, name: &str) -> Result<T, Failure> {
        let attributes = self.signer.signed_attrs.iter().flat_map(|set| set.iter());
        let mut values = attributes.filter(|it| it.oid == wanted).flat_map(|it| it.values.iter());
        match (values.next(), values.next()) {
            (Some(value), None) => {
                value.to_der().and_then(|der| T::from_der(&der)).or_fail(Reason::SignatureMalformed)
            }
            (None, _) => {
                Err(Reason::AttributeMissing.because(format_args!("{name} is not signed")))
            }
            _ => Err(Reason::SignatureMalformed.because(format_args!("{name} is signed twice"))),
        }
    }

    fn parse(ber: &[u8]) -> anyhow::Result<Self> {
        let der = Element::read(ber)?.to_der()?;
        let info = ContentInfo::from_der(&der).context("not a CMS ContentInfo")?;
        ensure!(info.content_type == oid::ID_SIGNED_DATA, "the CMS is not a SignedData");
        let data: SignedData = info.content.decode_as().context("not a CMS SignedData")?;
        let content = data.encap_content_info.econtent.context("the content is not attached")?;
        let content: OctetString = content.decode_as().context("the content is not a string")?;
        let signers = data.signer_infos.0.into_vec();
        let count = signers.len();
        let Ok([signer]) = <[SignerInfo; 1]>::try_from(signers) else {
            anyhow::bail!("there must be one signer, not {count}");
        };

        let [_, wrapped] = Element::read(&der)?.leading()?;
        let [data_as_sent] = wrapped.leading()?;
        let members = data_as_sent.children()?;
        let certificates = match tagged_0(&members) {
            Some(set) => set.children()?.iter().map(|it| it.raw.to_vec()).collect(),
            None => Vec::new(),
        };
        ensure!(certificates.len() <= MAX_CERTIFICATES, "over {MAX_CERTIFICATES} certificates");
        let [signer_as_sent] = members.last().context("no signers")?.leading()?;
        // §5.4: the signature covers the attributes encoded with the SET tag.
        let attributes = tagged_0(&signer_as_sent.children()?)
            .map(|set| ber::encode(ber::SET, &[set.value]))
            .unwrap_or_default();

        let content_type = data.encap_content_info.econtent_type;
        Ok(Self {
            content: content.into_bytes(),
            received: ber.to_vec(),
            certificates,
            signer,
            content_type,
            attributes,
        })
    }
}

fn tagged_0<'a>(members: &[Element<'a>]) -> Option<Element<'a>> {
    members.iter().copied().find(|member| member.tag == ber::CONTEXT_0)
}

/// Wraps a bare SignedData in its ContentInfo.
pub fn content_info(signed_data: &[u8]) -> Vec<u8> {
    let kind = ber::encode(ber::OID, &[oid::ID_SIGNED_DATA.as_bytes()]);
    ber::encode(ber::SEQUENCE, &[&kind, &ber::encode(ber::CONTEXT_0, &[signed_data])])
}
