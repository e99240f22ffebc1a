//! The network address of another party.

use std::fmt;
use std::io;
use std::net::IpAddr;
use std::str::FromStr;

use serde::Deserialize;
use tokio::net::TcpStream;
use url::{Position, Url};

/// An `http://`, `https://` or `tcp://` address. The address's path is a prefix of every request's
/// path.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Address {
    pub scheme: Scheme,
    pub host: String,
    pub port: u16,
    /// The host and port, in the form of the `Host` header.
    pub authority: String,
    pub prefix: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Http,
    Https,
    Tcp,
}

impl Address {
    /// Whether traffic to this address is encrypted, or stays on this host.
    pub fn is_private(&self) -> bool {
        self.scheme == Scheme::Https || self.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }

    pub async fn connect(&self) -> io::Result<TcpStream> {
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
        // Nagle's algorithm and delayed ACKs together would add 40 ms to small messages.
        stream.set_nodelay(true)?;
        Ok(stream)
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
            _ => return Err("an address must start with http://, https:// or tcp://".into()),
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
        };
        write!(f, "{scheme}://{}{}", self.authority, self.prefix)
    }
}
