//! The token keys. `token-N.key` contains 64 hexadecimal digits (HS256) or a PEM private key.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey};
use openssl::nid::Nid;
use openssl::pkey::{Id, PKey, Private};
use openssl::rsa::Rsa;
use zeroize::Zeroizing;

use crate::config::TokenAlgorithm;
use crate::pki::key_file::{self, Password};
use crate::{files, keys};

/// Oldest first, and never empty. The newest key signs. Every key verifies.
pub struct Keys(Vec<Key>);

struct Key {
    kid: String,
    algorithm: Algorithm,
    signing: EncodingKey,
    verifying: DecodingKey,
}

impl Keys {
    pub fn load(dir: &Path, wanted: TokenAlgorithm) -> Result<Self> {
        let read = |(number, path): (u16, std::path::PathBuf)| {
            Key::read(number, &path)
                .with_context(|| format!("cannot load the token key {}", path.display()))
        };
        let keys =
            Self(keys::numbered(dir, "token")?.into_iter().map(read).collect::<Result<_>>()?);
        let wanted = match wanted {
            TokenAlgorithm::Hs256 => Algorithm::HS256,
            TokenAlgorithm::Es256 => Algorithm::ES256,
            TokenAlgorithm::Rs256 => Algorithm::RS256,
        };
        let (kid, found, _) = keys.signing();
        ensure!(
            found == wanted,
            "`tokens.algorithm` is {wanted:?}, but token-{kid}.key is for {found:?}: correct the \
             setting, or rotate the token key"
        );
        Ok(keys)
    }

    pub fn signing(&self) -> (&str, Algorithm, &EncodingKey) {
        let key = self.0.last().expect("at least one key is loaded");
        (&key.kid, key.algorithm, &key.signing)
    }

    pub fn verifying(&self, kid: &str) -> Option<(Algorithm, &DecodingKey)> {
        self.0.iter().find(|key| key.kid == kid).map(|key| (key.algorithm, &key.verifying))
    }
}

impl Key {
    fn read(number: u16, path: &Path) -> Result<Self> {
        let is_pair = files::read_text(path).map_or(true, |text| text.contains("-----BEGIN "));
        let (algorithm, signing, verifying) = if is_pair {
            let key = key_file::open(&key_file::find(path)?, &Password::default());
            key_pair(&key.ok().context("the key file is damaged or encrypted")?.0)?
        } else {
            let secret = keys::symmetric(path)?;
            (
                Algorithm::HS256,
                EncodingKey::from_secret(&*secret),
                DecodingKey::from_secret(&*secret),
            )
        };
        Ok(Self { kid: number.to_string(), algorithm, signing, verifying })
    }
}

/// Generates the contents of a new `token-N.key`.
pub fn new_key(algorithm: TokenAlgorithm) -> Result<Zeroizing<Vec<u8>>> {
    let key = match algorithm {
        TokenAlgorithm::Hs256 => return Ok(keys::new_symmetric()),
        TokenAlgorithm::Es256 => PKey::ec_gen("P-256")?,
        TokenAlgorithm::Rs256 => PKey::from_rsa(Rsa::generate(2048)?)?,
    };
    Ok(key.private_key_to_pem_pkcs8()?.into())
}

fn key_pair(key: &PKey<Private>) -> Result<(Algorithm, EncodingKey, DecodingKey)> {
    let private = Zeroizing::new(key.private_key_to_pem_pkcs8()?);
    let public = key.public_key_to_pem()?;
    Ok(match key.id() {
        Id::EC if key.ec_key()?.group().curve_name() == Some(Nid::X9_62_PRIME256V1) => (
            Algorithm::ES256,
            EncodingKey::from_ec_pem(&private)?,
            DecodingKey::from_ec_pem(&public)?,
        ),
        Id::RSA if (2048..=4096).contains(&key.bits()) => (
            Algorithm::RS256,
            EncodingKey::from_rsa_pem(&private)?,
            DecodingKey::from_rsa_pem(&public)?,
        ),
        _ => bail!("the key must be P-256, or RSA of 2048 to 4096 bits"),
    })
}
