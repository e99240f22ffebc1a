//! Reads private keys and certificates in the container formats that CAs and their tools produce.

use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use der::{AnyRef, Decode, Tag, Tagged};
use openssl::pkcs7::Pkcs7;
use openssl::pkcs12::{ParsedPkcs12_2, Pkcs12};
use openssl::pkey::{PKey, Private};
use openssl::provider::Provider;
use openssl::x509::{X509, X509Ref};

use super::pem::{self, Block};
use crate::files;
use crate::ids::Secret;

/// The content of `password_file`, if that key is set.
#[derive(Default)]
pub struct Password(Option<Secret>);

impl Password {
    pub fn read(file: Option<&Path>) -> Result<Self> {
        file.map(files::read_secret).transpose().map(Self).context("`password_file`")
    }

    pub fn expose(&self) -> &str {
        self.0.as_ref().map_or("", Secret::expose)
    }

    pub fn failure(&self) -> Error {
        match self.0 {
            Some(_) => anyhow!("the password does not open this key"),
            None => anyhow!("the key is encrypted, so it needs `password_file`"),
        }
    }
}

/// Loads OpenSSL's legacy provider for the life of the process. The legacy provider has SEED, and
/// the RC2 of older PKCS#12 files. Signature verification is not weakened, because each verifier
/// lists the algorithms that it accepts.
pub fn has_legacy_ciphers() -> bool {
    static LEGACY: LazyLock<Option<Provider>> =
        LazyLock::new(|| Provider::try_load(None, "legacy", true).ok());
    LEGACY.is_some()
}

/// The file's first private key, not yet decrypted.
pub fn find(path: &Path) -> Result<Block> {
    let is_key = |block: &Block| block.label.is_empty() || block.label.ends_with("PRIVATE KEY");
    let found = pem::blocks(path)?.into_iter().find(is_key);
    found.with_context(|| format!("{} holds no private key in PEM, DER or PKCS#12", path.display()))
}

/// Returns the key and, for a PKCS#12 file, the certificates in the file.
pub fn open(block: &Block, password: &Password) -> Result<(PKey<Private>, Vec<X509>)> {
    let (Block { label, headers, der }, phrase) = (block, password.expose().as_bytes());
    if let Ok(archive) = Pkcs12::from_der(der) {
        let ParsedPkcs12_2 { pkey, cert, ca } = unpack(&archive, password)?;
        let certificates = cert.into_iter().chain(ca.into_iter().flatten()).collect();
        return Ok((pkey.context("the PKCS#12 has no key")?, certificates));
    }
    // An `EncryptedPrivateKeyInfo` starts with its encryption scheme. Other keys start with a
    // version.
    let is_pkcs8 = Vec::<AnyRef>::from_der(der)
        .is_ok_and(|members| members.iter().map(Tagged::tag).eq([Tag::Sequence, Tag::OctetString]));
    if headers.is_empty() && !is_pkcs8 {
        return Ok((
            PKey::private_key_from_der(der)
                .map_err(|_| anyhow!("not a private key in a supported format"))?,
            Vec::new(),
        ));
    }
    has_legacy_ciphers();
    let key = if is_pkcs8 {
        PKey::private_key_from_pkcs8_passphrase(der, phrase)
    } else {
        let lines: Vec<_> = der.chunks(48).map(|line| BASE64_STANDARD.encode(line)).collect();
        let digits = lines.join("\n");
        let pem =
            format!("-----BEGIN {label}-----\n{headers}\n\n{digits}\n-----END {label}-----\n");
        PKey::private_key_from_pem_passphrase(pem.as_bytes(), phrase)
    };
    Ok((key.map_err(|_| password.failure())?, Vec::new()))
}

pub fn private_key(path: &Path, password: &Password) -> Result<PKey<Private>> {
    Ok(open(&find(path)?, password).with_context(|| path.display().to_string())?.0)
}

/// The DER of every certificate in the file. A file without a certificate is an error.
pub fn certificates(path: &Path, password: &Password) -> Result<Vec<Vec<u8>>> {
    let mut all = Vec::new();
    for block in pem::blocks(path)? {
        all.extend(certificates_in(&block, password).with_context(|| path.display().to_string())?);
    }
    ensure!(!all.is_empty(), "{} holds no certificate in PEM, DER or PKCS#12", path.display());
    Ok(all)
}

fn certificates_in(Block { label, der, .. }: &Block, password: &Password) -> Result<Vec<Vec<u8>>> {
    let encode = |certificate: &X509Ref| Ok(certificate.to_der()?);
    match &**label {
        "TRUSTED CERTIFICATE" => {
            bail!("OpenSSL's trust settings are not supported; save the certificate without them")
        }
        // Some CAs also label a PKCS#7 bundle as CERTIFICATE.
        "" | "CERTIFICATE" | "X509 CERTIFICATE" | "PKCS7" | "CMS" => {}
        _ => return Ok(Vec::new()),
    }
    if let Ok(bundle) = Pkcs7::from_der(der) {
        let certificates = bundle.signed().and_then(|signed| signed.certificates());
        certificates.into_iter().flatten().map(encode).collect()
    } else if let Ok(archive) = Pkcs12::from_der(der) {
        let ParsedPkcs12_2 { cert, ca, .. } = unpack(&archive, password).context(
            "a PKCS#12 with a password is supported only for the relay's own certificate; \
             save other certificates as PEM",
        )?;
        cert.into_iter().chain(ca.into_iter().flatten()).map(|it| encode(&it)).collect()
    } else {
        Ok(vec![der.to_vec()])
    }
}

fn unpack(archive: &Pkcs12, password: &Password) -> Result<ParsedPkcs12_2> {
    has_legacy_ciphers();
    archive.parse2(password.expose()).map_err(|_| password.failure())
}
