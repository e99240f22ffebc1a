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
    /// `None` only for the API list, which needs no token.
    pub scope: Option<String>,
    pub cycle: CycleKind,
    pub request: Schema,
    pub reply: Schema,
    /// The field whose value is in the path.
    pub in_path: Option<usize>,
    /// Together with `seqno`, identifies the asset that the consent must cover.
    pub asset: Option<usize>,
    pub seqno: Option<usize>,
    /// Identifies a part of the asset, such as one insured person. Limits count each part
    /// separately.
    pub part: Option<usize>,
    /// The field that the relay fills with the subject's identifier, replacing any value from the
    /// recipient.
    pub subject: Option<usize>,
    pub period: Option<Period>,
    /// The media type of a reply in the sector's own format. Such a reply is relayed unchanged.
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

/// The two fields that give the start and the end of the requested period.
#[derive(Clone, Copy, Debug)]
pub struct Period {
    pub from: usize,
    pub to: usize,
    /// Whether the fields are months rather than days.
    pub in_months: bool,
    /// The span of a scheduled transfer, if it is not the usual 31 days.
    pub scheduled_months: Option<u8>,
}

/// How a list API identifies the subject's assets. A `usize` is the position of a field in a row.
#[derive(Debug)]
pub struct Listing {
    /// The position of the list in the reply.
    pub list: usize,
    pub(super) asset: usize,
    pub(super) seqno: Option<usize>,
    pub(super) shown: Vec<usize>,
    /// Each scope, with an optional condition: a field, and the prefix that the field's value must
    /// have.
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

    /// The values by which the subject recognises the asset. The asset's name comes first.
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
