//! Settings of the identity agency, and of the page on which a subject enters a resident
//! registration number.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use super::address::{Address, ProxyConfig};
use super::{ClientTlsConfig, FilePath, duration, duration_or_zero};
use crate::ids::ClientId;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AgencyConfig {
    pub url: Address,
    pub tls: Option<ClientTlsConfig>,
    pub proxy: Option<Arc<ProxyConfig>>,
    pub client_id: ClientId,
    pub client_secret_file: FilePath,
    #[serde(default = "five_seconds", deserialize_with = "duration")]
    pub timeout: Duration,
    /// Attempts allowed per day through one credential: for one subject, and for all subjects
    /// together.
    #[serde(default = "attempts_per_subject")]
    pub attempts_per_subject: NonZeroU32,
    #[serde(default = "attempts_per_service")]
    pub attempts_per_service: NonZeroU32,
    /// The minimum time before a mismatch is answered, so that timing does not reveal which step
    /// rejected the number.
    #[serde(default = "two_seconds", deserialize_with = "duration_or_zero")]
    pub miss_time: Duration,
}

fn five_seconds() -> Duration {
    Duration::from_secs(5)
}

fn two_seconds() -> Duration {
    Duration::from_secs(2)
}

fn attempts_per_subject() -> NonZeroU32 {
    const { NonZeroU32::new(5).unwrap() }
}

fn attempts_per_service() -> NonZeroU32 {
    const { NonZeroU32::new(10_000).unwrap() }
}
