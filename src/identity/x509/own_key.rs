//! Loads the relay's own joint certificates in the formats that Korean CAs issue, and signs with
//! them.
//!
//! A CA's tool writes `signCert.der` with `signPri.key` and `kmCert.der` with `kmPri.key`, or
//! exports PKCS#12. The `.key` files are PKCS#8 encrypted with SEED. There are three such schemes,
//! and OpenSSL does not read all of them.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use cms::cert::IssuerAndSerialNumber;
use der::asn1::{ObjectIdentifier as Oid, UtcTime};
use der::oid::db::{rfc5911, rfc5912};
use der::{Any, Decode, Encode};
use jiff::Timestamp;
use openssl::hash::MessageDigest;
use openssl::pkey::{Id, PKey, Private};
use openssl::sha::{sha1, sha256};
use openssl::sign::Signer;
use openssl::x509::X509;
use x509_cert::spki::AlgorithmIdentifierOwned;
use zeroize::Zeroizing;

use super::certificate::Certificate;
use crate::config::OwnKeyConfig;
use crate::identity::cms::ber::{self, CONTEXT_0, Element, SEQUENCE, SET, encode};
use crate::identity::cms::seed_cipher;
use crate::pki::key_file::{self, Password};
use crate::pki::pem::Block;

const SEED_CBC_WITH_SHA1: Oid = Oid::new_unwrap("1.2.410.200004.1.15");
/// The IV of the oldest scheme. That scheme is identified by the OID of SEED-CBC itself.
const FIXED_IV: &[u8] = b"0123456789012345";
const MAX_ITERATIONS: usize = 10_000_000;

pub struct OwnKey {
    pub certificate: Arc<Certificate>,
    pub key: PKey<Private>,
}

impl OwnKey {
    pub fn load(config: &OwnKeyConfig) -> Result<Self> {
        seed_cipher::load_provider()?;
        let name = config.key_file.display();
        let password = Password::read(config.password_file.as_deref())?;
        let (key, enclosed) = open(&key_file::find(&config.key_file)?, &password)
            .with_context(|| name.to_string())?;
        let certificates = match &config.cert_file {
            Some(file) => key_file::certificates(file, &password)?,
            None => enclosed.iter().map(|it| it.to_der()).collect::<Result<_, _>>()?,
        };
        let certificates = certificates.iter().map(|der| Certificate::from_der(der));
        let certificates: Vec<_> = certificates.collect::<Result<_>>().context("`cert_file`")?;
        ensure!(
            !certificates.is_empty(),
            "{name} contains no certificate, so it needs `cert_file`"
        );
        ensure!(key.id() == Id::RSA, "{name} is not an RSA key");
        let certificate = certificates.into_iter().find(|it| it.key.public_eq(&key));
        let certificate = certificate
            .with_context(|| format!("{name} is another certificate's key; check `cert_file`"))?;
        if !certificate.is_valid_at(Timestamp::now()) {
            // Not fatal: data calls do not need this certificate, and must still work after a
            // restart.
            let until = certificate.not_after();
            tracing::warn!(key_file = %name, %until, "signed consents may fail: \
                the relay's joint certificate is not valid now");
        }
        Ok(Self { certificate, key })
    }

    pub fn algorithm() -> AlgorithmIdentifierOwned {
        let oid = rfc5912::SHA_256_WITH_RSA_ENCRYPTION;
        AlgorithmIdentifierOwned { oid, parameters: Some(Any::null()) }
    }

    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        Ok(Signer::new(MessageDigest::sha256(), &self.key)?.sign_oneshot_to_vec(message)?)
    }

    /// A CMS SignedData with `content` attached, in the profile of guideline p. 110.
    pub fn sign_cms(&self, content: &[u8], now: Timestamp) -> Result<Vec<u8>> {
        let oid = |oid: Oid| encode(ber::OID, &[oid.as_bytes()]);
        let attribute =
            |name, value: &[u8]| encode(SEQUENCE, &[&oid(name), &encode(SET, &[value])]);
        let (version, data) = (encode(ber::INTEGER, &[&[1]]), oid(rfc5911::ID_DATA));
        let digest = encode(SEQUENCE, &[&oid(rfc5912::ID_SHA_256)]);
        let time = UtcTime::from_unix_duration(now.as_duration().unsigned_abs())?.to_der()?;
        // Shortest first, which is the DER order for this set.
        let attributes = [
            attribute(rfc5911::ID_CONTENT_TYPE, &data),
            attribute(rfc5911::ID_SIGNING_TIME, &time),
            attribute(rfc5911::ID_MESSAGE_DIGEST, &encode(ber::OCTET_STRING, &[&sha256(content)])),
        ]
        .concat();
        let fields = self.certificate.fields();
        let id = IssuerAndSerialNumber {
            issuer: fields.issuer.clone(),
            serial_number: fields.serial_number.clone(),
        };
        let signature = encode(ber::OCTET_STRING, &[&self.sign(&encode(SET, &[&attributes]))?]);
        let (id, algorithm) = (id.to_der()?, Self::algorithm().to_der()?);
        let attributes = encode(CONTEXT_0, &[&attributes]);
        let signer =
            encode(SEQUENCE, &[&version, &id, &digest, &attributes, &algorithm, &signature]);

        let content = encode(CONTEXT_0, &[&encode(ber::OCTET_STRING, &[content])]);
        let members = [
            version,
            encode(SET, &[&digest]),
            encode(SEQUENCE, &[&data, &content]),
            encode(CONTEXT_0, &[&self.certificate.der]),
            encode(SET, &[&signer]),
        ];
        Ok(crate::identity::cms::signed_data::content_info(&encode(SEQUENCE, &[&members.concat()])))
    }
}

/// The private key, and any certificates in the same file.
fn open(block: &Block, password: &Password) -> Result<(PKey<Private>, Vec<X509>)> {
    let members = Element::read(&block.der).and_then(Element::leading).ok();
    let korean = members.and_then(|[scheme, key]| open_korean(scheme, key, password.expose()));
    let Some(plain) = korean else { return key_file::open(block, password) };
    let key = plain.ok().and_then(|plain| PKey::private_key_from_der(&plain).ok());
    Ok((key.ok_or_else(|| password.failure())?, Vec::new()))
}

/// Decrypts the two older Korean schemes, which derive the key with PBKDF1. `None` for any other
/// scheme.
fn open_korean(
    scheme: Element<'_>,
    encrypted: Element<'_>,
    password: &str,
) -> Option<Result<Zeroizing<Vec<u8>>>> {
    let [name, parameters] = scheme.leading().ok()?;
    let name = Oid::from_der(name.raw).ok()?;
    let [salt, iterations] = parameters.leading().ok()?;
    [SEED_CBC_WITH_SHA1, seed_cipher::SEED_CBC].contains(&name).then(|| {
        let iterations = ber::number(iterations.value);
        ensure!(iterations <= MAX_ITERATIONS, "too many iterations");
        let salted = Zeroizing::new([password.as_bytes(), salt.value].concat());
        let derived = Zeroizing::new((1..iterations).fold(sha1(&salted), |hash, _| sha1(&hash)));
        let (key, rest) = derived.split_at(seed_cipher::BYTES);
        let derived_iv = sha1(rest);
        let iv = if name == seed_cipher::SEED_CBC {
            FIXED_IV
        } else {
            &derived_iv[..seed_cipher::BYTES]
        };
        seed_cipher::decrypt(key, iv, encrypted.value)
    })
}
