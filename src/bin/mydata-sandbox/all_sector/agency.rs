//! The identity agency (본인확인기관), which converts a subject's resident number to a CI.

use anyhow::Result;
use http::StatusCode;
use openssl::base64::encode_block;
use serde_json::{Value, json};

use crate::cast::{Institution, RELAY, Subject, institution};
use crate::stage::Stage;
use crate::web::{self, Request, Response, Site, tls};

const AGENCY: Institution = institution("AGENCY0001", "예시본인확인센터", "0008100006");
const CLIENT_ID: &str = "agencyclient";

struct Agency {
    authorization: String,
}

pub fn join(stage: &mut Stage) -> Result<()> {
    let secret_file = format!("secrets/{CLIENT_ID}");
    let credential = format!("{CLIENT_ID}:{}", stage.folder.secret(&secret_file, 20)?);
    let site = Agency { authorization: format!("Basic {}", encode_block(credential.as_bytes())) };
    let (ca, identity) = (stage.tls_ca.files.cert.clone(), stage.tls_ca.issue_for_tls(&AGENCY)?);
    let url = stage.serve(Some(tls::server(&identity, Some(&ca))?), site)?;
    let relay = &stage.manifest.relay.identity;
    stage.config["identity_agency"] = json!({
        "url": url,
        "tls": { "ca_file": ca, "cert_file": relay.cert, "key_file": relay.key },
        "client_id": CLIENT_ID,
        "client_secret_file": stage.folder.path(&secret_file),
        "miss_time": "0s",
    });
    Ok(())
}

impl Site for Agency {
    async fn answer(&self, request: Request) -> Result<Response> {
        let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        let mut reply = json!({ "tx_id": body["tx_id"] });
        let is_relay = request.client.as_deref() == Some(RELAY.serial_num)
            && request.header("authorization") == Some(&self.authorization);
        let code = match body["rrn"].as_str().map(Subject::with_number) {
            _ if !is_relay => "40101",
            _ if request.method != "POST" || request.path != "/v1/ci/conversion" => "40401",
            _ if !body["tx_id"].is_string() || !body["inst_cd"].is_string() => "40002",
            None => "40002",
            Some(None) => "40403",
            Some(Some(subject)) => {
                reply["ci"] = subject.ci().into();
                "20001"
            }
        };
        reply["rsp_code"] = code.into();
        Ok(web::json(code[..3].parse::<StatusCode>()?, &reply))
    }
}
