//! Settings of the identity agency, and of the window in which a subject enters their number.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::Deserialize;

use super::address::Address;
use super::{ClientTlsConfig, FilePath, duration, duration_or_zero};
use crate::ids::ClientId;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AgencyConfig {
    pub url: Address,
    pub tls: Option<ClientTlsConfig>,
    pub client_id: ClientId,
    pub client_secret_file: FilePath,
    #[serde(default = "five_seconds", deserialize_with = "duration")]
    pub timeout: Duration,
    /// Numbers that may be tried in a day, through one credential: for one subject, and for all.
    #[serde(default = "attempts_per_subject")]
    pub attempts_per_subject: NonZeroU32,
    #[serde(default = "attempts_per_service")]
    pub attempts_per_service: NonZeroU32,
    /// No miss is answered sooner, so that its speed does not tell how far the number got.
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
