//! The APIs that the platform serves to the relay. On every call, the platform reads its lists from
//! `portal.json` and logs the call in `portal.jsonl`.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use jiff::civil::{Date, Weekday};
use serde::Deserialize;
use serde_json::{Value, json};

use super::RELAY_CLIENT_ID;
use crate::cast::{PORTAL, RELAY};
use crate::random;
use crate::stage::Folder;
use crate::web::{self, Request, Response, Site};

pub const STATE_FILE: &str = "portal.json";

/// Fewer rows than the caller asks for, so that every list has several pages. P. 108 allows this.
const PAGE_ROWS: usize = 8;

pub struct Platform {
    client_secret: String,
    token: String,
    state_file: PathBuf,
    log_file: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct State {
    orgs: Vec<Value>,
    credentials: Vec<Value>,
    #[serde(default)]
    faults: Vec<Fault>,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Fault {
    /// Every API answers 50001.
    Down,
    /// Every page of a list after the first answers 50001.
    LaterPagesDown,
}

/// A response code, and a description of the problem.
type Refusal = (&'static str, &'static str);

impl Site for Platform {
    async fn answer(&self, request: Request) -> Result<Response> {
        let state = serde_json::from_slice(&fs::read(&self.state_file)?).context(STATE_FILE)?;
        let api = match (&*request.method, &*request.path) {
            ("POST", "/oauth/2.0/token") => "전송지원-001",
            ("GET", "/v1/institutions") => "전송지원-002",
            ("GET", "/v1/credentials") => "전송지원-003",
            ("POST", "/v1/statistics") => "전송지원-005",
            _ => "",
        };
        let message = serde_json::from_slice(&request.body).unwrap_or_default();
        let ((code, remark), mut body) = match self.serve(api, &request, &message, &state) {
            Ok(body) => (("20001", "성공"), body),
            Err(refusal) => (refusal, json!({})),
        };
        (body["rsp_code"], body["rsp_msg"]) = (code.into(), remark.into());
        let mut response = web::json(code[..3].parse()?, &body);
        if let Some(tx_id) = request.header("x-api-tx-id") {
            response.headers_mut().insert("x-api-tx-id", tx_id.parse()?);
        }
        let status = response.status().as_u16();
        let line = json!({ "api": api, "status": status, "code": code, "remark": remark, "request": message });
        let mut log = File::options().create(true).append(true).open(&self.log_file)?;
        log.write_all(format!("{line}\n").as_bytes())?;
        Ok(response)
    }
}

impl Platform {
    pub fn new(folder: &Folder, client_secret: String) -> Result<Self> {
        let (state_file, log_file) = (folder.path(STATE_FILE), folder.path("portal.jsonl"));
        Ok(Self { client_secret, token: random::hex(20)?, state_file, log_file })
    }

    fn serve(
        &self,
        api: &str,
        request: &Request,
        message: &Value,
        state: &State,
    ) -> Result<Value, Refusal> {
        let header = |name| request.header(name).unwrap_or_default();
        let tx_id = header("x-api-tx-id").as_bytes();
        unless(!state.faults.contains(&Fault::Down), ("50001", "시스템 장애"))?;
        unless(request.client.as_deref() == Some(RELAY.serial_num), ("40103", "serialNumber"))?;
        unless(tx_id.len() == 36 && tx_id[14] == b'7', ("40003", "X-Api-Tx-Id"))?;
        unless(header("x-src-inst-cd") == RELAY.org_code, ("40003", "X-Src-Inst-Cd"))?;
        unless(header("x-dst-inst-cd") == PORTAL.org_code, ("40003", "X-Dst-Inst-Cd"))?;
        if api == "전송지원-001" {
            return self.issue(request);
        }
        unless(
            header("authorization") == format!("Bearer {}", self.token),
            ("40101", "the token"),
        )?;
        match api {
            "전송지원-002" => page("org_list", &state.orgs, request, state),
            "전송지원-003" => page("credential_list", &state.credentials, request, state),
            "전송지원-005" => check_statistics(message, state).map(|()| json!({})),
            _ => Err(("40401", "no such API")),
        }
    }

    fn issue(&self, request: &Request) -> Result<Value, Refusal> {
        let form = web::parameters(&request.body);
        for (name, expected) in [
            ("grant_type", "client_credentials"),
            ("client_id", RELAY_CLIENT_ID),
            ("client_secret", &self.client_secret),
            ("scope", "manage"),
        ] {
            unless(form.get(name).is_some_and(|given| given == expected), ("40001", name))?;
        }
        Ok(json!({ "token_type": "Bearer", "access_token": self.token, "expires_in": 86_400 }))
    }
}

fn page(name: &str, rows: &[Value], request: &Request, state: &State) -> Result<Value, Refusal> {
    let query = web::parameters(&request.query);
    let number = |name| query.get(name).and_then(|text: &String| text.parse::<usize>().ok());
    let limit = number("limit").filter(|it| (1..=500).contains(it)).ok_or(("40002", "limit"))?;
    let start = number("next_page").unwrap_or(0).min(rows.len());
    unless(start == 0 || !state.faults.contains(&Fault::LaterPagesDown), ("50001", "시스템 장애"))?;
    let end = rows.len().min(start + limit.min(PAGE_ROWS));
    let mut body = json!({ name: rows[start..end] });
    if end < rows.len() {
        body["next_page"] = end.to_string().into();
    }
    Ok(body)
}

fn check_statistics(message: &Value, state: &State) -> Result<(), Refusal> {
    let check = |is_good, name| unless(is_good, ("40002", name));
    let date = |value: &Value| Date::strptime("%Y%m%d", value.as_str()?).ok();
    let is_count = |value: &Value| value.as_str().is_some_and(|it| it.parse::<u64>().is_ok());
    let is_provider =
        |org: &Value| org["org_code"] == message["snd_org_code"] && org["org_type"] == "01";
    check(state.orgs.iter().any(is_provider), "snd_org_code")?;
    check(message["type"] == "1" || message["type"] == "2", "type")?;
    let sunday = date(&message["inquiry_date"]).filter(|it| it.weekday() == Weekday::Sunday);
    let sunday = sunday.ok_or(("40002", "inquiry_date"))?;
    for row in message["stat_list"].as_array().ok_or(("40002", "stat_list"))? {
        let is_in_week = |day: Date| (1..=7).contains(&(sunday - day).get_days());
        check(date(&row["stat_date"]).is_some_and(is_in_week), "stat_date")?;
        check(row["rcv_org_code"].is_string() && row["client_id"].is_string(), "rcv_org_code")?;
        for api in row["api_list"].as_array().ok_or(("40002", "api_list"))? {
            let has_counts = is_count(&api["success_cnt"]) && is_count(&api["fail_cnt"]);
            check(api["api_code"].is_string() && has_counts, "api_list")?;
        }
    }
    Ok(())
}

fn unless(holds: bool, refusal: Refusal) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(refusal) }
}
