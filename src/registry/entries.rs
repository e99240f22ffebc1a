//! The entries of the registry. Their fields follow 지원-002 and 지원-003.
//!
//! Stored by position: adding or reordering a field needs a new format version.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use der::asn1::ObjectIdentifier;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use url::Url;

use super::serial_num;
use crate::ids::{ClientId, OrgCode};
use crate::time::korea::Hours;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Institution {
    pub org_code: OrgCode,
    pub role: Role,
    /// Whether the institution also receives data, in addition to its role: 지원-002's
    /// `is_rcv_org`.
    pub is_also_recipient: bool,
    pub name: String,
    /// The Subject serialNumber of the institution's TLS certificates, their fingerprints, or both,
    /// joined by commas. Without any, the institution cannot call the relay with a certificate.
    pub serial_num: Option<String>,
    pub ips: Vec<IpNet>,
    /// The hours in which a provider accepts scheduled transfers. An empty list means all day.
    pub np_times: Vec<Hours>,
    /// The certificate policies allowed for a CA. If the list is empty, the configuration decides.
    pub cert_oids: Vec<String>,
    pub class: RecipientClass,
    pub identifier: Identifier,
}

/// A recipient's designation (guideline p. 9). Each class has all the rights of the previous class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RecipientClass {
    /// 일반수신자.
    #[default]
    General,
    /// 일반전문기관, which may use scheduled transfers.
    Specialist,
    /// 특수전문기관, which may also receive health data.
    Special,
}

/// How a provider identifies its subjects: 정보주체 식별자 관리 유형 (guideline p. 24).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Identifier {
    #[default]
    Ci,
    /// The provider has the CI of some subjects, and its own identifier for the other subjects.
    SomeCi,
    Own,
    ResidentNumber,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Recipient,
    Provider,
    Portal,
    /// A certification authority.
    Ca,
    /// For example, another relay. This role may call no API.
    Other,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[expect(clippy::struct_field_names, reason = "`service_cd` is the guideline's name")]
pub struct Service {
    pub org_code: OrgCode,
    pub client_id: ClientId,
    pub name: String,
    pub secret: SecretHash,
    pub redirect_uris: Vec<String>,
    pub app_schemes: Vec<String>,
    /// 마이데이터 서비스 코드, where a service has several credentials (guideline p. 123).
    pub service_cd: Option<String>,
    /// The provider whose data this credential can access, in a service with several credentials.
    /// In such a service, a credential without a provider is for support APIs.
    pub provider: Option<OrgCode>,
    /// The scopes that this credential can access at `provider`.
    pub api_groups: Vec<String>,
}

/// A client secret's SHA-256. The portal generates random secrets, so a fast hash is enough.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct SecretHash(pub [u8; 32]);

impl Institution {
    /// Creates an institution without a serial number or addresses, which cannot call the relay.
    pub fn new(org_code: OrgCode, role: Role, name: String) -> Self {
        Self {
            org_code,
            role,
            is_also_recipient: false,
            name,
            serial_num: None,
            ips: Vec::new(),
            np_times: Vec::new(),
            cert_oids: Vec::new(),
            class: RecipientClass::default(),
            identifier: Identifier::default(),
        }
    }

    pub fn acts_as(&self, role: Role) -> bool {
        self.role == role || (role == Role::Recipient && self.is_also_recipient)
    }

    pub fn may_hold_services(&self) -> bool {
        self.acts_as(Role::Recipient) || self.acts_as(Role::Portal)
    }

    pub fn can_call(&self) -> bool {
        self.serial_num.is_some() && (self.may_hold_services() || self.acts_as(Role::Provider))
    }

    pub fn calls_from(&self, ip: IpAddr) -> bool {
        self.ips.iter().any(|network| network.contains(&ip))
    }

    pub fn policies(&self) -> Vec<ObjectIdentifier> {
        self.cert_oids.iter().filter_map(|oid| oid.parse().ok()).collect()
    }

    pub fn validate(&self) -> Result<()> {
        // Two serialNumbers match no certificate, and the registry reports that. But 0.1.0 accepted such an
        // entry, and a provider that never calls the relay works with it.
        let is_tolerated = |text: &str| text.contains(',') && !serial_num::has_fingerprints(text);
        if let Some(text) = self.serial_num.as_ref().filter(|text| !is_tolerated(text)) {
            serial_num::entries(text)?;
        }
        for oid in &self.cert_oids {
            ensure!(oid.parse::<ObjectIdentifier>().is_ok(), "{oid:?} is not an OID");
        }
        Ok(())
    }
}

impl Service {
    pub fn has_secret(&self, secret: &str) -> bool {
        SecretHash::of(secret).0.ct_eq(&self.secret.0).into()
    }

    /// Returns `uri` if it exactly matches a registered redirect URI.
    pub fn redirect_uri(&self, uri: &str) -> Option<Url> {
        self.redirect_uris.iter().find(|known| *known == uri)?.parse().ok()
    }

    pub fn check_redirect_uris(uris: &[String]) -> Result<()> {
        for uri in uris {
            let usable =
                Url::parse(uri).is_ok_and(|url| url.fragment().is_none() && url.has_host());
            ensure!(usable, "redirect URI {uri:?} is not an absolute URL without a fragment");
        }
        Ok(())
    }
}

impl SecretHash {
    pub fn of(secret: &str) -> Self {
        let mut hash = [0; 32];
        hash.copy_from_slice(digest(&SHA256, secret.as_bytes()).as_ref());
        Self(hash)
    }
}

/// Reads an address or a network.
pub fn network(text: &str) -> Result<IpNet> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.ok().with_context(|| format!("{text:?} is not an IP address or network"))
}
