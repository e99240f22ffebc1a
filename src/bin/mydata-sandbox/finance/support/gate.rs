//! Authentication for every server of support APIs. It checks the caller's certificate, transaction
//! id and token. It also issues the tokens (지원-001, 지원-101).

use anyhow::Result;
use jiff::Timestamp;
use openssl::sha::sha256;
use serde_json::{Map, Value, json};

use super::table::{self, Field};
use super::tables::TOKEN_REQUEST;
use crate::manifest::Caller;
use crate::web::{self, Request, Response};

pub const TOKEN_PATH: &str = "/mgmts/oauth/2.0/token";

pub struct Gate(Vec<Holder>);

/// An institution with a credential for this server.
#[derive(Clone)]
pub struct Holder {
    pub caller: Caller,
    pub serial_num: &'static str,
    /// The eleventh character of the institution's transaction ids.
    pub kind: char,
}

/// Token settings. Changing `epoch` invalidates every token that was issued earlier.
#[derive(Clone, Copy, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tokens {
    lifetime_seconds: u32,
    epoch: u32,
}

/// A success reply or an error reply.
pub struct Answer {
    pub status: u16,
    pub body: Value,
}

impl Gate {
    pub fn new(holders: Vec<Holder>) -> Self {
        Self(holders)
    }

    pub fn holder(&self, request: &Request) -> Option<&Holder> {
        self.0.iter().find(|holder| request.client.as_deref() == Some(holder.serial_num))
    }

    pub fn issue(&self, request: &Request, tokens: Tokens) -> Result<Answer, Answer> {
        let error = |status, error: &str, description: &str| Answer {
            status,
            body: json!({ "error": error, "error_description": description }),
        };
        if request.method != "POST" {
            return Err(error(405, "method_not_allowed", "only POST"));
        }
        let holder =
            self.holder(request).ok_or(error(400, "unauthorized_client", "serialNumber"))?;
        let form = holder
            .check_tran_id(request)
            .and_then(|()| has_type(request, "application/x-www-form-urlencoded"))
            .and_then(|()| form(&request.body, TOKEN_REQUEST))
            .map_err(|fault| error(400, "invalid_request", &fault))?;
        for (name, expected, code) in [
            ("client_id", &*holder.caller.client_id, "invalid_client"),
            ("client_secret", &holder.caller.client_secret, "invalid_client"),
            ("grant_type", "client_credentials", "unsupported_grant_type"),
            ("scope", "manage", "invalid_scope"),
        ] {
            if form[name] != expected {
                return Err(error(400, code, name));
            }
        }
        let expiry = Timestamp::now().as_second() + i64::from(tokens.lifetime_seconds);
        let body = json!({
            "token_type": "Bearer",
            "access_token": holder.token(expiry, tokens.epoch),
            "expires_in": tokens.lifetime_seconds.to_string(),
            "scope": "manage",
        });
        Ok(Answer { status: 200, body })
    }

    pub fn admit(
        &self,
        request: &Request,
        method: &str,
        tokens: Tokens,
    ) -> Result<&Holder, Answer> {
        let holder = self.holder(request).ok_or(Answer::refusal("40103", "serialNumber"))?;
        if request.method != method {
            return Err(Answer::refusal("40501", format!("only {method}")));
        }
        holder.check_tran_id(request).map_err(|fault| Answer::refusal("40002", fault))?;
        let token = request.header("authorization").and_then(|it| it.strip_prefix("Bearer "));
        let expiry = token.and_then(|token| token.split('.').next()?.parse().ok());
        let is_good = |expiry| {
            Timestamp::now().as_second() < expiry
                && token == Some(&holder.token(expiry, tokens.epoch))
        };
        expiry.is_some_and(is_good).then_some(holder).ok_or(Answer::refusal("40101", "the token"))
    }
}

impl Holder {
    fn token(&self, expiry: i64, epoch: u32) -> String {
        let proof = sha256(format!("{expiry} {epoch} {}", self.caller.client_secret).as_bytes());
        format!("{expiry}.{}", hex::encode(proof))
    }

    /// Checks the format of `x-api-tran-id` (첨부14).
    fn check_tran_id(&self, request: &Request) -> Result<(), String> {
        let start = format!("{}{}", self.caller.org_code, self.kind);
        let serial = request.header("x-api-tran-id").and_then(|id| id.strip_prefix(&start));
        let is_plain = |byte: u8| byte.is_ascii_uppercase() || byte.is_ascii_digit();
        let is_good = serial.is_some_and(|it| it.len() == 14 && it.bytes().all(is_plain));
        if is_good { Ok(()) } else { Err(format!("x-api-tran-id is not {start} and 14 more")) }
    }
}

impl Answer {
    pub fn success(fields: &Value) -> Self {
        let mut body = json!({ "rsp_code": "00000", "rsp_msg": "성공" });
        for (name, value) in fields.as_object().into_iter().flatten() {
            body[name] = value.clone();
        }
        Self { status: 200, body: table::with_counts(&body) }
    }

    pub fn refusal(rsp_code: &'static str, why: impl Into<String>) -> Self {
        let body = json!({ "rsp_code": rsp_code, "rsp_msg": why.into() });
        Self { status: rsp_code[..3].parse().unwrap_or(500), body }
    }

    pub fn bad_field(fault: String) -> Self {
        Self::refusal("40001", fault)
    }

    pub fn to(&self, request: &Request) -> Result<Response> {
        let mut response = web::json(self.status.try_into()?, &self.body);
        if let Some(tran_id) = request.header("x-api-tran-id") {
            response.headers_mut().insert("x-api-tran-id", tran_id.parse()?);
        }
        Ok(response)
    }
}

impl Default for Tokens {
    fn default() -> Self {
        Self { lifetime_seconds: 30 * 86_400, epoch: 0 }
    }
}

/// The path after `/mgmts/`. A `/v1` prefix is optional.
pub fn resource(request: &Request) -> &str {
    let path = request.path.strip_prefix("/v1").unwrap_or(&request.path);
    path.strip_prefix("/mgmts/").unwrap_or_default()
}

/// Reads a query or a form, and checks it against `table`.
pub fn form(encoded: impl AsRef<[u8]>, table: &[Field]) -> Result<Value, String> {
    let mut fields = Map::new();
    for (name, value) in form_urlencoded::parse(encoded.as_ref()) {
        if fields.insert(name.to_string(), value.into()).is_some() {
            return Err(format!("{name} is repeated"));
        }
    }
    let fields = fields.into();
    table::check(&fields, table).map(|()| fields)
}

pub fn json_body(request: &Request) -> Result<Value, Answer> {
    has_type(request, "application/json; charset=UTF-8")
        .map_err(|fault| Answer::refusal("40002", fault))?;
    serde_json::from_slice(&request.body).map_err(|error| Answer::bad_field(error.to_string()))
}

fn has_type(request: &Request, expected: &str) -> Result<(), String> {
    let is_right =
        request.header("content-type").is_some_and(|it| it.eq_ignore_ascii_case(expected));
    if is_right { Ok(()) } else { Err(format!("Content-Type is not {expected}")) }
}
