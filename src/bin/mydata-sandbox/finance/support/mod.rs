//! The support APIs (ch. 7): the portal's server, each recipient's server, and the portal's calls.

pub mod ask;
mod gate;
pub mod ledger;
mod portal;
mod recipient;
mod roll;
mod table;
mod tables;

use anyhow::Result;
use serde_json::{Value, json};

use crate::cast::{Institution, JOINT_CA, RECIPIENTS, RELAY, SIMPLE_CAS};
use crate::manifest::{Caller, Identity};
use crate::stage::Stage;
use crate::web::tls;
use gate::{Gate, Holder};

/// Call this last, because the portal lists every party that has already joined.
pub fn join(stage: &mut Stage) -> Result<()> {
    let relay = holder(stage, &RELAY, stage.manifest.relay.identity.clone(), 'R')?;
    let mut holders = vec![holder(stage, &JOINT_CA, stage.tls_ca.issue_for_tls(&JOINT_CA)?, 'A')?];
    for (cast, entry) in RECIPIENTS.iter().zip(&stage.manifest.recipients) {
        holders.push(holder(stage, &cast.institution, entry.caller.identity.clone(), 'M')?);
    }
    holders.insert(0, relay.clone());
    stage.manifest.support.callers = holders.iter().map(|it| it.caller.clone()).collect();

    let ca = stage.tls_ca.files.cert.clone();
    let site = portal::Portal::new(stage.folder, Gate::new(holders));
    let url = stage.serve(Some(tls::server(&stage.manifest.portal.identity, Some(&ca))?), site)?;
    let Caller { client_id, identity: Identity { cert, key }, .. } = relay.caller;
    stage.config["portal"] = json!({
        "url": url,
        "tls": { "ca_file": ca, "cert_file": cert, "key_file": key },
        "client_secret_file": stage.folder.path(&format!("secrets/{client_id}")),
        "client_id": client_id,
    });
    stage.manifest.support.portal_url = url;
    (0..RECIPIENTS.len()).try_for_each(|number| recipient::join(stage, number))?;

    let lists = json!({ "orgs": orgs(stage), "services": services(stage), "faults": [] });
    stage.folder.write(portal::STATE_FILE, format!("{lists:#}\n"))?;
    stage.registry.leave_to_portal();
    Ok(())
}

/// Creates an institution's support API credential (지원API 호출용 자격증명).
fn holder(stage: &Stage, party: &Institution, identity: Identity, kind: char) -> Result<Holder> {
    let client_id = format!("support{}", party.org_code.to_lowercase());
    let client_secret = stage.folder.secret(&format!("secrets/{client_id}"), 20)?;
    let caller = Caller { org_code: party.org_code.into(), client_id, client_secret, identity };
    Ok(Holder { caller, serial_num: party.serial_num, kind })
}

/// The institutions in the format of 지원-002, without `op_type` and the counts.
fn orgs(stage: &Stage) -> Vec<Value> {
    let plain = |party: &Institution, org_type| json!({ "org_code": party.org_code, "org_type": org_type, "org_name": party.name });
    let mut orgs = Vec::new();
    for entry in &stage.registry.institutions {
        let mut org = json!({
            "org_code": entry["org_code"],
            "org_type": if entry["role"] == "portal" { "07" } else { "03" },
            "org_name": entry["name"],
            "serial_num": entry["serial_num"],
            "ip_list": [{ "ip": "127.0.0.1" }],
        });
        let mut providers = stage.manifest.providers.iter();
        if let Some(provider) = providers.find(|it| entry["org_code"] == it.org_code) {
            org["org_type"] = "02".into();
            org["is_rcv_org"] = "false".into();
            org["relay_org_code"] = RELAY.org_code.into();
            org["industry"] = provider.industry.as_str().into();
            org["auth_type"] = "03".into();
            org["np_time_list"] = json!([{ "np_time": "0000:2400" }]);
        }
        orgs.push(org);
    }
    let mut relay = plain(&RELAY, "04");
    relay["serial_num"] = RELAY.serial_num.into();
    relay["ip_list"] = json!([{ "ip": "127.0.0.1" }]);
    orgs.extend([relay, plain(&JOINT_CA, "05")]);
    orgs.extend(SIMPLE_CAS.iter().map(|ca| plain(ca, "06")));
    orgs
}

/// The services in the format of 지원-003's `service_list`, each with its `org_code`.
fn services(stage: &Stage) -> Vec<Value> {
    let entries = RECIPIENTS.iter().zip(&stage.manifest.recipients);
    let services = entries.map(|(cast, entry)| {
        json!({
            "org_code": entry.caller.org_code,
            "service_name": cast.service,
            "client_id": entry.caller.client_id,
            "client_secret": entry.caller.client_secret,
            "redirect_uri_list": [{ "redirect_uri": entry.redirect_uri }],
            "app_scheme_list": [{ "app_scheme": entry.app_scheme }],
        })
    });
    services.collect()
}
