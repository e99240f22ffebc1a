//! Settings for signed consents: the time window, and each certification authority (CA).

use std::collections::BTreeMap;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use der::asn1::ObjectIdentifier;
use serde::{Deserialize, Deserializer, de};
use url::Url;

use super::address::{Address, ProxyConfig};
use super::{BreakerConfig, ClientTlsConfig, FilePath, duration, duration_or_zero};
use crate::ids::{self, OrgCode};

/// Guideline p. 114.
const OLDEST_SIGNATURE: Duration = Duration::from_hours(1);
const WIDEST_SKEW: Duration = Duration::from_mins(5);

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SignaturesConfig {
    /// Threads for public-key work. 0 means one thread for every two cores.
    pub threads: u16,
    pub max_queued: NonZeroU16,
    #[serde(deserialize_with = "duration")]
    pub max_age: Duration,
    /// How far another party's clock may run ahead.
    #[serde(deserialize_with = "duration")]
    pub skew: Duration,
    pub joint_cas: BTreeMap<OrgCode, JointCaConfig>,
    pub simple_cas: BTreeMap<OrgCode, SimpleCaConfig>,
}

/// A CA of joint certificates (공동인증서).
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct JointCaConfig {
    /// The `O=` in the issuer name of this CA's certificates: 지원-002's `cert_issuer_dn`.
    pub issuer_organisation: String,
    pub root_files: Vec<FilePath>,
    #[serde(default)]
    pub intermediate_files: Vec<FilePath>,
    pub policies: Vec<Policy>,
    /// The relay's 서버용 공동인증서.
    pub signing_key: OwnKeyConfig,
    /// The relay's key-distribution certificate (ispKmCert).
    pub encryption_key: OwnKeyConfig,
    #[serde(default)]
    pub ocsp: OcspConfig,
    #[serde(default)]
    pub crl: CrlConfig,
    pub ucpid: UcpidConfig,
    pub tls: Option<ClientTlsConfig>,
    pub proxy: Option<Arc<ProxyConfig>>,
    #[serde(default)]
    pub calls: CallsConfig,
}

#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Policy(#[serde(deserialize_with = "ids::from_text")] pub ObjectIdentifier);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(clippy::struct_field_names, reason = "every key that names a file ends so")]
pub struct OwnKeyConfig {
    pub key_file: FilePath,
    /// Absent if `key_file` is PKCS#12, which contains the certificate.
    pub cert_file: Option<FilePath>,
    pub password_file: Option<FilePath>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OcspConfig {
    pub enabled: bool,
    /// If absent, the relay uses the OCSP address in each certificate.
    #[serde(deserialize_with = "web_url")]
    pub url: Option<Url>,
    /// Responders that are trusted directly, in addition to those that the issuer delegated to.
    pub responder_files: Vec<FilePath>,
    pub sign_requests: bool,
    pub require_nonce: bool,
    #[serde(deserialize_with = "duration")]
    pub max_age: Duration,
    #[serde(deserialize_with = "duration_or_zero")]
    pub cache_for: Duration,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CrlConfig {
    /// The CRL sources to try, in order, when OCSP gives no answer.
    pub sources: Vec<CrlSource>,
    /// The CRL sources for the issuing CAs' own certificates. If the list is empty, revocation of
    /// those certificates is not checked.
    pub issuer_sources: Vec<CrlSource>,
    #[serde(deserialize_with = "duration_or_zero")]
    pub refresh: Duration,
}

#[derive(Clone, Debug)]
pub enum CrlSource {
    /// The distribution points in the certificate that is being checked.
    Certificate,
    Url(Url),
    File(FilePath),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UcpidConfig {
    pub address: Address,
    /// The certificates with which the CA signs its answers.
    pub signer_files: Vec<FilePath>,
    /// The relay's own code at this CA.
    pub cp_code: String,
    #[serde(default)]
    pub provider_cp_codes: BTreeMap<OrgCode, String>,
    /// Set this if the CA expects the relay's code in the request, and the provider's code after
    /// the request number. This text separates the request number from the provider's code.
    pub provider_code_separator: Option<String>,
}

/// A CA of simple certificates (간편인증).
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SimpleCaConfig {
    pub endpoint: Address,
    pub client_id: String,
    pub client_secret_file: FilePath,
    /// `verification_path` and `digest_encoding` override the regime's `signatures.toml` for this
    /// CA.
    pub verification_path: Option<String>,
    pub digest_encoding: Option<DigestEncoding>,
    pub tls: Option<ClientTlsConfig>,
    pub proxy: Option<Arc<ProxyConfig>>,
    #[serde(default)]
    pub calls: CallsConfig,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DigestEncoding {
    Hex,
    Base64,
    Base64url,
}

/// Limits on the calls to each service of a CA.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CallsConfig {
    #[serde(deserialize_with = "duration")]
    pub timeout: Duration,
    pub max_concurrent: NonZeroU16,
    pub breaker: BreakerConfig,
}

impl SignaturesConfig {
    pub(super) fn validate(&self) -> Result<()> {
        ensure!(
            self.max_age <= OLDEST_SIGNATURE,
            "`signatures.max_age` is longer than the standard's 1h"
        );
        ensure!(self.skew <= WIDEST_SKEW, "`signatures.skew` is longer than 5m");
        for (code, ca) in &self.joint_cas {
            let table = format!("signatures.joint_cas.{code}");
            for (key, count) in [
                ("root_files", ca.root_files.len()),
                ("policies", ca.policies.len()),
                ("ucpid.signer_files", ca.ucpid.signer_files.len()),
            ] {
                ensure!(count > 0, "`{table}.{key}` is empty");
            }
            ensure!(
                ca.ocsp.enabled || !ca.crl.sources.is_empty(),
                "`{table}` needs `crl.sources`, since OCSP is off"
            );
            for code in ca.ucpid.provider_cp_codes.values().chain([&ca.ucpid.cp_code]) {
                ensure!(
                    code.len() == 12 && code.bytes().all(|byte| byte.is_ascii_graphic()),
                    "`{table}.ucpid`: a cp_code must be 12 visible ASCII characters, found {code:?}"
                );
            }
        }
        Ok(())
    }
}

impl<'de> Deserialize<'de> for CrlSource {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        if text == "certificate" {
            Ok(Self::Certificate)
        } else if text.contains("://") {
            url_of(&text, &["http", "https", "ldap"]).map(Self::Url)
        } else {
            FilePath::deserialize(de::value::StringDeserializer::new(text)).map(Self::File)
        }
    }
}

fn web_url<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Url>, D::Error> {
    url_of(&String::deserialize(deserializer)?, &["http", "https"]).map(Some)
}

fn url_of<E: de::Error>(text: &str, schemes: &[&str]) -> Result<Url, E> {
    let url = Url::parse(text).ok().filter(|url| url.has_host() && schemes.contains(&url.scheme()));
    url.ok_or_else(|| {
        E::custom(format!("expected a URL with one of these schemes: {}", schemes.join(", ")))
    })
}

impl Default for SignaturesConfig {
    fn default() -> Self {
        Self {
            threads: 0,
            max_queued: const { NonZeroU16::new(1024).unwrap() },
            max_age: OLDEST_SIGNATURE,
            skew: Duration::from_mins(1),
            joint_cas: BTreeMap::new(),
            simple_cas: BTreeMap::new(),
        }
    }
}

impl Default for OcspConfig {
    fn default() -> Self {
        Self {
            enabled: true,
            url: None,
            responder_files: Vec::new(),
            sign_requests: false,
            require_nonce: true,
            max_age: Duration::from_hours(24),
            cache_for: Duration::from_mins(1),
        }
    }
}

impl Default for CrlConfig {
    fn default() -> Self {
        Self { sources: Vec::new(), issuer_sources: Vec::new(), refresh: Duration::from_mins(10) }
    }
}

impl Default for CallsConfig {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(3),
            max_concurrent: const { NonZeroU16::new(256).unwrap() },
            breaker: BreakerConfig::default(),
        }
    }
}
