//! `wire.toml`: the paths and field names of the APIs that the relay answers itself.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use http::Method;
use http::uri::PathAndQuery;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::platform::Paths;
use super::{Own, errors};
use crate::call::Call;
use crate::catalogue::Codes;
use crate::catalogue::policies::Policies;
use crate::config::{Config, TokensConfig};
use crate::ids::{self, ApiCode};
use crate::relay::Setup;
use crate::stats::Outcomes;

const FILE: &str = "wire.toml";

/// The APIs that the relay answers itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Api {
    Membership,
    JointToken,
    SimpleToken,
    Refresh,
    Revoke,
    NumberWindow,
    NumberOutcome,
    SupportToken,
    Consents,
    CallCounts,
    Withdrawal,
    Provisions,
    NewProvision,
    ProviderApis,
    ProviderStatus,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wire {
    apis: BTreeMap<Api, Operation>,
    pub platform: Paths,
    /// Maps the relay's internal names to the names on the wire.
    names: BTreeMap<String, String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Operation {
    #[serde(deserialize_with = "ids::from_text")]
    pub method: Method,
    pub path: String,
    /// The form fields and values that distinguish this API from other APIs at the same path.
    #[serde(default)]
    when: BTreeMap<String, String>,
}

impl Api {
    /// The API's code in the history. TR is 전송요구, and TS is 전송지원.
    pub fn code(self) -> &'static str {
        match self {
            Self::Membership => "TR001",
            Self::JointToken => "TR002",
            Self::SimpleToken => "TR003",
            Self::Refresh => "TR006",
            Self::Revoke => "TR007",
            Self::NumberWindow => "TR008",
            Self::NumberOutcome => "TR009",
            Self::SupportToken => "TS100",
            Self::Consents => "TS101",
            Self::CallCounts => "TS102",
            Self::Withdrawal => "TS103",
            Self::Provisions => "TS104",
            Self::NewProvision => "TS105",
            Self::ProviderApis => "TS106",
            Self::ProviderStatus => "TS107",
        }
    }

    pub fn is_support(code: &str) -> bool {
        code.starts_with("TS")
    }

    /// Whether the API's errors follow RFC 6749 and 7009 (p. 108).
    pub fn is_oauth(self) -> bool {
        matches!(
            self,
            Self::JointToken
                | Self::SimpleToken
                | Self::Refresh
                | Self::Revoke
                | Self::SupportToken
        )
    }
}

impl Wire {
    pub fn load(policies: &Policies, config: &Config, codes: &Codes) -> Result<Self> {
        ensure!(
            config.tokens.access_lifetime == TokensConfig::default().access_lifetime,
            "`tokens.access_lifetime` cannot be set in this regime, where it is always 23 to 24 \
             hours: remove the key"
        );
        ensure!(
            config.portal.as_ref().is_none_or(|portal| portal.org_code.is_some()),
            "`portal.org_code` is required in this regime: set it to the platform's \
             institution code"
        );
        errors::validate(codes, &policies.built_in("codes.toml")?).context("codes.toml")?;
        let wire: Self = policies.file(FILE)?;
        wire.validate(&policies.built_in(FILE)?).context(FILE)?;
        Ok(wire)
    }

    pub fn of(setup: &Setup) -> &Self {
        setup.wire.downcast_ref().expect("this regime's dialect read it")
    }

    pub fn operation(&self, api: Api) -> &Operation {
        &self.apis[&api]
    }

    /// The wire name for an internal name.
    pub fn name(&self, ours: &'static str) -> &str {
        debug_assert!(self.names.contains_key(ours), "{FILE} has no `names.{ours}`");
        self.names.get(ours).map_or(ours, String::as_str)
    }

    /// Builds an object from `members`, replacing internal names with wire names.
    pub fn object(
        &self,
        members: impl IntoIterator<Item = (&'static str, Value)>,
    ) -> Map<String, Value> {
        members.into_iter().map(|(ours, value)| (self.name(ours).to_owned(), value)).collect()
    }

    /// One API's row in a count of calls.
    pub fn outcomes(&self, api: ApiCode, outcomes: Outcomes) -> Value {
        let members = [
            ("api_code", api.as_str().into()),
            ("succeeded", outcomes.succeeded.to_string().into()),
            ("failed", outcomes.failed.to_string().into()),
        ];
        self.object(members).into()
    }

    /// Runs before any check, because the result decides which API a refused call counts under.
    pub fn find(&self, call: &Call) -> Option<Own> {
        let here = || self.apis.iter().filter(|(_, operation)| operation.path == call.path());
        here().next()?;
        let form = form_urlencoded::parse(call.body.as_deref().unwrap_or_default());
        let is_given = |(name, value): (&String, &String)| {
            let mut form = form;
            form.any(|given| given.0 == *name && given.1 == *value)
        };
        let chosen = || here().filter(|(_, operation)| operation.when.iter().all(is_given));
        let exact = chosen().find(|(_, operation)| operation.method == call.head.method);
        Some(exact.or(chosen().next()).map_or(Own::UnknownGrant, |(api, _)| Own::Listed(*api)))
    }

    pub fn methods_at(&self, path: &str) -> Vec<Method> {
        let mut methods = Vec::new();
        for operation in self.apis.values().filter(|operation| operation.path == path) {
            if !methods.contains(&operation.method) {
                methods.push(operation.method.clone());
            }
        }
        methods
    }

    fn validate(&self, built_in: &Self) -> Result<()> {
        known_keys("names", &self.names, &built_in.names)?;
        for (ours, name) in &self.names {
            let is_plain = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_graphic());
            ensure!(is_plain, "`names.{ours}` is empty, or is not visible ASCII");
        }
        for (api, Operation { method, path, when }) in &self.apis {
            let is_path = path.parse::<PathAndQuery>().is_ok_and(|parsed| parsed.path() == path);
            ensure!(is_path && path.starts_with('/'), "{path:?} is not a path");
            ensure!([Method::GET, Method::POST].contains(method), "{method} is not GET or POST");
            for (_, other) in self.apis.range(..api) {
                let differs = |(name, value)| other.when.get(name).is_some_and(|it| it != value);
                ensure!(
                    other.path != *path || other.method != method || when.iter().any(differs),
                    "two APIs are at {path}, and `when` does not tell them apart"
                );
            }
        }
        Ok(())
    }
}

/// An operator's table may change values, but may not add keys. A new key would be a misspelling.
pub fn known_keys<V>(
    table: &str,
    given: &BTreeMap<String, V>,
    built_in: &BTreeMap<String, V>,
) -> Result<()> {
    if let Some(key) = given.keys().find(|key| !built_in.contains_key(*key)) {
        bail!("`{table}.{key}` is not a key that the relay knows: check the spelling");
    }
    Ok(())
}
