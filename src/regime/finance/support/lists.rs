//! Reads the replies of 지원-002 and 지원-003 (ch. 7.1.2, 7.1.3).
//!
//! Only the fields that the relay uses are validated. So an error in a postal address, for example,
//! does not block an institution.

use std::net::IpAddr;
use std::str::FromStr;

use anyhow::{Result, bail, ensure};
use serde_json::Value;

use crate::ids::{ClientId, OrgCode};
use crate::portal::json::{parsed, required, serial_num, text};
use crate::registry::{Entry, Institution, Role, SecretHash, Service};

pub fn institutions(body: &Value) -> Result<Vec<Entry<OrgCode, Institution>>> {
    required(body, "org_cnt")?;
    Ok(list(body, "org")?.iter().map(|org| entry(org, "org_code", institution)).collect())
}

pub fn services(body: &Value) -> Result<Vec<Entry<ClientId, Service>>> {
    required(body, "org_cnt")?;
    let mut entries = Vec::new();
    for org in list(body, "org")? {
        let owner = || parsed(org, "org_code");
        // A wrong count rejects this institution's listed services. Other institutions are not
        // affected.
        let counted = || list(org, "service");
        let seen = org["service_list"].as_array().map_or(&[][..], Vec::as_slice);
        if let ([], Err(error)) = (seen, counted()) {
            entries.push(Entry::Bad(None, format!("{error:#}")));
        }
        let read = |fields: &Value, id| counted().and_then(|_| service(fields, owner()?, id));
        entries.extend(seen.iter().map(|fields| entry(fields, "client_id", read)));
    }
    Ok(entries)
}

/// A deletion needs only its key.
fn entry<K: FromStr + Clone, V>(
    fields: &Value,
    key: &str,
    read: impl Fn(&Value, K) -> Result<V>,
) -> Entry<K, V> {
    let key: K = match parsed(fields, key) {
        Ok(key) => key,
        Err(error) => return Entry::Bad(None, format!("{error:#}")),
    };
    let entry = required(fields, "op_type").and_then(|op_type| match &*op_type {
        "I" | "M" => Ok(Entry::Put(key.clone(), read(fields, key.clone())?)),
        "D" => Ok(Entry::Delete(key.clone())),
        _ => bail!("op_type is not I, M or D"),
    });
    entry.unwrap_or_else(|error| Entry::Bad(Some(key), format!("{error:#}")))
}

fn institution(fields: &Value, org_code: OrgCode) -> Result<Institution> {
    let role = match &*required(fields, "org_type")? {
        "01" | "02" => Role::Provider,
        "03" => Role::Recipient,
        "05" | "06" => Role::Ca,
        "07" => Role::Portal,
        "04" | "99" => Role::Other,
        _ => bail!("org_type is not a code that the standard defines"),
    };
    let oids = text(fields, "cert_oid")?.unwrap_or_default();
    let institution = Institution {
        org_code,
        role,
        is_also_recipient: text(fields, "is_rcv_org")?.is_some_and(|flag| flag == "true"),
        name: text(fields, "org_name")?.unwrap_or_else(|| org_code.to_string()),
        serial_num: serial_num(fields, "serial_num")?,
        ips: values::<IpAddr>(fields, "ip")?.into_iter().map(Into::into).collect(),
        np_times: values(fields, "np_time")?,
        cert_oids: oids.split_terminator('_').map(|oid| oid.trim().to_owned()).collect(),
        ..Institution::new(org_code, role, String::new())
    };
    institution.validate()?;
    Ok(institution)
}

fn service(fields: &Value, org_code: OrgCode, client_id: ClientId) -> Result<Service> {
    let redirect_uris = values(fields, "redirect_uri")?;
    Service::check_redirect_uris(&redirect_uris)?;
    Ok(Service {
        org_code,
        client_id,
        name: required(fields, "service_name")?,
        secret: SecretHash::of(&required(fields, "client_secret")?),
        redirect_uris,
        app_schemes: values(fields, "app_scheme")?,
        service_cd: None,
        provider: None,
        api_groups: Vec::new(),
    })
}

/// Reads `STEM_list`. The list's length must equal `STEM_cnt`, if that is given.
fn list<'a>(object: &'a Value, stem: &str) -> Result<&'a [Value]> {
    let items = match &object[format!("{stem}_list")] {
        Value::Null => &[][..],
        Value::Array(items) => items,
        _ => bail!("{stem}_list is not a list"),
    };
    let count = text(object, &format!("{stem}_cnt"))?;
    ensure!(
        count.is_none_or(|count| count.parse() == Ok(items.len())),
        "{stem}_cnt does not match the length of {stem}_list, which is {}",
        items.len()
    );
    Ok(items)
}

/// Reads the field `name` of each object in `NAME_list`.
fn values<T: FromStr>(object: &Value, name: &str) -> Result<Vec<T>> {
    list(object, name)?.iter().map(|item| parsed(item, name)).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(change: &Value) -> Entry<OrgCode, Institution> {
        let mut org = json!({ "op_type": "I", "org_code": "CA1", "org_type": "05" });
        org.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        institutions(&json!({ "org_cnt": 1, "org_list": [org] })).unwrap().remove(0)
    }

    #[test]
    fn oids_are_split_and_unquoted_or_null_values_are_taken() {
        let change = json!({
            "cert_oid": "1.2.410.200005.1.1.1_1.2.410.200005.1.1.4", "is_rcv_org": true,
            "serial_num": null, "ip_cnt": 1, "ip_list": [{ "ip": " 192.0.2.1" }], "address": [],
        });
        let Entry::Put(_, ca) = read(&change) else { panic!("rejected") };
        assert_eq!((ca.policies().len(), ca.ips.len(), ca.is_also_recipient), (2, 1, true));
    }

    #[test]
    fn a_flaw_in_a_field_that_the_relay_acts_on_rejects_the_entry() {
        for (change, why) in [
            (json!({ "op_type": "X" }), "op_type is not I, M or D"),
            (json!({ "org_type": "08" }), "org_type is not a code that the standard defines"),
            (json!({ "ip_list": [{ "ip": "0.0.0.0/0" }] }), "ip is malformed"),
            (json!({ "ip_cnt": "2" }), "ip_cnt does not match the length of ip_list, which is 0"),
            (json!({ "np_time_list": [{ "np_time": "2500:0100" }] }), "np_time is malformed"),
            (json!({ "org_name": "a\nb" }), "org_name holds a control character"),
            (json!({ "cert_oid": "yessign" }), "\"yessign\" is not an OID"),
        ] {
            assert!(matches!(read(&change), Entry::Bad(Some(_), said) if said == why), "{why}");
        }
        assert!(matches!(read(&json!({ "op_type": "D", "org_type": 8 })), Entry::Delete(_)));
    }

    #[test]
    fn a_list_that_is_cut_short_is_refused_whole() {
        for body in [json!({ "org_cnt": "2", "org_list": [{}] }), json!({}), json!([])] {
            assert!(institutions(&body).is_err() && services(&body).is_err(), "{body}");
        }
    }
}
