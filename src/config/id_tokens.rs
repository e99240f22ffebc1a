//! Settings for the ID tokens of providers that hold no CI (guideline pp. 119-122).

use std::time::Duration;

use serde::Deserialize;

use super::{duration, duration_or_zero};

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct IdTokensConfig {
    pub ci_hash: CiHash,
    /// How long a provider's keys are trusted without asking again.
    #[serde(deserialize_with = "duration")]
    pub cache_keys_for: Duration,
    /// The least time between two requests for one provider's keys.
    #[serde(deserialize_with = "duration_or_zero")]
    pub refetch_after: Duration,
}

/// How `hci` is made. Page 120 names both.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CiHash {
    /// Its formula: `sha256(nonce || CI)`.
    Sha256,
    /// Its prose: an HMAC of the same bytes. It names no key, and only the nonce is shared.
    HmacSha256,
}

impl Default for IdTokensConfig {
    fn default() -> Self {
        Self {
            ci_hash: CiHash::Sha256,
            cache_keys_for: Duration::from_mins(10),
            refetch_after: Duration::from_secs(10),
        }
    }
}
