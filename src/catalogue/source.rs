//! A policy file as it is written.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::{Answer, CycleKind, OptIn, Scope};
use crate::ids::ApiCode;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    #[serde(default)]
    pub provisional_versions: Vec<String>,
    #[serde(default)]
    pub opt_ins: Vec<OptIn>,
    pub industry: Option<Industry>,
    #[serde(default)]
    pub api: Vec<Api>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Industry {
    pub name: String,
    pub label: String,
    #[serde(default)]
    pub opt_ins: Vec<String>,
    #[serde(default)]
    pub special_only: bool,
    pub scopes: Vec<Scope>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Api {
    pub id: String,
    pub code: ApiCode,
    pub name: String,
    /// The industries that have the API, by version.
    pub served: BTreeMap<String, Vec<String>>,
    pub method: Method,
    pub resource: String,
    #[serde(default)]
    pub answer: Answer,
    pub scope: Option<String>,
    pub cycle: CycleKind,
    pub asset: Option<String>,
    pub seqno: Option<String>,
    pub part: Option<String>,
    pub subject: Option<String>,
    pub period: Option<Period>,
    pub pass_through: Option<String>,
    pub request: Vec<Field>,
    #[serde(default)]
    pub reply: Vec<Field>,
    pub listing: Option<Listing>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Method {
    Get,
    Post,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Period {
    pub from: String,
    pub to: String,
    pub scheduled_months: Option<u8>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Field {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: String,
    #[serde(default)]
    pub optional: bool,
    pub opt_in: Option<String>,
    /// The text is an identifier, and so must not be truncated.
    #[serde(default)]
    pub whole: bool,
    #[serde(default)]
    pub codes: Vec<String>,
    pub count: Option<String>,
    pub versions: Option<Vec<String>>,
    #[serde(default)]
    pub label: String,
    #[serde(default, rename = "fields")]
    pub rows: Vec<Field>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listing {
    pub list: String,
    pub asset: String,
    pub seqno: Option<String>,
    pub shown: Vec<String>,
    pub scopes: Vec<ListedScope>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListedScope {
    pub scope: String,
    pub when: Option<String>,
    #[serde(default)]
    pub starts_with: String,
}
