//! Settings of the link to the portal.

use std::sync::Arc;
use std::time::Duration;

use jiff::civil::{self, Time};
use serde::Deserialize;

use super::address::{Address, ProxyConfig};
use super::{ClientTlsConfig, FilePath, duration};
use crate::ids::{ClientId, OrgCode};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PortalConfig {
    pub url: Address,
    /// The portal's institution code. Needed in a regime whose calls name their destination.
    pub org_code: Option<OrgCode>,
    pub tls: Option<ClientTlsConfig>,
    pub proxy: Option<Arc<ProxyConfig>>,
    /// The client id and the client secret form the 지원API 호출용 자격증명.
    pub client_id: ClientId,
    pub client_secret_file: FilePath,
    /// The prefix of the portal's versioned paths. Empty for no prefix.
    #[serde(default = "first_version")]
    pub version: String,
    #[serde(default = "one_day", deserialize_with = "duration")]
    pub sync_interval: Duration,
    /// The time on Monday, in Korean time, at which the weekly statistics are sent.
    #[serde(default = "one_in_the_morning")]
    pub statistics_at: Time,
    #[serde(default = "thirty_seconds", deserialize_with = "duration")]
    pub timeout: Duration,
}

fn first_version() -> String {
    "v1".to_owned()
}

fn one_day() -> Duration {
    Duration::from_hours(24)
}

fn one_in_the_morning() -> Time {
    civil::time(1, 0, 0, 0)
}

fn thirty_seconds() -> Duration {
    Duration::from_secs(30)
}
