//! Settings of the three listeners, and the timeouts and limits that the listeners share.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Deserializer, de};
use url::Url;

use super::address::{Address, Scheme};
use super::{FilePath, duration, duration_or_zero};
use crate::bounds;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PartnerConfig {
    pub listen: SocketAddr,
    pub cert_file: FilePath,
    pub key_file: FilePath,
    pub password_file: Option<FilePath>,
    pub client_ca_files: Vec<FilePath>,
    #[serde(default)]
    pub crl_files: Vec<FilePath>,
    /// Also admits callers whose certificates are for serverAuth alone.
    #[serde(default)]
    pub accept_server_certificates: bool,
    #[serde(default = "partner_memory", deserialize_with = "memory")]
    pub max_memory_bytes: usize,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PagesConfig {
    pub listen: SocketAddr,
    /// The URL at which subjects' browsers reach this listener.
    pub public_url: Address,
    pub cert_file: FilePath,
    pub key_file: FilePath,
    pub password_file: Option<FilePath>,
    #[serde(default = "pages_memory", deserialize_with = "memory")]
    pub max_memory_bytes: usize,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AdminConfig {
    pub listen: SocketAddr,
    pub console: Option<ConsoleConfig>,
}

/// TLS on the admin listener, for operators with certificates.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ConsoleConfig {
    pub cert_file: FilePath,
    pub key_file: FilePath,
    pub password_file: Option<FilePath>,
    pub client_ca_files: Vec<FilePath>,
    #[serde(default)]
    pub crl_files: Vec<FilePath>,
    /// The common names of the operators' certificates. Needed if the CA also issues to other
    /// people.
    pub operators: Option<Vec<String>>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EdgeConfig {
    #[serde(deserialize_with = "duration")]
    pub handshake_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub header_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub body_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub idle_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub drain_timeout: Duration,
    /// The time between reporting "not ready" and starting the drain, so that a load balancer can
    /// notice.
    #[serde(deserialize_with = "duration_or_zero")]
    pub drain_delay: Duration,
    /// How long a draining connection waits for one last request.
    #[serde(deserialize_with = "duration_or_zero")]
    pub drain_linger: Duration,
    /// Whether the TLS listeners offer HTTP/2.
    pub http2: bool,
    pub max_connections: u32,
    pub max_handshakes_per_address: u32,
    pub max_header_bytes: u32,
    pub max_body_bytes: usize,
}

impl PagesConfig {
    /// The address of the page at `path`, for one session.
    pub fn url(&self, path: &str, session: impl Display) -> Url {
        let url = format!("{}{path}?session={session}", self.public_url);
        url.parse().expect("an address that was parsed as a URL is one with a path too")
    }

    pub(super) fn validate(&self) -> Result<()> {
        ensure!(
            self.public_url.scheme == Scheme::Https && self.public_url.prefix.is_empty(),
            "`pages.public_url` must be https://HOST or https://HOST:PORT, without a path"
        );
        Ok(())
    }
}

impl EdgeConfig {
    pub(super) fn validate(&self) -> Result<()> {
        ensure!(self.max_connections > 0, "`edge.max_connections` must be at least 1");
        ensure!(
            self.max_handshakes_per_address > 0,
            "`edge.max_handshakes_per_address` must be at least 1"
        );
        ensure!(
            (4096..=262_144).contains(&self.max_header_bytes),
            "`edge.max_header_bytes` must be from 4096 to 262144"
        );
        ensure!(self.max_body_bytes >= 4096, "`edge.max_body_bytes` must be at least 4096");
        Ok(())
    }
}

impl Default for AdminConfig {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 9464).into(), console: None }
    }
}

impl Default for EdgeConfig {
    fn default() -> Self {
        Self {
            handshake_timeout: Duration::from_secs(5),
            header_timeout: Duration::from_secs(10),
            body_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_mins(1),
            drain_timeout: Duration::from_secs(15),
            drain_delay: Duration::ZERO,
            drain_linger: Duration::from_secs(1),
            http2: true,
            max_connections: 10_000,
            max_handshakes_per_address: 256,
            max_header_bytes: 16 << 10,
            max_body_bytes: 64 << 10,
        }
    }
}

fn partner_memory() -> usize {
    512 << 20
}

fn pages_memory() -> usize {
    60 << 20
}

fn memory<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    let (bytes, least) = (usize::deserialize(deserializer)?, bounds::MIN_MEMORY_BYTES);
    if bytes < least {
        return Err(de::Error::custom(format!("`max_memory_bytes` must be at least {least}")));
    }
    Ok(bytes)
}
