//! A regime's response codes and their wording.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::policies::Policies;
use super::{RSP_CODE, RSP_MSG};
use crate::refusal::RspCode;

const FILE: &str = "codes.toml";

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Codes {
    pub success: Code,
    /// Nothing has changed since `search_timestamp`, so the reply contains no data.
    pub unchanged: Code,
    pub errors: BTreeMap<RspCode, String>,
    /// The error code for each kind of refusal, in a regime whose codes are provisional.
    #[serde(default)]
    pub refusals: BTreeMap<String, RspCode>,
    /// The built-in `errors`. They supply the message for a refusal whose code is missing from the
    /// operator's `errors`.
    #[serde(skip)]
    built_in_errors: BTreeMap<RspCode, String>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Code {
    pub code: RspCode,
    pub message: String,
}

impl Codes {
    /// The HTTP status of an error code: its first three digits.
    pub fn status(code: &str) -> Option<StatusCode> {
        let status: StatusCode = code.get(..3)?.parse().ok()?;
        (status.is_client_error() || status.is_server_error()).then_some(status)
    }

    /// `rsp_code` and `rsp_msg`, with which every reply starts.
    pub fn envelope(&self, code: &str) -> Map<String, Value> {
        let good = [&self.success, &self.unchanged].into_iter().find(|good| good.code == *code);
        let message = good.map(|good| &good.message).or_else(|| self.errors.get(code));
        let message = message.or_else(|| self.built_in_errors.get(code));
        let message = message.map_or(code, String::as_str);
        Map::from_iter([(RSP_CODE.into(), code.into()), (RSP_MSG.into(), message.into())])
    }

    pub(super) fn load(policies: &Policies) -> Result<Self> {
        let (codes, built_in): (Self, Self) = (policies.file(FILE)?, policies.built_in(FILE)?);
        for code in codes.errors.keys() {
            ensure!(
                Self::status(code).is_some(),
                "{FILE}: {code} must start with a 4xx or 5xx HTTP status"
            );
        }
        for (name, code) in &codes.refusals {
            let is_known =
                codes.errors.contains_key(code) || built_in.refusals.get(name) == Some(code);
            ensure!(is_known, "{FILE}: `refusals.{name}` is {code}, which is not in `errors`");
        }
        Ok(Self { built_in_errors: built_in.errors, ..codes })
    }
}
