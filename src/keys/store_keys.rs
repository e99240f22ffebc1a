//! The store keys: for encryption at rest (AES-256-GCM, with a key id), for the keyed hashes by
//! which encrypted values are looked up, and for sealing the history.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use arc_swap::ArcSwap;
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use serde::{Deserialize, Serialize};

use super::seal::SealKeys;
use crate::ids::Ci;
use crate::{keys, random};

pub struct StoreKeys {
    keys: ArcSwap<BTreeMap<u16, Arc<LessSafeKey>>>,
    seal_keys: ArcSwap<SealKeys>,
    index: hmac::Key,
}

/// A keyed hash, stored in place of a value that must not be stored in plaintext.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fingerprint(pub [u8; 16]);

#[derive(Debug, thiserror::Error)]
pub enum Unopenable {
    #[error("the value was encrypted with storage-{0}.key, which is missing")]
    MissingKey(u16),
    #[error("the value is damaged, or was encrypted with another key")]
    Damaged,
}

impl StoreKeys {
    pub fn load(keys_dir: &Path) -> Result<Self> {
        let keys = ArcSwap::from_pointee(storage_keys(keys_dir)?);
        let index = keys::symmetric(&keys_dir.join("index.key"))?;
        let seal_keys = ArcSwap::from_pointee(SealKeys::load(keys_dir)?);
        Ok(Self { keys, seal_keys, index: hmac::Key::new(hmac::HMAC_SHA256, &*index) })
    }

    /// Loads newly added keys. A storage key that is already loaded stays unchanged, even if its
    /// file was changed or removed.
    pub fn reload(&self, keys_dir: &Path) -> Result<()> {
        let (mut keys, seal_keys) = (storage_keys(keys_dir)?, SealKeys::load(keys_dir)?);
        keys.append(&mut BTreeMap::clone(&self.keys.load()));
        self.keys.store(Arc::new(keys));
        self.seal_keys.store(Arc::new(seal_keys));
        Ok(())
    }

    pub fn seal_keys(&self) -> Arc<SealKeys> {
        self.seal_keys.load_full()
    }

    /// The number of the storage key that encrypts.
    pub fn key_in_use(&self) -> u16 {
        self.keys.load().last_key_value().map_or(0, |(number, _)| *number)
    }

    /// Encrypts `plain` so that decryption requires the same `context`, such as the value's table
    /// and key. The result is the storage key's number, a random nonce, the ciphertext and the tag.
    pub fn encrypt(&self, context: &[u8], plain: &[u8]) -> Vec<u8> {
        let keys = self.keys.load();
        let (number, key) = keys.last_key_value().expect("at least one storage key is loaded");
        let nonce = random::bytes::<NONCE_LEN>();
        let mut sealed = [&number.to_be_bytes()[..], &nonce, plain].concat();
        let tag = key
            .seal_in_place_separate_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(context),
                &mut sealed[2 + NONCE_LEN..],
            )
            .expect("AES-GCM takes any input under 64 GiB");
        sealed.extend_from_slice(tag.as_ref());
        sealed
    }

    pub fn decrypt(&self, context: &[u8], sealed: &[u8]) -> Result<Vec<u8>, Unopenable> {
        let (number, rest) = sealed.split_first_chunk().ok_or(Unopenable::Damaged)?;
        let (nonce, ciphertext) = rest.split_first_chunk().ok_or(Unopenable::Damaged)?;
        let number = u16::from_be_bytes(*number);
        let keys = self.keys.load();
        let key = keys.get(&number).ok_or(Unopenable::MissingKey(number))?;
        let mut plain = ciphertext.to_vec();
        let length = key
            .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(context), &mut plain)
            .map_err(|_| Unopenable::Damaged)?
            .len();
        plain.truncate(length);
        Ok(plain)
    }

    /// Hashes `parts` for one `purpose`. Lengths are hashed too, so the boundaries between parts
    /// are unambiguous.
    pub fn fingerprint<'a>(
        &self,
        purpose: &'a str,
        parts: impl IntoIterator<Item = &'a str>,
    ) -> Fingerprint {
        let mut short = [0; 16];
        short.copy_from_slice(&self.hash(purpose, parts).as_ref()[..16]);
        Fingerprint(short)
    }

    /// Store keys with a single encryption key derived from `parts`, for values that are issued on
    /// every call. That many random nonces would exceed the safe limit for one storage key.
    /// `purpose` must differ from the purpose of every fingerprint.
    pub fn derived<'a>(&self, purpose: &'a str, parts: impl IntoIterator<Item = &'a str>) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, self.hash(purpose, parts).as_ref());
        let key = LessSafeKey::new(key.expect("SHA-256 gives the 32 bytes of a key"));
        Self {
            keys: ArcSwap::from_pointee([(0, key.into())].into()),
            seal_keys: self.seal_keys().into(),
            index: self.index.clone(),
        }
    }

    fn hash<'a>(&self, purpose: &'a str, parts: impl IntoIterator<Item = &'a str>) -> hmac::Tag {
        let mut hash = hmac::Context::with_key(&self.index);
        for part in std::iter::once(purpose).chain(parts) {
            hash.update(&(part.len() as u64).to_be_bytes());
            hash.update(part.as_bytes());
        }
        hash.sign()
    }

    /// The fingerprint that identifies a subject in indexes and in the history.
    pub fn subject(&self, ci: &Ci) -> Fingerprint {
        self.fingerprint("subject", [ci.expose()])
    }

    #[cfg(any(test, feature = "fuzz"))]
    pub fn for_tests(seed: u8) -> Self {
        Self {
            keys: ArcSwap::from_pointee([(1, aes_key(&[seed; 32]).expect("a key").into())].into()),
            seal_keys: ArcSwap::from_pointee(SealKeys::from_seed(&[seed; 32]).expect("a seed")),
            index: hmac::Key::new(hmac::HMAC_SHA256, &[seed; 32]),
        }
    }
}

fn storage_keys(keys_dir: &Path) -> Result<BTreeMap<u16, Arc<LessSafeKey>>> {
    let paths = keys::numbered(keys_dir, "storage")?.into_iter();
    paths.map(|(number, path)| Ok((number, aes_key(&*keys::symmetric(&path)?)?.into()))).collect()
}

fn aes_key(bytes: &[u8; 32]) -> Result<LessSafeKey> {
    UnboundKey::new(&AES_256_GCM, bytes).map(LessSafeKey::new).map_err(|_| anyhow!("bad AES key"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ciphertext_opens_only_whole_in_its_place_and_with_its_key() {
        let store_keys = StoreKeys::for_tests(1);
        let sealed = store_keys.encrypt(b"here", b"110123456789");
        assert_eq!(store_keys.decrypt(b"here", &sealed).unwrap(), b"110123456789");
        assert!(store_keys.decrypt(b"there", &sealed).is_err());
        assert!(StoreKeys::for_tests(2).decrypt(b"here", &sealed).is_err());
        for length in 0..sealed.len() {
            assert!(store_keys.decrypt(b"here", &sealed[..length]).is_err());
        }
    }

    #[test]
    fn parts_of_a_fingerprint_do_not_run_together() {
        let store_keys = StoreKeys::for_tests(1);
        assert_ne!(
            store_keys.fingerprint("slot", ["1", "23"]),
            store_keys.fingerprint("slot", ["12", "3"])
        );
    }
}
