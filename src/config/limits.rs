//! Settings of the rate and concurrency limits.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::Deserialize;

use super::values::duration_or_zero;
use crate::ids::{ApiCode, ClientId, OrgCode};
use crate::time::korea::Hours;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LimitsConfig {
    pub concurrent_per_asset: NonZeroU32,
    /// Zero disables load shedding.
    #[serde(deserialize_with = "duration_or_zero")]
    pub max_lag: Duration,
    pub rates: Vec<RateConfig>,
}

/// One rate limit. `service`, `api`, `provider` and `hours` select the calls that are limited.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RateConfig {
    /// Calls with equal values in all of these dimensions share one bucket.
    #[serde(default)]
    pub per: Vec<Dimension>,
    pub per_second: NonZeroU32,
    pub burst: Option<NonZeroU32>,
    pub service: Option<ClientId>,
    pub api: Option<ApiCode>,
    pub provider: Option<OrgCode>,
    pub hours: Option<Hours>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Dimension {
    Service,
    Api,
    Provider,
}

impl Default for LimitsConfig {
    fn default() -> Self {
        Self {
            // Two, so that a subject's refresh is not refused because a scheduled transfer is running.
            concurrent_per_asset: const { NonZeroU32::new(2).unwrap() },
            max_lag: Duration::from_millis(20),
            rates: Vec::new(),
        }
    }
}
