//! The layout of one API's request and reply. Every protocol uses this model.

use http::Method;

use super::value_format::Spelling;
use crate::catalogue::{LIMIT, NEXT_PAGE, ORG_CODE, SEARCH_TIMESTAMP, ValueType};

/// Request fields that a mapping may omit, because they do not change what the request is about.
pub const DISPENSABLE: [&str; 4] = [ORG_CODE, LIMIT, NEXT_PAGE, SEARCH_TIMESTAMP];
pub const COUNTER: ValueType = ValueType::Number { digits: 18, scale: 0 };

/// A request and its reply. Each starts with the header's items.
pub struct Exchange {
    pub method: Method,
    pub path: String,
    pub request: Vec<Item>,
    pub reply: Vec<Item>,
    /// The number of leading reply items that are present even in a reply without data.
    pub head: usize,
    /// HTTP headers, which take the place of the relay's usual ones.
    pub headers: http::HeaderMap,
    pub is_soap: bool,
}

#[expect(clippy::struct_excessive_bools, reason = "each comes from a key of a file")]
pub struct Item {
    /// The standard's name for the item. Error messages use this name.
    pub name: String,
    pub role: Role,
    /// The item's path in JSON or XML.
    pub at: Vec<String>,
    /// The path of a second part of the item's text, such as the time that belongs to a date.
    pub then: Vec<String>,
    pub spelling: Spelling,
    /// In the standard's format.
    pub default: Option<String>,
    pub unquoted: bool,
    /// Without this opt-in, the field is not read.
    pub opt_in: Option<String>,
    /// Whether `drop_invalid_values` applies.
    pub may_be_dropped: bool,
    pub is_optional: bool,
    pub may_repeat: bool,
    pub filter: Option<Filter>,
}

pub struct Filter {
    pub texts: Vec<String>,
    /// Whether a row with one of the texts is kept, or left out.
    pub keeps: bool,
}

pub enum Role {
    Filler,
    /// Written in a request. A reply must contain this text.
    Constant(String),
    /// Written in a request. A reply must echo the request's value.
    Given(Given),
    Field,
    /// One of several items that fill the same amount. Holds the codes that follow if this item counts.
    Either(super::source::Table),
    /// The sign of the amount that has this item's name.
    Sign {
        negative: Vec<String>,
        positive: Vec<String>,
    },
    Count,
    /// The number of rows in the next [`Self::Section`].
    SectionCount,
    /// Rows of a telegram that the standard lacks. They are skipped.
    Section(Vec<Item>),
    List(List),
    Result,
    Key,
    More,
    Total,
}

pub struct List {
    /// The name of the field that gives the number of rows.
    pub count: String,
    pub rows: Vec<Item>,
    /// The fixed number of rows that a telegram has space for. Some rows may be unused.
    pub slots: Option<usize>,
    pub may_be_absent: bool,
}

/// A value that the relay supplies for a call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Given {
    /// The request field with the same name as the item.
    Field,
    Limit {
        most: u16,
    },
    Ci,
    TranId,
    ApiType,
    Sequence,
    Now,
    Key,
    Offset,
    Position,
    Page,
}

impl Exchange {
    pub fn sends(&self, given: Given) -> bool {
        self.request.iter().any(|item| item.gives(given))
    }

    /// Whether the request selects a page by row offset or page number.
    pub fn counts_rows(&self) -> bool {
        [Given::Offset, Given::Position, Given::Page].into_iter().any(|given| self.sends(given))
    }

    pub fn sends_field(&self, name: &str) -> bool {
        self.request.iter().any(|item| item.gives(Given::Field) && item.name == name)
    }
}

impl Item {
    pub fn gives(&self, given: Given) -> bool {
        matches!(self.role, Role::Given(own) if own == given)
    }

    /// Whether the item identifies this call uniquely.
    pub fn names_the_call(&self) -> bool {
        self.gives(Given::Sequence) || self.gives(Given::TranId)
    }
}
