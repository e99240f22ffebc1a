//! SEED-CBC (RFC 4269), Korea's block cipher, which OpenSSL 3 keeps in its legacy provider.

use anyhow::{anyhow, ensure};
use der::asn1::ObjectIdentifier as Oid;
use openssl::symm::{self, Cipher};
use zeroize::Zeroizing;

use crate::pki::key_file::has_legacy_ciphers;

pub const SEED_CBC: Oid = Oid::new_unwrap("1.2.410.200004.1.4");
/// A key, a block and an IV all have this size.
pub const BYTES: usize = 16;

pub fn load_provider() -> anyhow::Result<()> {
    ensure!(has_legacy_ciphers(), "SEED needs OpenSSL's legacy provider (legacy.so): install it");
    Ok(())
}

pub fn decrypt(key: &[u8], iv: &[u8], encrypted: &[u8]) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    load_provider()?;
    ensure!(
        key.len() == BYTES && iv.len() == BYTES,
        "a SEED key and IV must be {BYTES} bytes each"
    );
    let plain = symm::decrypt(Cipher::seed_cbc(), key, Some(iv), encrypted);
    plain.map(Zeroizing::new).map_err(|_| anyhow!("SEED decryption failed"))
}
