//! Settings of one provider's link.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, de};
use url::Url;

use super::address::{Address, ProxyConfig};
use super::{BreakerConfig, ClientTlsConfig, FilePath, duration, duration_or_zero};
use crate::ids::{self, ApiCode};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProviderConfig {
    pub industry: String,
    pub endpoints: Vec<Address>,
    #[serde(default)]
    pub data_endpoints: Vec<Address>,
    pub tls: Option<ClientTlsConfig>,
    pub proxy: Option<Arc<ProxyConfig>>,
    /// Absent if the provider accepts only signed consents.
    pub login: Option<LoginConfig>,
    #[serde(default)]
    pub adapter: AdapterKind,
    pub mapping_file: Option<FilePath>,
    #[serde(default = "first_version")]
    pub versions: Vec<String>,
    /// Absent if the provider serves every API of its industry.
    pub apis: Option<Vec<ApiCode>>,
    #[serde(default = "ten_seconds", deserialize_with = "duration")]
    pub timeout: Duration,
    /// Absent for the default of the `adapter`. See [`Self::resends_data_calls`].
    pub resend_data_calls: Option<bool>,
    #[serde(default = "max_reply_bytes")]
    pub max_reply_bytes: usize,
    /// Whether a reply may leave without an optional value that is not valid.
    #[serde(default)]
    pub drop_invalid_values: bool,
    #[serde(default = "max_concurrent")]
    pub max_concurrent: NonZeroU32,
    #[serde(default = "max_queued")]
    pub max_queued: u32,
    #[serde(default = "ten_seconds", deserialize_with = "duration_or_zero")]
    pub health_interval: Duration,
    #[serde(default)]
    pub breaker: BreakerConfig,
    #[serde(default)]
    pub maintenance: Vec<Maintenance>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AdapterKind {
    #[default]
    Json,
    Xml,
    Telegram,
}

/// How the provider logs a subject in (ch. 3.2.1.1).
#[derive(Clone, Debug, Deserialize)]
#[serde(tag = "flow", rename_all = "lowercase", deny_unknown_fields)]
pub enum LoginConfig {
    Web {
        #[serde(deserialize_with = "web_address")]
        url: Url,
    },
    App(AppLogin),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AppLogin {
    pub app_scheme_ios: String,
    pub install_url_ios: String,
    pub app_scheme_android: String,
    pub install_url_android: String,
}

impl AppLogin {
    /// Returns each key whose link does not fit the standard's reply, with the key's maximum
    /// length. Ch. 3.2.1.1 allows 500 characters for an app scheme, and the relay needs some of
    /// them for the session.
    pub fn unfit_links(&self) -> impl Iterator<Item = (&'static str, usize)> {
        let links = [
            ("app_scheme_ios", &self.app_scheme_ios, 400),
            ("install_url_ios", &self.install_url_ios, 100),
            ("app_scheme_android", &self.app_scheme_android, 400),
            ("install_url_android", &self.install_url_android, 100),
        ];
        links.into_iter().filter_map(|(key, link, most)| {
            let fits =
                (1..=most).contains(&link.len()) && link.bytes().all(|b| b.is_ascii_graphic());
            (!fits).then_some((key, most))
        })
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Maintenance {
    pub from: Timestamp,
    pub until: Timestamp,
}

/// Checks the scheme, because `bank.example:443/login` would also parse as a URL.
fn web_address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Url, D::Error> {
    let url: Url = ids::from_text(deserializer)?;
    let is_web = ["https", "http"].contains(&url.scheme());
    if is_web {
        Ok(url)
    } else {
        Err(de::Error::custom("`url` must start with https:// or http://"))
    }
}

fn first_version() -> Vec<String> {
    vec!["v1".to_owned()]
}

fn ten_seconds() -> Duration {
    Duration::from_secs(10)
}

fn max_reply_bytes() -> usize {
    4 << 20
}

fn max_concurrent() -> NonZeroU32 {
    const { NonZeroU32::new(256).unwrap() }
}

fn max_queued() -> u32 {
    512
}
