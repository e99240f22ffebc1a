//! The entries of the registry. Their fields follow 지원-002 and 지원-003.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de};
use subtle::ConstantTimeEq;
use url::Url;

use crate::korea::Hours;
use crate::names::{ClientId, OrgCode};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Institution {
    pub org_code: OrgCode,
    pub role: Role,
    pub name: String,
    /// The Subject serialNumber of its TLS certificate. Without one it cannot call the relay.
    pub serial_num: Option<String>,
    #[serde(default, deserialize_with = "networks")]
    pub ips: Vec<IpNet>,
    /// When a provider takes scheduled transfers. None means all day.
    #[serde(default)]
    pub np_times: Vec<Hours>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Recipient,
    Provider,
    Portal,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Service {
    pub org_code: OrgCode,
    pub client_id: ClientId,
    pub name: String,
    /// The portal makes secrets at random, so a fast hash is enough.
    #[serde(deserialize_with = "sha256")]
    client_secret_sha256: [u8; 32],
    #[serde(default)]
    pub redirect_uris: Vec<String>,
    #[serde(default)]
    pub app_schemes: Vec<String>,
}

impl Institution {
    pub(super) fn validate(&self) -> Result<()> {
        // Copied from a certificate viewer with a space, it would match no certificate.
        let is_bare = |serial: &String| !serial.is_empty() && serial.trim() == serial;
        ensure!(
            self.serial_num.iter().all(is_bare),
            "`serial_num` is empty, or has spaces around it"
        );
        ensure!(
            self.serial_num.is_none() || !self.ips.is_empty(),
            "`ips` is missing, so every call would be refused"
        );
        ensure!(
            self.serial_num.is_some() || self.role == Role::Provider,
            "`serial_num` is missing"
        );
        Ok(())
    }
}

impl Service {
    pub fn has_secret(&self, secret: &str) -> bool {
        digest(&SHA256, secret.as_bytes()).as_ref().ct_eq(&self.client_secret_sha256).into()
    }

    /// `uri`, if it is registered letter for letter.
    pub fn redirect_uri(&self, uri: &str) -> Option<Url> {
        self.redirect_uris.iter().find(|known| *known == uri)?.parse().ok()
    }

    pub(super) fn validate(&self) -> Result<()> {
        for uri in &self.redirect_uris {
            let usable =
                Url::parse(uri).is_ok_and(|url| url.fragment().is_none() && url.has_host());
            ensure!(usable, "redirect URI {uri:?} is not an absolute URL without a fragment");
        }
        Ok(())
    }
}

fn networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    let network = |text: String| {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map_err(|_| de::Error::custom(format!("{text:?} is not an IP address or network")))
    };
    Vec::deserialize(deserializer)?.into_iter().map(network).collect()
}

fn sha256<'de, D: Deserializer<'de>>(deserializer: D) -> Result<[u8; 32], D::Error> {
    hex::FromHex::from_hex(String::deserialize(deserializer)?)
        .map_err(|_| de::Error::custom("expected a SHA-256 hash as 64 hexadecimal digits"))
}
