//! The equipment between callers and the relay (ch. 3.1): load balancers, TLS accelerators and
//! leased lines. Each is trusted only from its listed addresses. See docs/operate/dmz.md.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, bail, ensure};
use http::HeaderName;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de};

use crate::ids::{self, OrgCode};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DmzConfig {
    /// These load balancers start every connection with a PROXY header.
    pub partner_balancers: Networks,
    pub pages_balancers: Networks,
    pub accelerators: Vec<AcceleratorConfig>,
    pub leased_lines: Vec<LeasedLineConfig>,
}

/// A device that terminates the callers' TLS, and identifies each caller in HTTP headers.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AcceleratorConfig {
    pub from: Networks,
    /// The Subject serialNumber of the accelerator's own certificate.
    pub serial_num: Option<String>,
    #[serde(default = "yes")]
    pub tls: bool,
    #[serde(default = "certificate_header", deserialize_with = "ids::from_text")]
    pub certificate_header: HeaderName,
    #[serde(default = "address_header", deserialize_with = "ids::from_text")]
    pub address_header: HeaderName,
}

/// An institution that presents no certificate, because its leased line proves its identity.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LeasedLineConfig {
    pub org_code: OrgCode,
    pub listen: SocketAddr,
    pub from: Networks,
    #[serde(default = "yes")]
    pub tls: bool,
}

/// A list of addresses and networks. A network that covers every address (`/0`) is refused.
#[derive(Debug, Default)]
pub struct Networks(Vec<IpNet>);

impl DmzConfig {
    pub fn accelerator(&self, from: IpAddr) -> Option<&AcceleratorConfig> {
        self.accelerators.iter().find(|accelerator| accelerator.from.contains(from))
    }

    /// Several entries match if a company has an institution code for each of its industries.
    pub fn lines(&self, at: SocketAddr, from: IpAddr) -> impl Iterator<Item = &LeasedLineConfig> {
        self.leased_lines.iter().filter(move |line| line.listen == at && line.from.contains(from))
    }

    pub fn leased_listeners(&self) -> BTreeSet<SocketAddr> {
        self.leased_lines.iter().map(|line| line.listen).collect()
    }

    /// Logs which institutions are exempt from mTLS.
    pub fn log_exemptions(&self) {
        for line in &self.leased_lines {
            let (org_code, listen, from) = (line.org_code, line.listen, &line.from);
            tracing::warn!(%org_code, %listen, %from, tls = line.tls, "exempt from mutual TLS");
        }
    }

    /// Refuses settings in which one address has two meanings. `taken` lists the addresses of the
    /// other listeners.
    pub(super) fn validate(&self, taken: &[SocketAddr]) -> Result<()> {
        for (position, accelerator) in self.accelerators.iter().enumerate() {
            let (key, from) = (format!("dmz.accelerators[{position}]"), &accelerator.from);
            ensure!(!from.0.is_empty(), "`{key}.from` must list at least one address");
            match (accelerator.tls, &accelerator.serial_num) {
                (true, None) => bail!("`{key}` needs its `serial_num`, or else `tls = false`"),
                (false, Some(_)) => bail!("`{key}.serial_num` cannot be checked without TLS"),
                _ => {}
            }
            ensure!(
                accelerator.certificate_header != accelerator.address_header,
                "`{key}` must use different headers for the certificate and the address"
            );
            ensure!(
                !from.overlaps(&self.partner_balancers),
                "`{key}.from` overlaps `dmz.partner_balancers`"
            );
            ensure!(
                !self.accelerators[..position].iter().any(|other| other.from.overlaps(from)),
                "`{key}.from` overlaps the `from` of an earlier accelerator"
            );
        }
        for (position, line) in self.leased_lines.iter().enumerate() {
            let key = format!("dmz.leased_lines[{position}]");
            ensure!(!line.from.0.is_empty(), "`{key}.from` must list at least one address");
            ensure!(
                !taken.contains(&line.listen),
                "`{key}.listen` must differ from the partner, pages and admin listeners"
            );
            let differs = |other: &LeasedLineConfig| {
                other.listen == line.listen
                    && other.from.overlaps(&line.from)
                    && (other.from.0 != line.from.0 || other.tls != line.tls)
            };
            ensure!(
                !self.leased_lines[..position].iter().any(differs),
                "`{key}.from` overlaps an earlier leased line; institutions that share a \
                 leased line need the same `from` and `tls`"
            );
        }
        Ok(())
    }
}

impl Networks {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address))
    }

    fn overlaps(&self, other: &Self) -> bool {
        let meets = |a: &IpNet| other.0.iter().any(|b| a.contains(b) || b.contains(a));
        self.0.iter().any(meets)
    }
}

impl std::fmt::Display for Networks {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.0.iter().map(ToString::to_string).collect::<Vec<_>>().join(","))
    }
}

impl<'de> Deserialize<'de> for Networks {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let network = |text: &String| {
            let single = |address: IpAddr| IpNet::from(address.to_canonical());
            match text.parse::<IpNet>().or_else(|_| text.parse().map(single)) {
                Ok(network) if network.prefix_len() > 0 => Ok(network),
                Ok(_) => Err(de::Error::custom(format!("{text:?} would trust every address"))),
                Err(_) => {
                    Err(de::Error::custom(format!("{text:?} is not an IP address or network")))
                }
            }
        };
        Vec::deserialize(deserializer)?.iter().map(network).collect::<Result<_, _>>().map(Self)
    }
}

fn yes() -> bool {
    true
}

fn certificate_header() -> HeaderName {
    HeaderName::from_static("x-client-cert")
}

fn address_header() -> HeaderName {
    HeaderName::from_static("x-forwarded-for")
}
