//! Finds the API that a path names.

use std::sync::Arc;

use anyhow::{Result, bail};
use foldhash::HashMap;

use super::{Answer, Api};
use crate::refusal::Refusal;

#[derive(Default)]
pub struct Routes {
    exact: HashMap<String, Arc<Api>>,
    /// APIs with a value in the path, each with the text before and after the value.
    patterned: Vec<(String, String, Arc<Api>)>,
}

#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub api: &'a Arc<Api>,
    /// The value of the API's `in_path` field.
    pub in_path: Option<&'a str>,
}

impl Routes {
    pub fn new<'a>(apis: impl Iterator<Item = &'a Arc<Api>>) -> Result<Self> {
        let mut routes = Self::default();
        for api in apis {
            let mut pieces = api.path.split(['{', '}']).map(str::to_owned);
            if let (Some(before), Some(after)) = (pieces.next(), pieces.nth(1)) {
                routes.patterned.push((before, after, Arc::clone(api)));
            } else if let Some(other) = routes.exact.insert(api.path.clone(), Arc::clone(api)) {
                // The API list has no version in its path, so all its versions share one path.
                if api.answer != Answer::ApiList || other.code != api.code {
                    bail!("{} and {} have the same path, {}", other.id, api.id, api.path);
                }
            }
        }
        Ok(routes)
    }

    pub fn find<'a>(&'a self, path: &'a str) -> Result<Route<'a>, Refusal> {
        self.matching(path).ok_or_else(|| {
            if self.has_other_version(path) {
                Refusal::VersionNotServed
            } else {
                Refusal::NoSuchEndpoint
            }
        })
    }

    fn matching<'a>(&'a self, path: &'a str) -> Option<Route<'a>> {
        if let Some(api) = self.exact.get(path) {
            return Some(Route { api, in_path: None });
        }
        self.patterned.iter().find_map(|(before, after, api)| {
            let value = path.strip_prefix(before)?.strip_suffix(after)?;
            // No dot, slash, percent sign or semicolon: a provider could interpret these characters
            // differently.
            let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
            let fits = !value.is_empty() && value.bytes().all(plain);
            fits.then_some(Route { api, in_path: Some(value) })
        })
    }

    fn has_other_version(&self, path: &str) -> bool {
        let Some((number, rest)) = path.strip_prefix("/v").and_then(|rest| rest.split_once('/'))
        else {
            return false;
        };
        let mut versions: Vec<&str> = self.exact.values().map(|api| &*api.version).collect();
        versions.sort_unstable();
        versions.dedup();
        number.parse::<u32>().is_ok()
            && versions.iter().any(|version| self.matching(&format!("/{version}/{rest}")).is_some())
    }
}
