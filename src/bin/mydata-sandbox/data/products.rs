//! The files in `products/`: the assets that every subject has, and each API's reply template.

use anyhow::{Context, Result};
use serde::Deserialize;

use super::ledger::Plan;
use super::request::Request;
use super::template::Fields;

/// If two files describe the same call, the later file wins.
const FILES: [(&str, &str); 13] = [
    ("bank", include_str!("products/bank.toml")),
    ("bank-v2", include_str!("products/bank-v2.toml")),
    ("bond", include_str!("products/bond.toml")),
    ("capital", include_str!("products/capital.toml")),
    ("card", include_str!("products/card.toml")),
    ("efin", include_str!("products/efin.toml")),
    ("ginsu", include_str!("products/ginsu.toml")),
    ("insu", include_str!("products/insu.toml")),
    ("invest", include_str!("products/invest.toml")),
    ("irp", include_str!("products/irp.toml")),
    ("p2p", include_str!("products/p2p.toml")),
    ("prepaid", include_str!("products/prepaid.toml")),
    ("telecom", include_str!("products/telecom.toml")),
];

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Products {
    /// Path prefixes, such as `/v1/bank`.
    serves: Vec<String>,
    assets: Vec<Asset>,
    pub apis: Vec<Api>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Asset {
    /// The seed of the asset's generated numbers. It must be unique within a provider.
    pub name: String,
    /// The kinds that an API's `asset` and `only` can refer to.
    kinds: Vec<String>,
    /// Values that the asset's APIs use, but that the list API does not show.
    #[serde(default)]
    pub facts: Fields,
    /// The asset's row in the list API.
    pub listed: Fields,
    pub ledger: Plan,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Api {
    /// Method and resource. A `{name}` in the path becomes a request field.
    pub call: String,
    /// The kind of asset that this API describes.
    pub asset: String,
    /// The request fields that identify the asset. If empty, the first asset of the kind is used.
    #[serde(default)]
    pub key: Vec<String>,
    /// Replaces the asset's ledger.
    pub ledger: Option<Plan>,
    #[serde(default)]
    pub fields: Fields,
    /// The name of the paged list: `trans` produces `trans_cnt` and `trans_list`. The list contains
    /// `rows`, or one `history` row for each ledger entry in the period. If neither is set, the
    /// list contains the assets.
    pub list: Option<String>,
    pub rows: Option<Vec<Fields>>,
    pub history: Option<Fields>,
    /// The list is empty unless the asset is also of this kind.
    pub only: Option<String>,
}

impl Products {
    pub fn serving(prefix: &str) -> Result<Self> {
        let mut all = Self::default();
        // The text search avoids parsing the files of the other industries.
        for (name, text) in FILES.iter().filter(|(_, text)| text.contains(prefix)) {
            let file: Self = toml::from_str(text).with_context(|| format!("{name}.toml"))?;
            if file.serves.iter().any(|served| served == prefix) {
                all.assets.extend(file.assets);
                all.apis.retain(|api| file.apis.iter().all(|newer| newer.call != api.call));
                all.apis.extend(file.apis);
            }
        }
        Ok(all)
    }

    /// Finds the API, and adds the values in the path to the request's fields.
    pub fn route(&self, resource: &str, request: &mut Request) -> Option<&Api> {
        let call = format!("{} {resource}", request.method);
        self.apis.iter().find(|api| {
            let Some((before, rest)) = api.call.split_once('{') else { return api.call == call };
            let Some((name, after)) = rest.split_once('}') else { return false };
            let value = call.strip_prefix(before).and_then(|rest| rest.strip_suffix(after));
            let Some(value) = value.filter(|value| !value.contains('/')) else { return false };
            request.fields.insert(name.into(), value.into());
            true
        })
    }

    pub fn assets_of(&self, kind: &str) -> impl Iterator<Item = &Asset> {
        self.assets.iter().filter(move |asset| asset.is(kind))
    }
}

impl Asset {
    pub fn is(&self, kind: &str) -> bool {
        self.kinds.iter().any(|own| own == kind)
    }
}

impl Api {
    pub fn lists_assets(&self) -> bool {
        self.list.is_some() && self.rows.is_none() && self.history.is_none()
    }
}
