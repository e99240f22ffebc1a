//! The Ed25519 keys that seal the history. `seal-N.key` contains a seed. An auditor needs only the
//! public key.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use openssl::pkey::{Id, PKey};

use crate::keys;
use crate::pki::pem;

/// Oldest first, and never empty. The newest key signs.
pub struct SealKeys(Vec<Ed25519KeyPair>);

pub struct PublicKeys(Vec<Vec<u8>>);

/// The key id, followed by the Ed25519 signature. The key id is the first bytes of the public key.
pub type Signature = [u8; KEY_ID_BYTES + 64];

pub const KEY_ID_BYTES: usize = 8;

impl SealKeys {
    pub fn load(keys_dir: &Path) -> Result<Self> {
        let paths = keys::numbered(keys_dir, "seal")?;
        let pairs = paths.values().map(|path| pair(&*keys::symmetric(path)?));
        pairs.collect::<Result<_>>().map(Self)
    }

    #[cfg(any(test, feature = "fuzz"))]
    pub fn from_seed(seed: &[u8; 32]) -> Result<Self> {
        Ok(Self(vec![pair(seed)?]))
    }

    pub fn sign(&self, message: &[u8]) -> Signature {
        let key = self.0.last().expect("at least one key is loaded");
        let mut signature = [0; size_of::<Signature>()];
        signature[..KEY_ID_BYTES].copy_from_slice(&key.public_key().as_ref()[..KEY_ID_BYTES]);
        signature[KEY_ID_BYTES..].copy_from_slice(key.sign(message).as_ref());
        signature
    }

    pub fn public(&self) -> PublicKeys {
        PublicKeys(self.0.iter().map(|key| key.public_key().as_ref().to_vec()).collect())
    }
}

impl PublicKeys {
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
        let mut keys = Vec::new();
        for path in paths {
            for der in pem::read::<Vec<u8>>(path, "PUBLIC KEY", "public key")? {
                let key =
                    PKey::public_key_from_der(&der).ok().filter(|key| key.id() == Id::ED25519);
                let key =
                    key.with_context(|| format!("{} is not an Ed25519 key", path.display()))?;
                keys.push(key.raw_public_key()?);
            }
        }
        Ok(Self(keys))
    }

    /// For each key, a line with the key id, followed by the key in PEM.
    pub fn to_pem(&self) -> Result<String> {
        let pem = |key: &Vec<u8>| {
            let pem = PKey::public_key_from_raw_bytes(key, Id::ED25519)?.public_key_to_pem()?;
            Ok(format!("key {}\n{}", hex::encode(&key[..KEY_ID_BYTES]), String::from_utf8(pem)?))
        };
        self.0.iter().map(pem).collect()
    }

    pub fn verify(&self, message: &[u8], signature: &Signature) -> Result<()> {
        let (id, signature) = signature.split_at(KEY_ID_BYTES);
        let key = self.0.iter().find(|key| key.starts_with(id));
        let key = key.with_context(|| format!("signed by unknown key {}", hex::encode(id)))?;
        let holds = UnparsedPublicKey::new(&ED25519, key).verify(message, signature).is_ok();
        ensure!(holds, "signature verification failed");
        Ok(())
    }
}

fn pair(seed: &[u8; 32]) -> Result<Ed25519KeyPair> {
    Ed25519KeyPair::from_seed_unchecked(seed).map_err(|_| anyhow!("bad Ed25519 seed"))
}
