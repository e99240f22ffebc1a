//! The configuration: one TOML file plus the environment, parsed once into types.
//!
//! Every table refuses unknown keys, so a misspelt setting cannot be silently ignored.

mod limits;
mod listeners;
mod providers;
mod signatures;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use config::{Environment, File, FileFormat};
use serde::Deserialize;
use tracing::level_filters::LevelFilter;

pub use limits::{Dimension, LimitsConfig, RateConfig};
pub use listeners::{AdminConfig, EdgeConfig, PagesConfig, PartnerConfig};
pub use providers::{AdapterKind, AppLogin, LoginConfig, Maintenance, ProviderConfig};
pub use signatures::{
    CallsConfig, CrlConfig, CrlSource, DigestEncoding, JointCaConfig, OcspConfig, OwnKeyConfig,
    SignaturesConfig, SimpleCaConfig, UcpidConfig,
};
pub use values::{
    BreakerConfig, ClientTlsConfig, FilePath, duration, duration_or_zero, with_paths_from,
};

use crate::files;
use crate::names::{self, OrgCode};

/// `MYDATA_RELAY_LOG__LEVEL` overrides `log.level`.
const ENVIRONMENT_PREFIX: &str = "MYDATA_RELAY";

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
    #[serde(default)]
    pub admin: AdminConfig,
    #[serde(default)]
    pub edge: EdgeConfig,
    #[serde(default)]
    pub tokens: TokensConfig,
    #[serde(default)]
    pub limits: LimitsConfig,
    #[serde(default)]
    pub signatures: SignaturesConfig,
    #[serde(default)]
    pub log: LogConfig,
    #[serde(default)]
    pub providers: BTreeMap<OrgCode, ProviderConfig>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RegimeName {
    Finance,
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
    #[serde(deserialize_with = "names::from_text")]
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
        let prefix = format!("{ENVIRONMENT_PREFIX}_");
        let variables: Vec<(String, String)> = std::env::vars_os()
            .map(|(name, value)| (name.display().to_string(), value.display().to_string()))
            .filter(|(name, _)| name.starts_with(&prefix))
            .collect();
        with_paths_from(&folder, || Self::parse(&text, &variables)).with_context(|| {
            let mut sources = vec![path.display().to_string()];
            sources.extend(variables.iter().map(|(name, _)| format!("${name}")));
            sources.join(" with ")
        })
    }

    fn parse(text: &str, variables: &[(String, String)]) -> Result<Self> {
        // The `config` crate would quote the faulty line of a syntax error.
        files::parse_toml::<toml::Table>(text)?;
        let environment = Environment::with_prefix(ENVIRONMENT_PREFIX)
            .prefix_separator("_")
            .separator("__")
            // Parsing would turn a code such as 00123 into a number.
            .try_parsing(false)
            .source(Some(variables.iter().cloned().collect()));
        let config: Self = config::Config::builder()
            .add_source(File::from_str(text, FileFormat::Toml))
            .add_source(environment)
            .build()?
            .try_deserialize()?;
        config.tokens.validate()?;
        config.edge.validate()?;
        config.pages.validate()?;
        config.signatures.validate()?;
        Ok(config)
    }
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
        }
    }
}

impl Default for LogConfig {
    fn default() -> Self {
        Self { level: LevelFilter::INFO, format: LogFormat::Text }
    }
}
