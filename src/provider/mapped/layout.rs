//! The layout of one API's request and reply: one model for every protocol.

use http::Method;

use super::value_format::Spelling;
use crate::catalogue::{LIMIT, NEXT_PAGE, ORG_CODE, SEARCH_TIMESTAMP, ValueType};

/// Request fields that a provider can do without: the answer is about the same thing either way.
pub const DISPENSABLE: [&str; 4] = [ORG_CODE, LIMIT, NEXT_PAGE, SEARCH_TIMESTAMP];
pub const COUNTER: ValueType = ValueType::Number { digits: 18, scale: 0 };

/// A request and its reply, each with the header in front.
pub struct Exchange {
    pub method: Method,
    pub path: String,
    pub request: Vec<Item>,
    pub reply: Vec<Item>,
    /// How many of the reply's items come even without data.
    pub head: usize,
}

pub struct Item {
    /// The standard's name for it, and what an error calls it.
    pub name: String,
    pub role: Role,
    /// Its place in JSON or XML.
    pub at: Vec<String>,
    /// The place of the rest of its text, such as the time that goes with a date.
    pub then: Vec<String>,
    pub spelling: Spelling,
    /// In the standard's spelling.
    pub default: Option<String>,
    pub unquoted: bool,
}

pub enum Role {
    Filler,
    /// Written in a request, and demanded of a reply.
    Constant(String),
    /// Written in a request, and demanded back of a reply.
    Given(Given),
    Field,
    Count,
    List(List),
    Result,
    Key,
    More,
    Total,
}

pub struct List {
    /// The name of its count.
    pub count: String,
    pub rows: Vec<Item>,
    /// A 전문 with room for this many rows, however many are filled.
    pub slots: Option<usize>,
    pub may_be_absent: bool,
}

/// What the relay knows of a call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Given {
    /// The request's field of the item's name.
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

    /// Whether a page is asked for by its place among the rows.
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

    /// Whether it tells this call from every other.
    pub fn names_the_call(&self) -> bool {
        self.gives(Given::Sequence) || self.gives(Given::TranId)
    }
}
