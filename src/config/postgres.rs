//! `[postgres]`: the database that the nodes of a cluster share.

use std::num::NonZeroU16;

use serde::{Deserialize, Deserializer};

use super::{ClientTlsConfig, FilePath};
use crate::ids::Secret;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PostgresConfig {
    /// The URL may contain a password.
    #[serde(deserialize_with = "secret")]
    pub url: Secret,
    pub password_file: Option<FilePath>,
    pub tls: Option<ClientTlsConfig>,
    /// The size of the general connection pool. Data calls, the heartbeat and history shipping have
    /// separate connections.
    #[serde(default = "eight")]
    pub connections: NonZeroU16,
    /// Whether a reply waits until its history record is also in PostgreSQL.
    #[serde(default)]
    pub wait_for_history: bool,
}

fn secret<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Secret, D::Error> {
    String::deserialize(deserializer).map(Secret::new)
}

fn eight() -> NonZeroU16 {
    const { NonZeroU16::new(8).unwrap() }
}
