//! A mapping file as it is written. docs/providers/mappings.md is the reference.

use std::collections::BTreeMap;
use std::num::NonZeroU16;

use serde::Deserialize;

use super::number::Sign;
use crate::config::AdapterKind;
use crate::outbound::Framing;

/// In `results` and in a table of codes, matches every code that is not listed.
pub const ANY_OTHER: &str = "*";

pub type Table = BTreeMap<String, String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub adapter: AdapterKind,
    pub encoding: Option<String>,
    pub results: Table,
    #[serde(default)]
    pub formats: Formats,
    #[serde(default)]
    pub codes: BTreeMap<String, Table>,
    pub framing: Option<Framing>,
    pub link_test: Option<Layouts>,
    pub sign_on: Option<Layouts>,
    pub sign_off: Option<Layouts>,
    #[serde(default)]
    pub poll: Vec<PollItem>,
    /// For HTTP: every request has these headers.
    #[serde(default)]
    pub headers: Headers,
    pub content_type: Option<String>,
    #[serde(default)]
    pub header: Layouts,
    /// Keyed by API code, or by version and code, such as `v2/BA04`.
    pub apis: BTreeMap<String, Api>,
}

/// The provider's default format for each type. An item can override the default.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Formats {
    pub date: Option<String>,
    pub time: Option<String>,
    pub month: Option<String>,
    pub boolean: Option<Table>,
    pub group: Option<char>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Layouts {
    pub request: Vec<Item>,
    pub reply: Vec<Item>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Api {
    /// A method and a path, such as `POST /inquiry/accounts`.
    pub call: Option<String>,
    /// HTTP headers, in addition to the file's or in place of them.
    #[serde(default)]
    pub headers: Headers,
    /// Constants that the header refers to with a `$`.
    #[serde(default)]
    pub values: Table,
    #[serde(default)]
    pub request: Vec<Item>,
    pub reply: Vec<Item>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(clippy::struct_excessive_bools, reason = "each is a key of the file")]
pub struct Item {
    pub field: Option<String>,
    pub echo: Option<String>,
    pub value: Option<String>,
    pub default: Option<String>,
    pub at: Option<String>,
    pub then: Option<String>,
    pub width: Option<NonZeroU16>,
    pub pad: Option<Pad>,
    pub codes: Option<String>,
    pub format: Option<String>,
    pub decimals: Option<u8>,
    pub sign: Option<Sign>,
    #[serde(default)]
    pub absent: Vec<String>,
    #[serde(default)]
    pub unquoted: bool,
    pub most: Option<NonZeroU16>,
    pub rows: Option<Vec<Item>>,
    pub slots: Option<NonZeroU16>,
    #[serde(default)]
    pub may_be_absent: bool,
    /// For `$sequence`: after all nines it starts again, on the same day.
    #[serde(default)]
    pub may_repeat: bool,
    #[serde(default)]
    pub packed: bool,
    /// Several items fill this amount, and the one that is not zero counts.
    #[serde(default)]
    pub either: bool,
    /// The codes that follow if this item's amount is the one that counts.
    #[serde(default)]
    pub sets: Table,
    /// The amount whose sign this item holds.
    pub sign_of: Option<String>,
    pub negative: Option<Vec<String>>,
    pub positive: Option<Vec<String>>,
    /// A row is read only if this item has one of these texts.
    pub keep: Option<Vec<String>>,
    /// A row is left out if this item has one of these texts.
    pub drop: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PollItem {
    pub width: NonZeroU16,
    /// The text by which a poll is recognised.
    pub value: Option<String>,
    /// The text in the answer, if it is not the poll's own.
    pub answer: Option<String>,
}

pub type Headers = BTreeMap<String, Header>;

#[derive(Clone, Deserialize)]
#[serde(untagged, deny_unknown_fields, expecting = "a header's text, or a table with `file`")]
pub enum Header {
    Text(String),
    /// The header is `prefix`, followed by the secret in `file`.
    Secret {
        file: std::path::PathBuf,
        #[serde(default)]
        prefix: String,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Pad {
    SpacesAfter,
    SpacesBefore,
    ZerosBefore,
}
