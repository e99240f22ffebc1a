//! `[postgres]`: the database that makes several relays one.

use std::num::NonZeroU16;

use serde::{Deserialize, Deserializer};

use super::{ClientTlsConfig, FilePath};
use crate::ids::Secret;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PostgresConfig {
    /// It may hold a password.
    #[serde(deserialize_with = "secret")]
    pub url: Secret,
    pub password_file: Option<FilePath>,
    pub tls: Option<ClientTlsConfig>,
    /// The pool for everything but data calls, the heartbeat and shipping, which have their own.
    #[serde(default = "eight")]
    pub connections: NonZeroU16,
    /// Whether a reply waits until PostgreSQL has its record too.
    #[serde(default)]
    pub wait_for_history: bool,
}

fn secret<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Secret, D::Error> {
    String::deserialize(deserializer).map(Secret::new)
}

fn eight() -> NonZeroU16 {
    const { NonZeroU16::new(8).unwrap() }
}
