//! One API, at one version, of one industry.

use std::borrow::Cow;

use http::{HeaderValue, Method};
use serde::Deserialize;

use super::Schema;
use crate::ids::ApiCode;

/// A `usize` here is the position of a field in `request`.
#[derive(Debug)]
pub struct Api {
    /// The standard's API ID, such as 은행-004.
    pub id: String,
    pub code: ApiCode,
    pub name: String,
    pub industry: String,
    pub version: String,
    pub provisional: bool,
    pub method: Method,
    /// The part after the industry, such as `/cards/{card_id}`.
    pub resource: String,
    /// The whole path, such as `/v1/card/cards/{card_id}`.
    pub path: String,
    pub answer: Answer,
    /// Absent only for the API list, which needs no token.
    pub scope: Option<String>,
    pub cycle: CycleKind,
    pub request: Schema,
    pub reply: Schema,
    /// The field that travels in the path.
    pub in_path: Option<usize>,
    /// With `seqno`, names the asset that the consent must cover.
    pub asset: Option<usize>,
    pub seqno: Option<usize>,
    /// Names a part of the asset, such as one insured person. Limits count each part apart.
    pub part: Option<usize>,
    /// The relay fills it with the subject's identifier, whatever the recipient sent.
    pub subject: Option<usize>,
    pub period: Option<Period>,
    /// The media type of a reply in the sector's own format, which leaves as it came.
    pub pass_through: Option<HeaderValue>,
    pub listing: Option<Listing>,
}

/// Who answers the API.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Answer {
    #[default]
    Provider,
    /// The relay, from the consent.
    Terms,
    /// The relay, from the provider's settings.
    ApiList,
}

/// Which of the consent's two cycles a scheduled transfer follows (ch. 3.3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum CycleKind {
    #[serde(rename = "fnd")]
    Basic,
    #[serde(rename = "add")]
    Additional,
}

/// The two fields that bound what a history API returns.
#[derive(Clone, Copy, Debug)]
pub struct Period {
    pub from: usize,
    pub to: usize,
    /// Whether they hold months rather than days.
    pub in_months: bool,
    /// The span of a scheduled transfer, if it is not the usual 31 days.
    pub scheduled_months: Option<u8>,
}

/// How a list API names the subject's assets. A `usize` is the position of a field in a row.
#[derive(Debug)]
pub struct Listing {
    /// The position of the list in the reply.
    pub list: usize,
    pub(super) asset: usize,
    pub(super) seqno: Option<usize>,
    pub(super) shown: Vec<usize>,
    /// Each scope, with the field and the start of its value that put a row under it.
    pub(super) scopes: Vec<(String, Option<(usize, String)>)>,
}

/// One row of a list API.
pub struct ListedAsset<'a> {
    listing: &'a Listing,
    values: &'a [Option<Cow<'a, str>>],
}

impl Listing {
    pub fn asset<'a>(&'a self, values: &'a [Option<Cow<'a, str>>]) -> ListedAsset<'a> {
        ListedAsset { listing: self, values }
    }
}

impl ListedAsset<'_> {
    pub fn key(&self) -> &str {
        self.value(self.listing.asset).unwrap_or_default()
    }

    pub fn seqno(&self) -> Option<&str> {
        self.value(self.listing.seqno?)
    }

    /// The values by which the subject knows the asset, its name first.
    pub fn shown(&self) -> impl Iterator<Item = &str> {
        self.listing.shown.iter().filter_map(|&field| self.value(field))
    }

    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        let holds = |(field, start): &(usize, String)| {
            self.value(*field).is_some_and(|value| value.starts_with(start))
        };
        let scopes = self.listing.scopes.iter();
        scopes.filter(move |(_, when)| when.as_ref().is_none_or(holds)).map(|(scope, _)| &**scope)
    }

    fn value(&self, field: usize) -> Option<&str> {
        self.values[field].as_deref()
    }
}
