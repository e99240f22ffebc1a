//! Reads the platform's institutions and credentials (pp. 23, 92, 123).
//!
//! Only the fields that the relay uses are validated. An invalid field rejects only its own entry.

use std::net::IpAddr;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::ids::{ClientId, OrgCode};
use crate::portal::json::{parsed, required, serial_num, text};
use crate::regime::all_sector::wire::Wire;
use crate::registry::{Entry, Identifier, Institution, RecipientClass, Role, SecretHash, Service};

const ROLES: &[(&str, Role)] = &[
    ("type_provider", Role::Provider),
    ("type_recipient", Role::Recipient),
    ("type_relay", Role::Other),
    ("type_ca", Role::Ca),
    ("type_platform", Role::Portal),
];
const CLASSES: &[(&str, RecipientClass)] = &[
    ("class_general", RecipientClass::General),
    ("class_specialist", RecipientClass::Specialist),
    ("class_special", RecipientClass::Special),
];
const IDENTIFIERS: &[(&str, Identifier)] = &[
    ("by_ci", Identifier::Ci),
    ("by_some_ci", Identifier::SomeCi),
    ("by_own_id", Identifier::Own),
    ("by_resident_number", Identifier::ResidentNumber),
];

pub fn institution(row: &Value, wire: &Wire) -> Entry<OrgCode, Institution> {
    entry(row, wire.name("org_code"), |org_code: OrgCode| {
        let role = coded(row, wire, "org_type", ROLES)?;
        let role = role.with_context(|| format!("{} is missing", wire.name("org_type")))?;
        let class = coded(row, wire, "class", CLASSES)?;
        let name = text(row, wire.name("org_name"))?.unwrap_or_else(|| org_code.to_string());
        let institution = Institution {
            is_also_recipient: role != Role::Recipient && class.is_some(),
            class: class.unwrap_or_default(),
            identifier: coded(row, wire, "identifier", IDENTIFIERS)?.unwrap_or_default(),
            serial_num: serial_num(row, wire.name("serial_num"))?,
            ips: list::<IpAddr>(row, wire.name("ips"))?.into_iter().map(Into::into).collect(),
            np_times: list(row, wire.name("scheduled_hours"))?,
            cert_oids: list(row, wire.name("cert_oids"))?,
            ..Institution::new(org_code, role, name)
        };
        institution.validate().map(|()| institution)
    })
}

pub fn credential(row: &Value, wire: &Wire) -> Entry<ClientId, Service> {
    entry(row, wire.name("client_id"), |client_id| {
        let (provider, service_cd) = (wire.name("provider"), wire.name("service_cd"));
        let credential = Service {
            org_code: parsed(row, wire.name("org_code"))?,
            client_id,
            name: required(row, wire.name("service_name"))?,
            secret: SecretHash::of(&required(row, wire.name("client_secret"))?),
            redirect_uris: list(row, wire.name("redirect_uris"))?,
            app_schemes: list(row, wire.name("app_schemes"))?,
            service_cd: text(row, service_cd)?,
            provider: text(row, provider)?.map(|_| parsed(row, provider)).transpose()?,
            api_groups: list(row, wire.name("api_groups"))?,
        };
        let is_for_data = credential.provider.is_some();
        ensure!(!is_for_data || credential.service_cd.is_some(), "{service_cd} is missing");
        // Otherwise a data credential with a missing provider would become a credential for the
        // support APIs.
        ensure!(is_for_data || credential.api_groups.is_empty(), "{provider} is missing");
        Service::check_redirect_uris(&credential.redirect_uris).map(|()| credential)
    })
}

fn entry<K: FromStr + Clone, V>(
    row: &Value,
    key: &str,
    read: impl Fn(K) -> Result<V>,
) -> Entry<K, V> {
    match parsed::<K>(row, key).map(|key| (read(key.clone()), key)) {
        Ok((Ok(value), key)) => Entry::Put(key, value),
        Ok((Err(error), key)) => Entry::Bad(Some(key), format!("{error:#}")),
        Err(error) => Entry::Bad(None, format!("{error:#}")),
    }
}

fn coded<T: Copy>(
    row: &Value,
    wire: &Wire,
    ours: &'static str,
    meanings: &[(&'static str, T)],
) -> Result<Option<T>> {
    let name = wire.name(ours);
    let meaning = |code: String| {
        let known = meanings.iter().find(|(ours, _)| wire.name(ours) == code);
        known.map(|(_, meaning)| *meaning).with_context(|| format!("{name} is not a known code"))
    };
    text(row, name)?.map(meaning).transpose()
}

fn list<T: FromStr>(row: &Value, name: &str) -> Result<Vec<T>> {
    let read = |item: &Value| item.as_str()?.trim().parse().ok();
    match &row[name] {
        Value::Null => Ok(Vec::new()),
        Value::Array(items) => items
            .iter()
            .map(read)
            .collect::<Option<_>>()
            .with_context(|| format!("{name} is malformed")),
        _ => bail!("{name} is not a list"),
    }
}
