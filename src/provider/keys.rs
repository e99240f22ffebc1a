//! The keys with which a provider signs ID tokens (guideline p. 122), fetched over its link.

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

/// Held while the keys are fetched, so that callers share one request.
#[derive(Default)]
pub struct SigningKeys(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    /// Each with its `kid`, and when the provider last listed it.
    keys: Vec<(String, Arc<DecodingKey>, Instant)>,
    /// When the provider was last asked, and what came of it.
    asked: Option<(Instant, Result<(), Refusal>)>,
}

#[derive(Deserialize)]
struct KeySet {
    keys: Vec<Jwk>,
}

/// Keys of other kinds have no `n` or `e`, and are passed over.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Jwk {
    kid: String,
    kty: String,
    n: String,
    e: String,
}

impl Provider {
    /// The RSA key named `kid`. Made-up names cannot make the relay ask the provider more often.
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
            // Noted first: this call may be given up while it waits.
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
