//! The network address of another party.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use serde::Deserialize;
use url::{Position, Url};

use super::FilePath;

/// An `http://`, `https://`, `tcp://` or `tls://` address. The address's path is a prefix of every
/// request's path.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Address {
    pub scheme: Scheme,
    pub host: String,
    pub port: u16,
    /// The host and port, in the form of the `Host` header.
    pub authority: String,
    pub prefix: String,
    /// The `proxy` of the party that has this address.
    pub proxy: Option<Arc<ProxyConfig>>,
}

/// A forward proxy that opens tunnels with CONNECT.
#[derive(Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProxyConfig {
    pub url: Address,
    /// `user` and `password_file` are for Basic authentication.
    pub user: Option<String>,
    pub password_file: Option<FilePath>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Http,
    Https,
    Tcp,
    Tls,
}

impl Scheme {
    pub fn is_http(self) -> bool {
        matches!(self, Self::Http | Self::Https)
    }

    pub fn has_tls(self) -> bool {
        matches!(self, Self::Https | Self::Tls)
    }
}

impl Address {
    /// Whether traffic to this address is encrypted, or stays on this host.
    pub fn is_private(&self) -> bool {
        let is_loopback = self.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        let is_proxy_private = self.proxy.as_ref().is_none_or(|proxy| proxy.url.is_private());
        self.scheme.has_tls() || (is_loopback && is_proxy_private)
    }

    /// The host and port of an `http://`, `https://` or `ldap://` URL, reached through `proxy`.
    pub fn of_url(url: &Url, proxy: Option<&Arc<ProxyConfig>>) -> anyhow::Result<Self> {
        const LDAP_PORT: u16 = 389;
        let text = if url.scheme() == "ldap" {
            let host = &url[Position::BeforeHost..Position::AfterHost];
            format!("tcp://{host}:{}", url.port().unwrap_or(LDAP_PORT))
        } else {
            url[..Position::AfterPort].to_owned()
        };
        Ok(Self { proxy: proxy.cloned(), ..text.parse().map_err(anyhow::Error::msg)? })
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = Url::parse(text).map_err(|error| format!("not an address: {error}"))?;
        let scheme = match url.scheme() {
            "http" => Scheme::Http,
            "https" => Scheme::Https,
            "tcp" => Scheme::Tcp,
            "tls" => Scheme::Tls,
            _ => {
                return Err("an address must start with http://, https://, tcp:// or tls://".into());
            }
        };
        let has_user = !url.username().is_empty() || url.password().is_some();
        if has_user || url.query().is_some() || url.fragment().is_some() {
            return Err("an address must not contain a user, query or fragment".into());
        }
        Ok(Self {
            scheme,
            host: url.host_str().ok_or("the address has no host")?.replace(['[', ']'], ""),
            port: url.port_or_known_default().ok_or("the address has no port")?,
            authority: url[Position::BeforeHost..Position::AfterPort].to_owned(),
            prefix: url.path().trim_end_matches('/').to_owned(),
            proxy: None,
        })
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = match self.scheme {
            Scheme::Http => "http",
            Scheme::Https => "https",
            Scheme::Tcp => "tcp",
            Scheme::Tls => "tls",
        };
        write!(f, "{scheme}://{}{}", self.authority, self.prefix)
    }
}
