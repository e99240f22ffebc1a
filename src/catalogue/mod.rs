//! The policy files, compiled into routes and schemas. docs/reference/catalogue.md describes their
//! format.

mod api;
mod codes;
mod compile;
mod json_schema;
mod moment;
mod opening;
mod overlay;
pub mod policies;
mod request;
mod routes;
mod schema;
mod source;
#[cfg(test)]
mod tests;
mod value;

use std::sync::Arc;

use anyhow::{Result, anyhow};
use serde::Deserialize;

pub use api::{Answer, Api, CycleKind, ListedAsset, Listing, Period};
pub use codes::Codes;
pub use opening::Opening;
pub use request::Request;
pub use routes::Route;
pub use schema::{Field, Kind, Schema};
pub use value::{ValueProblem, ValueType, unpadded};

use crate::catalogue::policies::Policies;
use crate::ids::ApiCode;
use crate::refusal::Refusal;

/// Names that mean the same in every API.
pub const RSP_CODE: &str = "rsp_code";
pub const RSP_MSG: &str = "rsp_msg";
pub const IS_CONSENT: &str = "is_consent";
pub const NEXT_PAGE: &str = "next_page";
pub const LIMIT: &str = "limit";
pub const SEARCH_TIMESTAMP: &str = "search_timestamp";
pub const ORG_CODE: &str = "org_code";

pub struct Catalogue {
    pub industries: Vec<Arc<Industry>>,
    pub codes: Codes,
    routes: routes::Routes,
}

/// An industry (업권) or sector, with every version of every API that it has.
#[derive(Debug)]
pub struct Industry {
    pub name: String,
    /// The industry's Korean name.
    pub label: String,
    pub scopes: Vec<Scope>,
    pub opt_ins: Vec<OptIn>,
    /// Only a 특수전문기관 may receive this industry's data.
    pub special_only: bool,
    /// In the order of the files, with an API's older versions first.
    pub apis: Vec<Arc<Api>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scope {
    /// The full name, such as `bank.deposit`.
    pub name: String,
    pub label: String,
    /// Part of every consent.
    #[serde(default)]
    pub always: bool,
    /// The opt-in that a consent needs in order to include this scope.
    pub opt_in: Option<String>,
    /// Whether the subject chooses individual assets for this scope. If not, the choice is only yes
    /// or no.
    #[serde(skip)]
    pub has_assets: bool,
}

/// A separate agreement that some sensitive fields need.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OptIn {
    pub name: String,
    pub label: String,
}

impl Catalogue {
    pub fn load(policies: &Policies) -> Result<Self> {
        let industries = compile::industries(&policies.folder("apis/")?)?;
        let routes = routes::Routes::new(industries.iter().flat_map(|industry| &industry.apis))?;
        Ok(Self { industries, codes: Codes::load(policies)?, routes })
    }

    pub fn industry(&self, name: &str) -> Result<&Arc<Industry>> {
        self.industries.iter().find(|industry| industry.name == name).ok_or_else(|| {
            let known: Vec<_> = self.industries.iter().map(|industry| &*industry.name).collect();
            anyhow!("unknown industry {name:?}; the catalogue has {}", known.join(", "))
        })
    }

    pub fn has_code(&self, code: ApiCode) -> bool {
        self.industries.iter().flat_map(|industry| &industry.apis).any(|api| api.code == code)
    }

    /// The API at exactly this path. The path is not decoded or normalised, so an unusual form of a
    /// path matches no API.
    pub fn route<'a>(&'a self, path: &'a str) -> Result<Route<'a>, Refusal> {
        self.routes.find(path)
    }
}

impl Industry {
    pub fn scope(&self, name: &str) -> Option<&Scope> {
        self.scopes.iter().find(|scope| scope.name == name)
    }

    /// The API with this code at `version`. Without a `version`, the oldest version.
    pub fn api(&self, code: ApiCode, version: Option<&str>) -> Result<&Arc<Api>> {
        let wanted = |api: &&Arc<Api>| api.code == code && version.is_none_or(|v| v == api.version);
        self.apis.iter().find(wanted).ok_or_else(|| {
            let version = version.map(|version| format!(" at {version}")).unwrap_or_default();
            anyhow!("industry {} has no API {code}{version}", self.name)
        })
    }
}
