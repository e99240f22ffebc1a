//! Settings for the ID tokens of providers that have no CI (guideline pp. 119-122).

use std::time::Duration;

use serde::Deserialize;

use super::{duration, duration_or_zero};

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct IdTokensConfig {
    pub ci_hash: CiHash,
    /// How long a provider's keys are cached before they are fetched again.
    #[serde(deserialize_with = "duration")]
    pub cache_keys_for: Duration,
    /// The minimum time between two requests for one provider's keys.
    #[serde(deserialize_with = "duration_or_zero")]
    pub refetch_after: Duration,
}

/// How `hci` is computed. Guideline p. 120 describes both methods.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CiHash {
    /// The guideline's formula: `sha256(nonce || CI)`.
    Sha256,
    /// The guideline's text: an HMAC of the same bytes. The guideline names no key, and the nonce
    /// is the only shared value.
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
