//! Signs and verifies tokens, which are JWS with a `kid` (ch. 2.2). The consent decides whether a
//! verified token is still current.

mod keys;
mod support;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use jiff::Timestamp;
use jsonwebtoken::{Header, Validation};
use openssl::sha::Sha256;
use quick_cache::sync::Cache;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::bounds;
use crate::config::TokenAlgorithm;
use crate::consent::Consent;
use crate::ids::{self, ConsentId, OrgCode, TokenId};
use crate::refusal::Refusal;
use keys::Keys;
pub use keys::new_key;

pub struct Issuer {
    org_code: OrgCode,
    loaded: ArcSwap<Loaded>,
}

/// The keys and the cache are replaced together, so that no cached result outlives its key.
struct Loaded {
    keys: Keys,
    /// Verified claims, keyed by the token's SHA-256. A recipient makes bursts of calls with the
    /// same token.
    verified: Cache<[u8; 32], Claims>,
}

/// The claims of a token whose signature has been verified.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claims {
    pub iss: OrgCode,
    pub aud: OrgCode,
    #[serde(serialize_with = "ids::as_text", deserialize_with = "ids::from_text")]
    pub jti: TokenId,
    pub exp: i64,
    /// The consent's id.
    #[serde(serialize_with = "ids::as_text", deserialize_with = "ids::from_text")]
    pub csi: ConsentId,
}

#[derive(Serialize)]
struct Scoped {
    #[serde(flatten)]
    claims: Claims,
    scope: String,
}

impl Issuer {
    pub fn load(org_code: OrgCode, keys_dir: &Path, algorithm: TokenAlgorithm) -> Result<Self> {
        let (keys, verified) =
            (Keys::load(keys_dir, algorithm)?, Cache::new(bounds::CACHED_TOKENS));
        let issuer = Self { org_code, loaded: ArcSwap::from_pointee(Loaded { keys, verified }) };
        // Sign a trial token, so that a broken key or crypto backend fails at load time and not on
        // the first call.
        let trial = issuer.try_sign(&serde_json::json!({ "iss": org_code }));
        trial
            .ok()
            .and_then(|token| issuer.open::<serde_json::Value>(&token).ok())
            .context("the newest token key failed to sign and verify a trial token")?;
        Ok(issuer)
    }

    /// Loads the key files again. If a key's file was deleted, the key's tokens stop working.
    pub fn reload(&self, keys_dir: &Path, algorithm: TokenAlgorithm) -> Result<()> {
        let proven = Self::load(self.org_code, keys_dir, algorithm)?;
        self.loaded.store(proven.loaded.into_inner());
        Ok(())
    }

    pub fn issue(
        &self,
        consent: &Consent,
        jti: TokenId,
        now: Timestamp,
        lifetime: Duration,
    ) -> String {
        let (aud, exp) = (consent.parties.recipient, (now + lifetime).as_second());
        let claims = Claims { iss: self.org_code, aud, jti, exp, csi: consent.id };
        self.sign(&Scoped { claims, scope: consent.terms.scope() })
    }

    /// There is no leeway for clock skew, because the same clock sets `exp` and checks `exp`.
    pub fn verify(&self, token: &str, now: Timestamp) -> Result<Claims, Refusal> {
        let mut hash = Sha256::new();
        hash.update(token.as_bytes());
        let (hash, verified) = (hash.finish(), &self.loaded.load().verified);
        let claims = verified.get(&hash).map_or_else(
            || self.open(token).inspect(|claims| verified.insert(hash, *claims)),
            Ok,
        )?;
        if now.as_second() < claims.exp { Ok(claims) } else { Err(Refusal::TokenExpired) }
    }

    pub fn sign(&self, claims: &impl Serialize) -> String {
        self.try_sign(claims).expect("the key signed a token when it was loaded")
    }

    /// Verifies the signature and the issuer. `T` defines which other claims are required.
    pub fn open<T: DeserializeOwned>(&self, token: &str) -> Result<T, Refusal> {
        let open = || {
            let kid = jsonwebtoken::decode_header(token).ok()?.kid?;
            let keys = &self.loaded.load().keys;
            let (algorithm, key) = keys.verifying(&kid)?;
            // The key decides the algorithm. The token's header does not.
            let mut rules = Validation::new(algorithm);
            rules.set_issuer(&[self.org_code]);
            rules.set_required_spec_claims(&["iss"]);
            // The calling code checks `exp` and `aud` against the call's time and certificate.
            (rules.validate_exp, rules.validate_aud) = (false, false);
            jsonwebtoken::decode(token, key, &rules).ok()
        };
        let opened = (token.len() <= bounds::TOKEN_BYTES).then(open).flatten();
        opened.map(|token| token.claims).ok_or(Refusal::TokenInvalid)
    }

    fn try_sign(&self, claims: &impl Serialize) -> jsonwebtoken::errors::Result<String> {
        let keys = &self.loaded.load().keys;
        let (kid, algorithm, key) = keys.signing();
        jsonwebtoken::encode(
            &Header { kid: Some(kid.to_owned()), ..Header::new(algorithm) },
            claims,
            key,
        )
    }
}
