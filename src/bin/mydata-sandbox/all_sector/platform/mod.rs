//! The platform (개인정보 전송지원 플랫폼): the APIs that it serves, and its calls to the relay.

pub mod ask;
mod site;

use anyhow::Result;
use serde_json::{Value, json};

pub use ask::Asker;

use crate::cast::{JOINT_CA, PORTAL, RELAY, SIMPLE_CAS};
use crate::stage::Stage;
use crate::web::tls;
use site::Platform;

const RELAY_CLIENT_ID: &str = "relayclient";

/// Call this last, because the platform lists every party that has already joined.
pub fn join(stage: &mut Stage) -> Result<()> {
    let secret_file = format!("secrets/{RELAY_CLIENT_ID}");
    let site = Platform::new(stage.folder, stage.folder.secret(&secret_file, 20)?)?;
    let ca = stage.tls_ca.files.cert.clone();
    let url = stage.serve(Some(tls::server(&stage.manifest.portal.identity, Some(&ca))?), site)?;
    let relay = &stage.manifest.relay.identity;
    stage.config["portal"] = json!({
        "url": url,
        "org_code": PORTAL.org_code,
        "tls": { "ca_file": ca, "cert_file": relay.cert, "key_file": relay.key },
        "client_id": RELAY_CLIENT_ID,
        "client_secret_file": stage.folder.path(&secret_file),
    });
    stage.manifest.support.portal_url = url;

    let lists = json!({ "orgs": orgs(stage), "credentials": credentials(stage)?, "faults": [] });
    stage.folder.write(site::STATE_FILE, format!("{lists:#}\n"))?;
    stage.registry.leave_to_portal();
    Ok(())
}

fn orgs(stage: &Stage) -> Vec<Value> {
    let code = |value: &Value, names: &[&str]| {
        names.iter().position(|name| value == name).map(|at| format!("{:02}", at + 1))
    };
    let listed = stage.registry.institutions.iter().map(|entry| {
        without_nulls(json!({
            "org_code": entry["org_code"],
            "org_name": entry["name"],
            "org_type": code(&entry["role"], &["provider", "recipient", "relay", "ca", "portal"]),
            "rcv_type": code(&entry["class"], &["general", "specialist", "special"]),
            "id_type": code(&entry["identifier"], &["ci", "some-ci", "own", "resident-number"]),
            "serial_num": entry["serial_num"],
            "ip_list": entry["ips"],
        }))
    });
    let cas = SIMPLE_CAS.iter().chain([&JOINT_CA]).map(|ca| (ca, "04"));
    let others = cas.chain([(&RELAY, "03")]).map(|(party, org_type)| {
        json!({ "org_code": party.org_code, "org_name": party.name, "org_type": org_type })
    });
    listed.chain(others).collect()
}

fn credentials(stage: &Stage) -> Result<Vec<Value>> {
    let credential = |entry: &Value| {
        let client_id = entry["client_id"].as_str().unwrap_or_default();
        Ok(without_nulls(json!({
            "org_code": entry["org_code"],
            "service_cd": entry["service_cd"],
            "service_name": entry["name"],
            "client_id": client_id,
            "client_secret": stage.folder.secret(&format!("secrets/{client_id}"), 20)?,
            "snd_org_code": entry["provider"],
            "scope_list": entry["api_groups"],
            "redirect_uri_list": entry["redirect_uris"],
            "app_scheme_list": entry["app_schemes"],
        })))
    };
    stage.registry.services.iter().map(credential).collect()
}

/// A field with no value is omitted, not sent as null (p. 105).
fn without_nulls(mut object: Value) -> Value {
    if let Some(members) = object.as_object_mut() {
        members.retain(|_, value| !value.is_null());
    }
    object
}
