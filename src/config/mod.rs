//! The configuration: one TOML file plus the environment, parsed once into types.
//!
//! Every table refuses unknown keys, so a misspelt setting cannot be silently ignored.

pub mod address;
mod agency;
mod dmz;
mod history;
mod id_tokens;
mod limits;
mod links;
mod listeners;
mod portal;
mod postgres;
mod providers;
mod settings;
mod signatures;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use config::{File, FileFormat};
use serde::Deserialize;
use tracing::level_filters::LevelFilter;

pub use agency::AgencyConfig;
pub use dmz::DmzConfig;
pub use history::HistoryConfig;
pub use id_tokens::{CiHash, IdTokensConfig};
pub use limits::{Dimension, LimitsConfig, RateConfig};
pub use listeners::{AdminConfig, ConsoleConfig, EdgeConfig, PagesConfig, PartnerConfig};
pub use portal::PortalConfig;
pub use postgres::PostgresConfig;
pub use providers::{AdapterKind, LoginConfig, ProviderConfig};
pub use settings::Settings;
pub use signatures::{
    CallsConfig, CrlConfig, CrlSource, DigestEncoding, JointCaConfig, OcspConfig, OwnKeyConfig,
    SignaturesConfig, SimpleCaConfig, UcpidConfig,
};
pub use values::{
    BreakerConfig, CREDENTIALS, ClientTlsConfig, FilePath, credentials_directory, duration,
    duration_or_zero, with_paths_from,
};

use crate::ids::{self, OrgCode};
use crate::{bounds, files};

/// `MYDATA_RELAY_LOG__LEVEL` overrides `log.level`.
const ENVIRONMENT_PREFIX: &str = "MYDATA_RELAY_";

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub regime: RegimeName,
    pub org_code: OrgCode,
    pub data_dir: FilePath,
    pub keys_dir: FilePath,
    pub registry_file: FilePath,
    pub policies_dir: Option<FilePath>,
    #[serde(default)]
    pub workers: u16,
    pub partner: PartnerConfig,
    pub pages: PagesConfig,
    pub portal: Option<PortalConfig>,
    pub postgres: Option<PostgresConfig>,
    pub identity_agency: Option<AgencyConfig>,
    #[serde(default)]
    pub admin: AdminConfig,
    #[serde(default)]
    pub edge: EdgeConfig,
    #[serde(default)]
    pub dmz: Arc<DmzConfig>,
    #[serde(default)]
    pub tokens: TokensConfig,
    #[serde(default)]
    pub id_tokens: IdTokensConfig,
    #[serde(default)]
    pub limits: LimitsConfig,
    #[serde(default)]
    pub signatures: SignaturesConfig,
    #[serde(default)]
    pub history: HistoryConfig,
    #[serde(default)]
    pub log: LogConfig,
    #[serde(default)]
    pub providers: BTreeMap<OrgCode, ProviderConfig>,
    #[serde(skip)]
    pub settings: Settings,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum RegimeName {
    Finance,
    AllSector,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TokensConfig {
    pub algorithm: TokenAlgorithm,
    #[serde(deserialize_with = "duration")]
    pub access_lifetime: Duration,
    #[serde(deserialize_with = "duration")]
    pub refresh_lifetime: Duration,
    #[serde(deserialize_with = "duration")]
    pub code_lifetime: Duration,
    /// How long a rotated refresh token returns the tokens that replaced it even though the new
    /// access token is in use. This lets concurrent refreshes agree.
    #[serde(deserialize_with = "duration_or_zero")]
    pub refresh_grace: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum TokenAlgorithm {
    Hs256,
    Es256,
    Rs256,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LogConfig {
    #[serde(deserialize_with = "ids::from_text")]
    pub level: LevelFilter,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let text = files::read_text(path)?;
        let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
        let variables: Vec<(String, String)> = std::env::vars_os()
            .map(|(name, value)| (name.display().to_string(), value.display().to_string()))
            .filter(|(name, _)| name.starts_with(ENVIRONMENT_PREFIX))
            .collect();
        with_paths_from(&folder, || Self::parse(&text, &variables)).with_context(|| {
            let mut sources = vec![path.display().to_string()];
            sources.extend(variables.iter().map(|(name, _)| format!("${name}")));
            sources.join(" with ")
        })
    }

    fn parse(text: &str, variables: &[(String, String)]) -> Result<Self> {
        // Parse the TOML here first, because the `config` crate's syntax errors quote the faulty
        // line.
        let file: toml::Table = files::parse_toml(text)?;
        let mut sources =
            config::Config::builder().add_source(File::from_str(text, FileFormat::Toml));
        for (name, value) in variables {
            // Pass the value as text, so that a code such as 00123 does not become a number.
            sources = sources.set_override(key_of(name, &file), value.as_str())?;
        }
        let merged = sources.build()?;
        let settings = Settings::of(merged.clone().try_deserialize()?);
        let mut config = Self { settings, ..merged.try_deserialize()? };
        config.apply_proxies();
        ensure!(!config.data_dir.is_file(), "`data_dir` is a file, not a folder");
        config.tokens.validate()?;
        config.edge.validate()?;
        config.dmz.validate(&[config.partner.listen, config.pages.listen, config.admin.listen])?;
        config.history.validate()?;
        config.pages.validate()?;
        config.signatures.validate()?;
        Ok(config)
    }
}

/// Returns the configuration key that an environment variable overrides. The `config` crate's own
/// environment source converts every name to lower case, so it cannot address a table that is named
/// by a 기관코드.
fn key_of(variable: &str, file: &toml::Table) -> String {
    let (mut table, mut path) = (Some(file), Vec::new());
    for step in variable[ENVIRONMENT_PREFIX.len()..].split("__") {
        let known = table.into_iter().flatten().find(|(key, _)| key.eq_ignore_ascii_case(step));
        path.push(known.map_or_else(|| step.to_ascii_lowercase(), |(key, _)| key.clone()));
        table = known.and_then(|(_, value)| value.as_table());
    }
    path.join(".")
}

impl TokensConfig {
    fn validate(self) -> Result<()> {
        let longest = Self::default();
        for (key, value, most, text) in [
            ("access_lifetime", self.access_lifetime, longest.access_lifetime, "90d"),
            ("refresh_lifetime", self.refresh_lifetime, longest.refresh_lifetime, "365d"),
            ("code_lifetime", self.code_lifetime, longest.code_lifetime, "10m"),
        ] {
            ensure!(value <= most, "`tokens.{key}` is longer than the standard's {text}");
        }
        ensure!(
            self.refresh_grace <= bounds::REFRESH_GRACE,
            "`tokens.refresh_grace` must be at most 5m"
        );
        Ok(())
    }
}

impl Default for TokensConfig {
    /// The longest lifetimes that the standards allow.
    fn default() -> Self {
        Self {
            algorithm: TokenAlgorithm::Hs256,
            access_lifetime: Duration::from_hours(90 * 24),
            refresh_lifetime: Duration::from_hours(365 * 24),
            code_lifetime: Duration::from_mins(10),
            refresh_grace: Duration::from_mins(1),
        }
    }
}

impl Default for LogConfig {
    fn default() -> Self {
        Self { level: LevelFilter::INFO, format: LogFormat::Text }
    }
}
