//! The portal's server: 지원-001 to 006. On every call, the portal reads its lists from
//! `portal.json` and logs the call in `portal.jsonl`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};

use super::gate::{self, Answer, Gate, Holder, Tokens};
use super::roll::Roll;
use super::table::{items, text};
use super::tables;
use crate::stage::Folder;
use crate::web::{Request, Response, Site};

pub const STATE_FILE: &str = "portal.json";

pub struct Portal {
    gate: Gate,
    state_file: PathBuf,
    log_file: PathBuf,
    orgs: Mutex<Roll>,
    services: Mutex<Roll>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct State {
    orgs: Vec<Value>,
    services: Vec<Value>,
    #[serde(default)]
    faults: Vec<Fault>,
    #[serde(default)]
    tokens: Tokens,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Fault {
    /// Every API answers 50001.
    Down,
    /// Only 지원-003 answers 50001.
    ServicesDown,
    /// 지원-002 omits its last entry, but `org_cnt` still counts that entry.
    OrgsCutShort,
}

impl Site for Portal {
    async fn answer(&self, request: Request) -> Result<Response> {
        let state = serde_json::from_slice(&fs::read(&self.state_file)?).context(STATE_FILE)?;
        let (api, mut message) = (api(&request), Value::Null);
        let (Ok(answer) | Err(answer)) = self.serve(api, &request, &state, &mut message);
        let body = &answer.body;
        let line = json!({
            "api": api,
            "caller": self.gate.holder(&request).map(|holder| &holder.caller.org_code),
            "status": answer.status,
            "code": body.get("rsp_code").or(body.get("error")),
            "remark": body.get("rsp_msg").or(body.get("error_description")),
            "request": message,
        });
        let mut log = File::options().create(true).append(true).open(&self.log_file)?;
        log.write_all(format!("{line}\n").as_bytes())?;
        answer.to(&request)
    }
}

impl Portal {
    pub fn new(folder: &Folder, gate: Gate) -> Self {
        Self {
            gate,
            state_file: folder.path(STATE_FILE),
            log_file: folder.path("portal.jsonl"),
            orgs: Roll::new("org_code", &["org_code", "org_type"]).into(),
            services: Roll::new("client_id", &["org_code", "service_name", "client_id"]).into(),
        }
    }

    /// Stores the request's fields in `message` for logging, unless they contain a secret.
    fn serve(
        &self,
        api: &str,
        request: &Request,
        state: &State,
        message: &mut Value,
    ) -> Result<Answer, Answer> {
        let has = |fault| state.faults.contains(&fault);
        if has(Fault::Down) || (api == "지원-003" && has(Fault::ServicesDown)) {
            return Err(Answer::refusal("50001", "시스템 장애"));
        }
        // Each API's method, and the kinds of institution that may call the API.
        let (method, callers) = match api {
            "지원-001" => return self.gate.issue(request, state.tokens),
            "지원-002" => ("GET", "RMA"),
            "지원-003" => ("GET", "R"),
            "지원-004" => ("POST", "M"),
            "지원-005" => ("POST", "R"),
            "지원-006" => ("GET", "A"),
            _ => return Err(Answer::refusal("40401", "no such API")),
        };
        let holder = self.gate.admit(request, method, state.tokens)?;
        if !callers.contains(holder.kind) {
            return Err(Answer::refusal("40104", "this API is not for this kind of institution"));
        }
        if method == "POST" {
            *message = gate::json_body(request)?;
            return state.take_statistics(holder, message);
        }
        *message = gate::form(&request.query, tables::LIST_REQUEST).map_err(Answer::bad_field)?;
        Ok(self.list(api, text(message, "search_timestamp"), state))
    }

    fn list(&self, api: &str, since: &str, state: &State) -> Answer {
        let (stamp, told) = match api {
            "지원-003" => self.services.lock().since(&state.services, since),
            _ => self.orgs.lock().since(&state.orgs, since),
        };
        let mut orgs = match api {
            "지원-003" => by_owner(told),
            "지원-006" => told.into_iter().filter_map(for_ca).collect(),
            _ => told,
        };
        if orgs.is_empty() && since != "0" {
            let body = json!({ "rsp_code": "00001", "rsp_msg": "성공 (UP_TO_DATE)" });
            return Answer { status: 200, body };
        }
        let count = orgs.len().to_string();
        if api == "지원-002" && state.faults.contains(&Fault::OrgsCutShort) {
            orgs.pop();
        }
        Answer::success(&json!({ "search_timestamp": stamp, "org_cnt": count, "org_list": orgs }))
    }
}

impl State {
    fn take_statistics(&self, sender: &Holder, message: &Value) -> Result<Answer, Answer> {
        let sender_code = sender.caller.org_code.as_str();
        if sender.kind == 'M' {
            tables::check_recipient_statistics(message).map_err(Answer::bad_field)?;
            let mut own = self.services.iter().filter(|it| it["org_code"] == sender_code);
            if !own.any(|it| it["client_id"] == message["client_id"]) {
                return Err(Answer::bad_field("client_id is not one of the sender's".into()));
            }
        } else {
            tables::check_provider_statistics(message).map_err(Answer::bad_field)?;
            let mut own = self.orgs.iter().filter(|it| it["relay_org_code"] == sender_code);
            if !own.any(|it| it["org_code"] == message["org_code"]) {
                return Err(Answer::refusal("40303", "org_code does not use this relay"));
            }
        }
        Ok(Answer::success(&Value::Null))
    }
}

fn api(request: &Request) -> &'static str {
    match gate::resource(request) {
        _ if request.path == gate::TOKEN_PATH => "지원-001",
        "orgs" => "지원-002",
        "services" => "지원-003",
        "statistics/mydata" => "지원-004",
        "statistics/provider" => "지원-005",
        "orgs_for_ca" => "지원-006",
        _ => "",
    }
}

fn by_owner(services: Vec<Value>) -> Vec<Value> {
    let mut owners = BTreeMap::<String, Vec<Value>>::new();
    for mut service in services {
        let owner = text(&service, "org_code").to_owned();
        service.as_object_mut().map(|fields| fields.shift_remove("org_code"));
        owners.entry(owner).or_default().push(service);
    }
    let org = |(code, services)| json!({ "org_code": code, "service_list": services });
    owners.into_iter().map(org).collect()
}

/// An institution in the format of 지원-006. Returns `None` if 지원-006 does not list its type.
fn for_ca(org: Value) -> Option<Value> {
    let shown: &[&str] = match text(&org, "org_type") {
        "01" | "04" => &["domain", "cp_code", "server_cert_issuer_dn", "server_cert_subject_dn"],
        "02" => &["cp_code", "relay_org_code"],
        "03" => &["domain"],
        _ => return None,
    };
    let ips = shown.contains(&"server_cert_issuer_dn").then(|| items(&org, "ip_list").to_vec());
    let Value::Object(mut fields) = org else { return None };
    let always = ["org_code", "op_type", "org_type", "org_name"];
    fields.retain(|name, _| always.contains(&&**name) || shown.contains(&&**name));
    fields.extend(ips.map(|ips| ("ip_list".into(), ips.into())));
    Some(fields.into())
}
