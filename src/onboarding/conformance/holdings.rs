//! What a test customer holds, and the queries that follow from it. The test learns every asset
//! number from the provider's own replies, as a recipient does.

use std::collections::{BTreeMap, BTreeSet};

use jiff::ToSpan;
use jiff::civil::Date;
use serde_json::Value;

use super::client::{Asset, Client, Customer, FULL_PAGE, Query, Reading};
use super::periods;
use crate::catalogue::{Api, Field, Kind, LIMIT, NEXT_PAGE, ORG_CODE, SEARCH_TIMESTAMP};

const MOST_TEST_QUERIES: usize = 10;

type Keys = BTreeMap<String, String>;

pub struct Holdings {
    /// Whether the provider has answered any query about this customer.
    pub is_read: bool,
    assets: Vec<Asset>,
    /// The resources of the APIs that list assets.
    lists: Vec<String>,
    /// The names of the request fields that are learnt from replies.
    wanted: BTreeSet<String>,
    /// The wanted values of each object in a reply, with those of its request and outer objects.
    found: BTreeSet<Keys>,
}

impl Holdings {
    pub fn new(apis: &[&Api]) -> Self {
        let fields = apis.iter().flat_map(|api| parts(api).into_iter().chain(asset_field(api)));
        let wanted = fields.map(|field| field.name.clone()).collect();
        let lists = apis.iter().filter(|api| api.listing.is_some());
        let lists = lists.map(|api| api.resource.clone()).collect();
        Self { is_read: false, assets: Vec::new(), lists, wanted, found: BTreeSet::new() }
    }

    /// Reads only the lists that name `customer`'s assets. A list that fails adds nothing, so its
    /// assets count as another customer's, and the test fails closed.
    pub async fn read(client: &Client<'_>, customer: &Customer, apis: &[&Api]) -> Self {
        let mut holdings = Self::new(apis);
        for api in apis.iter().copied().filter(|api| asset_field(api).is_none()) {
            let query = Query { api, fields: Keys::new() };
            if api.period.is_none()
                && let Ok(reading) = client.read(customer, &query, FULL_PAGE).await
            {
                holdings.note(&query, &reading);
            }
        }
        holdings
    }

    pub fn note(&mut self, query: &Query, reading: &Reading) {
        self.is_read = true;
        self.assets.extend_from_slice(&reading.assets);
        let mut outer = query.fields.clone();
        outer.retain(|name, _| self.wanted.contains(name));
        for page in &reading.pages {
            self.note_object(page, outer.clone());
        }
    }

    fn note_object(&mut self, object: &Value, mut keys: Keys) {
        for name in &self.wanted {
            if let Some(value) = object[name].as_str() {
                keys.insert(name.clone(), value.to_owned());
            }
        }
        let members = object.as_object().into_iter().flat_map(|object| object.values());
        for row in members.filter_map(Value::as_array).flatten() {
            self.note_object(row, keys.clone());
        }
        self.found.insert(keys);
    }

    /// Whether the asset of `query` is one of these holdings.
    pub fn has_asset_of(&self, query: &Query) -> bool {
        let Some(field) = asset_field(query.api) else { return false };
        let key = query.fields.get(&field.name);
        self.assets.iter().any(|asset| Some(&asset.key) == key)
            || self.found.iter().any(|keys| keys.get(&field.name) == key)
    }

    /// A query for each asset that `api` applies to, and for each part of that asset.
    pub fn queries<'a>(&self, api: &'a Api, today: Date) -> Vec<Query<'a>> {
        let name = |position: usize| api.request.fields[position].name.clone();
        let mut of_assets = Vec::new();
        if let Some(position) = api.asset {
            let is_in_scope = |asset: &&Asset| api.scope.iter().any(|it| asset.scopes.contains(it));
            // Accounts and dormant accounts share a scope, but each list has its own APIs.
            let is_above = |list: &&String| api.resource.starts_with(&format!("{list}/"));
            let list = self.lists.iter().filter(is_above).max_by_key(|list| list.len());
            let is_listed = |asset: &&Asset| list.is_none_or(|list| asset.list == *list);
            for asset in
                self.assets.iter().filter(is_in_scope).filter(is_listed).take(MOST_TEST_QUERIES)
            {
                let mut keys = Keys::from([(name(position), asset.key.clone())]);
                if let (Some(position), Some(seqno)) = (api.seqno, &asset.seqno) {
                    keys.insert(name(position), seqno.clone());
                }
                of_assets.push(keys);
            }
        } else {
            of_assets.push(Keys::new());
        }
        let all = of_assets.iter().flat_map(|asset| self.with_parts(api, asset, today));
        let query = |fields| periods::with_last_year(Query { api, fields }, today);
        all.take(MOST_TEST_QUERIES).map(query).collect()
    }

    /// `asset` with each known set of values for the API's other fields, such as an insured person.
    fn with_parts(&self, api: &Api, asset: &Keys, today: Date) -> BTreeSet<Keys> {
        let parts = parts(api);
        let asset_name = api.asset.map(|position| &api.request.fields[position].name);
        let mut all = BTreeSet::new();
        for found in &self.found {
            let is_same_asset = asset_name.is_none_or(|name| found.get(name) == asset.get(name));
            let has = |field: &&Field| found.contains_key(&field.name);
            let is_complete = parts.iter().all(|field| field.optional || has(field));
            if is_same_asset && is_complete && parts.iter().any(has) {
                let mut keys = found.clone();
                keys.retain(|name, _| parts.iter().any(|field| field.name == *name));
                keys.extend(asset.clone());
                all.insert(keys);
            }
        }
        if all.is_empty() {
            // A billing month needs no earlier reply. Any other required field does.
            let mut keys = asset.clone();
            for field in parts.iter().filter(|field| !field.optional) {
                let Kind::Value(kind) = field.kind else { return all };
                let last_month = periods::spell(today.saturating_sub(1.month()), kind);
                let Some(last_month) = last_month else { return all };
                keys.insert(field.name.clone(), last_month);
            }
            all.insert(keys);
        }
        all
    }
}

/// The request field that names something of one customer: an asset, or else a required part, such
/// as a contract in the all-sector regime.
pub fn asset_field(api: &Api) -> Option<&Field> {
    let part = api.part.filter(|position| !api.request.fields[*position].optional);
    api.asset.or(part).map(|position| &api.request.fields[position])
}

/// The request fields that are not the asset, the subject, a range of dates or the paging.
fn parts(api: &Api) -> Vec<&Field> {
    let range = api.period.filter(|period| period.from != period.to);
    let own = [api.asset, api.seqno, api.subject, range.map(|it| it.from), range.map(|it| it.to)];
    let fields = api.request.fields.iter().enumerate();
    fields
        .filter(|(position, _)| !own.contains(&Some(*position)))
        .map(|(_, field)| field)
        .filter(|field| ![ORG_CODE, LIMIT, NEXT_PAGE, SEARCH_TIMESTAMP].contains(&&*field.name))
        .collect()
}
