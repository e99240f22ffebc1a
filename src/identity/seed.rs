//! SEED-CBC (RFC 4269), Korea's block cipher, which OpenSSL 3 keeps in its legacy provider.

use std::sync::LazyLock;

use anyhow::{Context, anyhow, ensure};
use der::asn1::ObjectIdentifier as Oid;
use openssl::provider::Provider;
use openssl::symm::{self, Cipher};
use zeroize::Zeroizing;

pub const SEED_CBC: Oid = Oid::new_unwrap("1.2.410.200004.1.4");
/// The size of a key, a block and an IV alike.
pub const BYTES: usize = 16;

/// Loads the legacy provider for the life of the process. It also has the RC2 of older PKCS#12
/// files. No signature check is weakened by that: each names the algorithms it accepts.
pub fn load_provider() -> anyhow::Result<()> {
    static LEGACY: LazyLock<Option<Provider>> =
        LazyLock::new(|| Provider::try_load(None, "legacy", true).ok());
    LEGACY
        .as_ref()
        .map(drop)
        .context("SEED needs OpenSSL's legacy provider (legacy.so): install it")
}

pub fn decrypt(key: &[u8], iv: &[u8], encrypted: &[u8]) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    load_provider()?;
    ensure!(key.len() == BYTES && iv.len() == BYTES, "a SEED key and IV are {BYTES} bytes each");
    let plain = symm::decrypt(Cipher::seed_cbc(), key, Some(iv), encrypted);
    plain.map(Zeroizing::new).map_err(|_| anyhow!("SEED decryption failed"))
}
