//! The signature algorithms that the relay accepts, and their verification by OpenSSL.
//!
//! RSA of 2048 bits or more (PKCS#1 v1.5 or PSS) and ECDSA of 256 bits or more, each with SHA-256,
//! SHA-384 or SHA-512. A NULL parameter may be present or absent.

use der::asn1::ObjectIdentifier as Oid;
use der::oid::db::rfc5912 as oid;
use der::{Any, Sequence};
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::pkey::{Id, PKeyRef, Public};
use openssl::rsa::Padding;
use openssl::sign::{RsaPssSaltlen, Verifier};
use x509_cert::spki::AlgorithmIdentifierOwned as Identifier;

use crate::refusal::signature::{Failure, OrFail, Reason};

const MIN_RSA_BITS: u32 = 2048;
/// A larger key would only make verification slower.
const MAX_RSA_BITS: u32 = 8192;
const MIN_EC_BITS: u32 = 256;

#[derive(Clone, Copy)]
pub struct Algorithm {
    scheme: Scheme,
    digest: MessageDigest,
}

#[derive(Clone, Copy)]
enum Scheme {
    Pkcs1,
    Pss { mask_digest: MessageDigest, salt_bytes: u16 },
    Ecdsa,
}

impl Algorithm {
    /// `content_digest` is the CMS signer's digest algorithm. It applies when `named` gives only
    /// the key algorithm.
    pub fn new(named: &Identifier, content_digest: Option<MessageDigest>) -> Result<Self, Failure> {
        let (scheme, digest) = match (named.oid, content_digest) {
            (oid::RSA_ENCRYPTION, Some(digest)) => (Scheme::Pkcs1, digest),
            (oid::ID_EC_PUBLIC_KEY, Some(digest)) => (Scheme::Ecdsa, digest),
            (oid::SHA_256_WITH_RSA_ENCRYPTION, _) => (Scheme::Pkcs1, MessageDigest::sha256()),
            (oid::SHA_384_WITH_RSA_ENCRYPTION, _) => (Scheme::Pkcs1, MessageDigest::sha384()),
            (oid::SHA_512_WITH_RSA_ENCRYPTION, _) => (Scheme::Pkcs1, MessageDigest::sha512()),
            (oid::ECDSA_WITH_SHA_256, _) => (Scheme::Ecdsa, MessageDigest::sha256()),
            (oid::ECDSA_WITH_SHA_384, _) => (Scheme::Ecdsa, MessageDigest::sha384()),
            (oid::ECDSA_WITH_SHA_512, _) => (Scheme::Ecdsa, MessageDigest::sha512()),
            (oid::ID_RSASSA_PSS, _) => return Self::pss(named.parameters.as_ref()),
            (other, _) => return Err(refused(other)),
        };
        Ok(Self { scheme, digest })
    }

    pub fn verify(
        self,
        key: &PKeyRef<Public>,
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), Failure> {
        let fits = match (self.scheme, key.id()) {
            (Scheme::Pkcs1 | Scheme::Pss { .. }, Id::RSA) | (Scheme::Pss { .. }, Id::RSA_PSS) => {
                (MIN_RSA_BITS..=MAX_RSA_BITS).contains(&key.bits())
            }
            (Scheme::Ecdsa, Id::EC) => key.bits() >= MIN_EC_BITS,
            _ => false,
        };
        Reason::AlgorithmRefused.unless(
            fits,
            format_args!("a {}-bit key of this kind is not accepted here", key.bits()),
        )?;
        let verified = self.verifier(key).and_then(|mut it| it.verify_oneshot(signature, message));
        // A failed verification leaves its cause on this thread's OpenSSL error stack. Clear the
        // stack, so that the cause does not appear in the next error.
        drop(ErrorStack::get());
        Reason::SignatureInvalid
            .unless(verified.unwrap_or(false), "the signature is not that key's over these bytes")
    }

    fn verifier(self, key: &PKeyRef<Public>) -> Result<Verifier<'_>, ErrorStack> {
        let mut verifier = Verifier::new(self.digest, key)?;
        match self.scheme {
            Scheme::Pkcs1 => verifier.set_rsa_padding(Padding::PKCS1)?,
            Scheme::Pss { mask_digest, salt_bytes } => {
                verifier.set_rsa_padding(Padding::PKCS1_PSS)?;
                verifier.set_rsa_mgf1_md(mask_digest)?;
                verifier.set_rsa_pss_saltlen(RsaPssSaltlen::custom(salt_bytes.into()))?;
            }
            Scheme::Ecdsa => {}
        }
        Ok(verifier)
    }

    fn pss(parameters: Option<&Any>) -> Result<Self, Failure> {
        let parameters: PssParameters = decode(parameters)?;
        if parameters.mask.oid != oid::ID_MGF_1 {
            return Err(refused(parameters.mask.oid));
        }
        Reason::AlgorithmRefused
            .unless(parameters.trailer.unwrap_or(1) == 1, "the PSS trailer is not 1")?;
        let scheme = Scheme::Pss {
            mask_digest: digest(&decode(parameters.mask.parameters.as_ref())?)?,
            salt_bytes: parameters.salt_bytes.unwrap_or(20),
        };
        Ok(Self { scheme, digest: digest(&parameters.digest)? })
    }
}

pub fn digest(named: &Identifier) -> Result<MessageDigest, Failure> {
    match named.oid {
        oid::ID_SHA_256 => Ok(MessageDigest::sha256()),
        oid::ID_SHA_384 => Ok(MessageDigest::sha384()),
        oid::ID_SHA_512 => Ok(MessageDigest::sha512()),
        other => Err(refused(other)),
    }
}

/// RFC 4055 §3.1. The first two members default to SHA-1, so here they must be present.
#[derive(Sequence)]
struct PssParameters {
    #[asn1(context_specific = "0")]
    digest: Identifier,
    #[asn1(context_specific = "1")]
    mask: Identifier,
    #[asn1(context_specific = "2", optional = "true")]
    salt_bytes: Option<u16>,
    #[asn1(context_specific = "3", optional = "true")]
    trailer: Option<u8>,
}

fn decode<'a, T>(parameters: Option<&'a Any>) -> Result<T, Failure>
where
    T: der::Choice<'a> + der::DecodeValue<'a>,
{
    let decoded = parameters.and_then(|parameters| parameters.decode_as().ok());
    decoded.ok_or("PSS must name SHA-256 or better").or_fail(Reason::AlgorithmRefused)
}

fn refused(algorithm: Oid) -> Failure {
    Reason::AlgorithmRefused.because(format_args!("algorithm {algorithm} is not accepted"))
}
