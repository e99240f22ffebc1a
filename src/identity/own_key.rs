//! The relay's own joint certificates, loaded as Korean CAs issue them, and signing with them.
//!
//! A CA's tool writes `signCert.der` with `signPri.key` and `kmCert.der` with `kmPri.key`, or exports
//! PKCS#12. The `.key` files are PKCS#8 under SEED, in three schemes that OpenSSL only partly reads.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use cms::cert::IssuerAndSerialNumber;
use der::asn1::{ObjectIdentifier as Oid, UtcTime};
use der::oid::db::{rfc5911, rfc5912};
use der::{Any, Decode, Encode};
use jiff::Timestamp;
use openssl::hash::MessageDigest;
use openssl::pkcs12::Pkcs12;
use openssl::pkey::{Id, PKey, Private};
use openssl::sha::{sha1, sha256};
use openssl::sign::Signer;
use x509_cert::spki::AlgorithmIdentifierOwned;
use zeroize::Zeroizing;

use super::ber::{self, CONTEXT_0, Element, SEQUENCE, SET, encode};
use super::certificate::Certificate;
use super::seed;
use crate::config::OwnKeyConfig;
use crate::files;
use crate::names::Secret;

const SEED_CBC_WITH_SHA1: Oid = Oid::new_unwrap("1.2.410.200004.1.15");
/// The IV of the oldest scheme, which is named by the OID of SEED-CBC itself.
const FIXED_IV: &[u8] = b"0123456789012345";
const MAX_ITERATIONS: usize = 10_000_000;

pub struct OwnKey {
    pub certificate: Arc<Certificate>,
    pub key: PKey<Private>,
}

impl OwnKey {
    pub fn load(config: &OwnKeyConfig) -> Result<Self> {
        seed::load_provider()?;
        let name = config.key_file.display();
        let password = config.password_file.as_deref().map(files::read_secret).transpose()?;
        let (key, mut certificates) =
            read_key(config, password.as_ref()).with_context(|| name.to_string())?;
        if let Some(file) = &config.cert_file {
            certificates = Certificate::load(&[file])?;
        }
        ensure!(!certificates.is_empty(), "{name} holds no certificate, so it needs `cert_file`");
        ensure!(key.id() == Id::RSA, "{name} is not an RSA key");
        let certificate = certificates.into_iter().find(|it| it.key.public_eq(&key));
        let certificate =
            certificate.with_context(|| format!("{name} is another certificate's key"))?;
        if !certificate.is_valid_at(Timestamp::now()) {
            // Not fatal: data calls do not need it, and must survive a restart.
            let until = certificate.not_after();
            tracing::warn!(key_file = %name, %until, "the relay's joint certificate is not valid now");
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
        // Shortest first, which is the order that DER gives this set.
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
        Ok(super::signed::content_info(&encode(SEQUENCE, &[&members.concat()])))
    }
}

/// The key, and the certificates that its file holds too.
fn read_key(
    config: &OwnKeyConfig,
    password: Option<&Secret>,
) -> Result<(PKey<Private>, Vec<Arc<Certificate>>)> {
    let der = key_der(config)?;
    let unopened = || match password {
        Some(_) => anyhow!("the password does not open this key"),
        None => anyhow!("the key is encrypted, so it needs `password_file`"),
    };
    let password = password.map_or("", Secret::expose);
    ensure!(!password.contains('\0'), "the password holds a NUL");
    let [first, second] = Element::read(&der).and_then(Element::leading).context("not a key")?;
    if first.tag == SEQUENCE {
        let key = match open_korean(first, second, password) {
            Some(plain) => plain.ok().and_then(|plain| PKey::private_key_from_der(&plain).ok()),
            None => PKey::private_key_from_pkcs8_passphrase(&der, password.as_bytes()).ok(),
        };
        return Ok((key.ok_or_else(unopened)?, Vec::new()));
    }
    let Ok(archive) = Pkcs12::from_der(&der) else {
        return Ok((
            PKey::private_key_from_der(&der).map_err(|_| anyhow!("not a key"))?,
            Vec::new(),
        ));
    };
    let archive = archive.parse2(password).map_err(|_| unopened())?;
    let certificates = archive.cert.into_iter().chain(archive.ca.into_iter().flatten());
    let certificates = certificates.map(|it| Certificate::from_der(&it.to_der()?));
    Ok((archive.pkey.context("the PKCS#12 has no key")?, certificates.collect::<Result<_>>()?))
}

/// The file as it is, or the key in it if it is PEM.
fn key_der(config: &OwnKeyConfig) -> Result<Zeroizing<Vec<u8>>> {
    let Ok(text) = files::read_text(&config.key_file).map(Zeroizing::new) else {
        return files::read_bytes(&config.key_file).map(Zeroizing::new);
    };
    let (_, rest) = text.split_once("PRIVATE KEY-----").context("not a key in PEM or DER form")?;
    let digits = rest.split('-').next().unwrap_or_default().split_whitespace();
    let der = super::nonce::decode_base64(Zeroizing::new(digits.collect::<String>()).as_bytes());
    der.map(Zeroizing::new).context("the PEM is damaged, or encrypted otherwise than as PKCS#8")
}

/// The two older Korean schemes, which derive the key with PBKDF1. `None` for any other.
fn open_korean(
    scheme: Element<'_>,
    encrypted: Element<'_>,
    password: &str,
) -> Option<Result<Zeroizing<Vec<u8>>>> {
    let [name, parameters] = scheme.leading().ok()?;
    let name = Oid::from_der(name.raw).ok()?;
    let [salt, iterations] = parameters.leading().ok()?;
    [SEED_CBC_WITH_SHA1, seed::SEED_CBC].contains(&name).then(|| {
        let iterations = ber::number(iterations.value);
        ensure!(iterations <= MAX_ITERATIONS, "too many iterations");
        let salted = Zeroizing::new([password.as_bytes(), salt.value].concat());
        let derived = Zeroizing::new((1..iterations).fold(sha1(&salted), |hash, _| sha1(&hash)));
        let (key, rest) = derived.split_at(seed::BYTES);
        let derived_iv = sha1(rest);
        let iv = if name == seed::SEED_CBC { FIXED_IV } else { &derived_iv[..seed::BYTES] };
        seed::decrypt(key, iv, encrypted.value)
    })
}
