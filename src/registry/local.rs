//! The registry file. Without a portal, the file is the whole registry. With a portal, an entry
//! either overrides keys of the portal's entry, or adds an institution or service that the portal
//! does not list.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de};

use super::entries::{self, Identifier, Institution, RecipientClass, Role, SecretHash, Service};
use super::{Registry, Stored, serial_num};
use crate::files;
use crate::ids::{ClientId, OrgCode};
use crate::time::korea::Hours;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Local {
    pub(super) institutions: Vec<LocalInstitution>,
    pub(super) services: Vec<LocalService>,
    #[serde(skip)]
    pub(super) has_portal: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LocalInstitution {
    pub org_code: OrgCode,
    role: Option<Role>,
    is_also_recipient: Option<bool>,
    name: Option<String>,
    #[serde(default, deserialize_with = "joined")]
    serial_num: Option<String>,
    #[serde(default, deserialize_with = "networks")]
    ips: Option<Vec<IpNet>>,
    np_times: Option<Vec<Hours>>,
    cert_oids: Option<Vec<String>>,
    class: Option<RecipientClass>,
    identifier: Option<Identifier>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LocalService {
    pub client_id: ClientId,
    org_code: Option<OrgCode>,
    name: Option<String>,
    #[serde(default, deserialize_with = "sha256")]
    client_secret_sha256: Option<SecretHash>,
    #[serde(default, deserialize_with = "trimmed")]
    redirect_uris: Option<Vec<String>>,
    #[serde(default, deserialize_with = "trimmed")]
    app_schemes: Option<Vec<String>>,
    service_cd: Option<String>,
    provider: Option<OrgCode>,
    #[serde(default, deserialize_with = "trimmed")]
    api_groups: Option<Vec<String>>,
}

impl Local {
    pub fn load(path: &Path, has_portal: bool) -> Result<Self> {
        let local = Self { has_portal, ..files::read_toml(path)? };
        local.validate().with_context(|| path.display().to_string())?;
        Ok(local)
    }

    /// Explains why an entry that has no matching portal entry cannot be used.
    pub(super) fn unusable(&self, error: &anyhow::Error) -> String {
        let lead = if self.has_portal { "the portal does not list it, and " } else { "" };
        format!("{lead}{error}")
    }

    pub(super) fn validate(&self) -> Result<()> {
        let (mut codes, mut ids) = (BTreeSet::new(), BTreeSet::new());
        for entry in &self.institutions {
            let code = entry.org_code;
            ensure!(codes.insert(code), "institution {code} is listed twice");
            // An entry without a role can only be an override.
            let base = Institution::new(code, Role::Other, String::new());
            let base = entry.role.is_none().then_some(base);
            entry.over(base).with_context(|| format!("institution {code}"))?;
        }
        for entry in &self.services {
            let id = &entry.client_id;
            ensure!(ids.insert(id), "service {id} is listed twice");
            Service::check_redirect_uris(entry.redirect_uris.as_deref().unwrap_or_default())
                .with_context(|| format!("service {id}"))?;
        }
        if !self.has_portal {
            ensure!(
                !codes.is_empty(),
                "the file lists no `institutions`, and the configuration has no `portal`"
            );
            let unused = Registry::compose(self, &Stored::default()).unused;
            ensure!(unused.is_empty(), unused.join("; "));
        }
        Ok(())
    }
}

impl LocalInstitution {
    /// Applies this entry's keys over the portal's entry. Without a portal entry, this entry must
    /// be complete.
    pub fn over(&self, listed: Option<Institution>) -> Result<Institution> {
        let is_alone = listed.is_none();
        let base = match listed {
            Some(listed) => listed,
            None => Institution::new(
                self.org_code,
                self.role.context("`role` is missing")?,
                self.name.clone().context("`name` is missing")?,
            ),
        };
        let whole = Institution {
            org_code: base.org_code,
            role: self.role.unwrap_or(base.role),
            is_also_recipient: self.is_also_recipient.unwrap_or(base.is_also_recipient),
            name: self.name.clone().unwrap_or(base.name),
            serial_num: self.serial_num.clone().or(base.serial_num),
            ips: self.ips.clone().unwrap_or(base.ips),
            np_times: self.np_times.clone().unwrap_or(base.np_times),
            cert_oids: self.cert_oids.clone().unwrap_or(base.cert_oids),
            class: self.class.unwrap_or(base.class),
            identifier: self.identifier.unwrap_or(base.identifier),
        };
        whole.validate()?;
        if is_alone && whole.serial_num.is_some() {
            ensure!(!whole.ips.is_empty(), "`ips` is missing, so every call would be refused");
        } else if is_alone {
            ensure!(!whole.may_hold_services(), "`serial_num` is missing");
        }
        Ok(whole)
    }
}

impl LocalService {
    /// Applies this entry's keys over the portal's entry. Without a portal entry, this entry must
    /// be complete.
    pub fn over(&self, listed: Option<&Service>) -> Result<Service> {
        let org_code = self.org_code.or(listed.map(|it| it.org_code));
        let name = self.name.as_ref().or(listed.map(|it| &it.name));
        let secret = self.client_secret_sha256.or(listed.map(|it| it.secret));
        let redirect_uris = self.redirect_uris.as_ref().or(listed.map(|it| &it.redirect_uris));
        let app_schemes = self.app_schemes.as_ref().or(listed.map(|it| &it.app_schemes));
        let service_cd = self.service_cd.as_ref().or(listed.and_then(|it| it.service_cd.as_ref()));
        let provider = self.provider.or(listed.and_then(|it| it.provider));
        ensure!(provider.is_none() || service_cd.is_some(), "`service_cd` is missing");
        let api_groups = self.api_groups.as_ref().or(listed.map(|it| &it.api_groups));
        Ok(Service {
            org_code: org_code.context("`org_code` is missing")?,
            client_id: self.client_id.clone(),
            name: name.context("`name` is missing")?.clone(),
            secret: secret.context("`client_secret_sha256` is missing")?,
            redirect_uris: redirect_uris.cloned().unwrap_or_default(),
            app_schemes: app_schemes.cloned().unwrap_or_default(),
            service_cd: service_cd.cloned(),
            provider,
            api_groups: api_groups.cloned().unwrap_or_default(),
        })
    }
}

fn joined<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "`serial_num` must be a string or a list of strings")]
    enum Given {
        Text(String),
        List(Vec<String>),
    }
    match Given::deserialize(deserializer)? {
        Given::Text(text) => Ok(Some(text)),
        Given::List(entries) => serial_num::join(&entries).map(Some).map_err(de::Error::custom),
    }
}

fn networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<IpNet>>, D::Error> {
    let texts = Vec::<String>::deserialize(deserializer)?;
    let networks: Result<_> = texts.iter().map(|text| entries::network(text.trim())).collect();
    networks.map(Some).map_err(de::Error::custom)
}

/// Trims each value. These values are matched exactly, so an accidental space would make the
/// service's calls fail.
fn trimmed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<String>>, D::Error> {
    let texts = Vec::<String>::deserialize(deserializer)?;
    Ok(Some(texts.iter().map(|text| text.trim().to_owned()).collect()))
}

fn sha256<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<SecretHash>, D::Error> {
    hex::FromHex::from_hex(String::deserialize(deserializer)?)
        .map(|hash| Some(SecretHash(hash)))
        .map_err(|_| de::Error::custom("expected a SHA-256 hash as 64 hexadecimal digits"))
}
