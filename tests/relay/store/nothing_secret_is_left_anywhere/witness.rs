//! Records every secret that a run uses, and every refusal that the relay sends.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::fs;

use serde_json::{Value, json};

use crate::harness::stored::files;
use crate::harness::{Answer, Backend, Message, Reply, Request, Sandbox, text};

/// The members of a reply that are a secret, or relayed data.
const MEMBERS: [&str; 7] = [
    "access_token",
    "refresh_token",
    "account_num",
    "card_id",
    "ctrt_mng_no",
    "join_no",
    "plan_nm",
];
/// The standards require a refusal to echo these fields.
const ECHOED: [&str; 2] = ["state", "tx_id"];
const PORTALS_TOKEN: &str = "e8d1c07a5b3f4962a7c4d9e0b1f6a385";

pub struct Witness<'a> {
    pub sandbox: &'a Sandbox,
    pub secrets: BTreeSet<String>,
    pub refusals: String,
    /// One secret of each kind, to send in fields where it does not belong.
    pub samples: Vec<String>,
    pub tran_ids: Vec<String>,
}

impl<'a> Witness<'a> {
    pub fn new(sandbox: &'a Sandbox) -> Self {
        let kept =
            ["secrets", "keys"].into_iter().flat_map(|it| files(&sandbox.path(it)).into_values());
        let mut secrets: BTreeSet<_> =
            kept.map(|it| String::from_utf8(it).unwrap().trim().to_owned()).collect();
        for subject in 0..3 {
            let (front, back) = sandbox.number(subject).split_at(6);
            secrets.extend([
                sandbox.ci(subject).to_owned(),
                format!("{front}{back}"),
                format!("{front}-{back}"),
            ]);
        }
        secrets.insert(PORTALS_TOKEN.to_owned());
        let secret = text(&sandbox.manifest["recipients"][0]["client_secret"]);
        let samples = [sandbox.ci(0), sandbox.number(0), secret].map(str::to_owned).to_vec();
        Self { sandbox, secrets, refusals: String::new(), samples, tran_ids: Vec::new() }
    }

    /// Records only the secret part: a token's signature, or the last 32 characters. A token's
    /// header and claims, and the start of a code, are not secret.
    pub fn note(&mut self, secret: &str) {
        let last = secret.rsplit('.').next().unwrap();
        self.secrets.insert(
            last[last.len().saturating_sub(if last.len() == 43 { 43 } else { 32 })..].to_owned(),
        );
    }

    pub fn note_members(&mut self, value: &Value) {
        for (name, member) in value.as_object().into_iter().flatten() {
            match member {
                Value::String(it) if name.ends_with("_token") && MEMBERS.contains(&&**name) => {
                    self.note(it);
                }
                Value::String(it) if MEMBERS.contains(&&**name) && it.len() >= 8 => {
                    self.secrets.insert(it.clone());
                }
                Value::Array(rows) => rows.iter().for_each(|row| self.note_members(row)),
                _ => {}
            }
        }
    }

    pub fn see(&mut self, reply: Reply) -> Reply {
        let has_error = reply.header("location").is_some_and(|url| url.contains("error="));
        if reply.status >= 400 || has_error || reply.body.contains("\"99999\"") {
            writeln!(self.refusals, "{:?}{}", reply.headers, reply.body).unwrap();
        }
        self.note_members(&serde_json::from_str(&reply.body).unwrap_or_default());
        self.tran_ids.extend(
            reply.header("x-api-tran-id").or(reply.header("x-api-tx-id")).map(str::to_owned),
        );
        reply
    }

    pub fn send(&mut self, request: &Request) -> Reply {
        self.see(request.send())
    }

    /// Sends each sample in each field, as a field's name, in the path and in the headers.
    pub fn misplace(&mut self, fields: &Value, request: impl Fn(&Value) -> Request) {
        let mut requests = Vec::new();
        for sample in &self.samples {
            let names =
                fields.as_object().unwrap().keys().filter(|name| !ECHOED.contains(&&***name));
            for name in names.chain([sample]) {
                let mut changed = fields.clone();
                changed[name] = if name == sample { json!([1]) } else { sample.as_str().into() };
                requests.push(request(&changed));
            }
            requests.push(request(fields).edited(" /", &format!(" /{sample}/")));
            requests
                .push(request(fields).header("x-api-type", sample).header("content-type", sample));
            requests.push(request(fields).token(sample));
        }
        let mut line = requests[0].begin();
        self.see(line.reply());
        for request in &requests[1..] {
            self.see(line.send(request).unwrap());
        }
    }

    /// Runs `calls` once for each way in which a party can echo a request in a bad reply. The
    /// portal echoes, and so does every party that `pointers` name in the configuration.
    pub fn among_parrots(&mut self, pointers: &[&str], mut calls: impl FnMut(&mut Self)) {
        let (parrot, sandbox) = (Backend::start(|_| Answer::HangUp), self.sandbox);
        let intact = fs::read(sandbox.path("relay.toml")).unwrap();
        sandbox.edit("relay.toml", |config| {
            for pointer in pointers.iter().chain(&["/portal/url"]) {
                *config.pointer_mut(pointer).unwrap() = parrot.url().into();
            }
            if let Some(agency) = config.get_mut("identity_agency") {
                agency["attempts_per_subject"] = 1000.into();
            }
            for (_, provider) in config["providers"].as_object_mut().unwrap() {
                provider["breaker"]["failures"] = 1000.into();
            }
        });
        sandbox.operate(&["reload"]);
        for way in 0..WAYS {
            let sample = self.samples[way % self.samples.len()].clone();
            parrot.script(move |request| repeat(request, way, &sample));
            calls(self);
            self.refusals += &sandbox.refused(&["registry", "sync"]);
            assert!(parrot.received().len() > 1);
        }
        self.refusals += &sandbox.operate(&["outbox"]);
        fs::write(sandbox.path("relay.toml"), intact).unwrap();
        sandbox.operate(&["reload"]);
    }
}

const WAYS: usize = 8;

fn repeat(request: &Message, way: usize, sample: &str) -> Answer {
    if way > 1 && request.body.contains("client_credentials") {
        return Answer::json(&json!({ "access_token": PORTALS_TOKEN }));
    }
    let sent = ["authorization", "x-user-ci"].map(|name| request.header(name).unwrap_or_default());
    let all = format!("{} {} {sample}", sent.join(" "), request.body);
    let success = if request.header("x-api-tx-id").is_some() { "20001" } else { "00000" };
    let trace = format!("x-api-tran-id: {sample}\r\nx-api-tx-id: {sample}\r\n");
    match way {
        0 => Answer::http(
            400,
            "",
            json!({ "error": "invalid_client", "error_description": all }).to_string(),
        ),
        1 => Answer::http(500, "", all),
        2 => Answer::http(400, "", json!({ "rsp_code": "40001", "rsp_msg": all }).to_string()),
        3 => Answer::json(&json!({ "rsp_code": sample, "is_member": sample, "ci": [sample] })),
        4 => {
            let row = json!({ sample: sample, "trans_dtime": all, "ctrt_mng_no": all });
            Answer::json(&json!({ "rsp_code": success, "trans_list": [row], "ctrt_list": [row] }))
        }
        5 => Answer::http(200, &trace, "{}"),
        6 => Answer::Bytes(
            format!("HTTP/1.1 200 OK\r\ncontent-length: {sample}x\r\n\r\n").into_bytes(),
        ),
        _ => Answer::Bytes(format!("{all}\r\n\r\n").into_bytes()),
    }
}
