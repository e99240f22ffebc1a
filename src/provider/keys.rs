//! The keys with which a provider signs ID tokens (guideline p. 122), fetched over the provider
//! link.

use std::sync::Arc;

use jsonwebtoken::DecodingKey;
use serde::Deserialize;
use serde_json::json;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::{Provider, link};
use crate::config::IdTokensConfig;
use crate::ids::TranId;
use crate::refusal::Refusal;

/// The lock is held while the keys are fetched, so that callers share one request.
#[derive(Default)]
pub struct SigningKeys(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    /// Each key with its `kid`, and the time when the provider last listed the key.
    keys: Vec<(String, Arc<DecodingKey>, Instant)>,
    /// The time and the result of the last fetch.
    asked: Option<(Instant, Result<(), Refusal>)>,
}

#[derive(Deserialize)]
struct KeySet {
    keys: Vec<Jwk>,
}

/// A key that is not an RSA key has no `n` or `e`, and is ignored.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Jwk {
    kid: String,
    kty: String,
    n: String,
    e: String,
}

impl Provider {
    /// The RSA key named `kid`. The keys are fetched at most once per `refetch_after`, so a caller
    /// cannot cause more fetches by inventing a `kid`.
    pub async fn signing_key(
        &self,
        kid: &str,
        config: IdTokensConfig,
        tran_id: TranId,
    ) -> Result<Arc<DecodingKey>, Refusal> {
        let mut kept = self.signing_keys.0.lock().await;
        let trusted_for = config.cache_keys_for.max(config.refetch_after);
        let find = |kept: &Kept| {
            let key = kept.keys.iter().find(|(id, _, at)| id == kid && at.elapsed() < trusted_for);
            key.map(|(_, key, _)| Arc::clone(key))
        };
        if let Some(key) = find(&kept) {
            return Ok(key);
        }
        if kept.asked.as_ref().is_none_or(|(at, _)| at.elapsed() >= config.refetch_after) {
            // Set before the fetch, because this call may be cancelled during the fetch.
            let now = Instant::now();
            kept.asked = Some((now, Err(Refusal::ProviderLate)));
            let fetched = self.fetch_keys(tran_id, now).await.map(|keys| kept.keys = keys);
            kept.asked = Some((now, fetched));
        }
        kept.asked.as_ref().map_or(Ok(()), |(_, outcome)| outcome.clone())?;
        find(&kept).ok_or(Refusal::IdToken("names a key that the provider does not list"))
    }

    async fn fetch_keys(
        &self,
        tran_id: TranId,
        now: Instant,
    ) -> Result<Vec<(String, Arc<DecodingKey>, Instant)>, Refusal> {
        let body = json!({ "org_code": self.org_code });
        let KeySet { keys } =
            link::read(&self.post("/link/v1/signing-keys", body.to_string(), tran_id).await?)?;
        let usable = |Jwk { kid, kty, n, e }| {
            let key = DecodingKey::from_rsa_components(&n, &e).ok().filter(|_| kty == "RSA")?;
            Some((kid, Arc::new(key), now))
        };
        Ok(keys.into_iter().filter_map(usable).collect())
    }
}
