//! A provider's reply, converted to the standard's shape.

use serde_json::{Map, Value};

use super::page::Cursor;
use crate::catalogue::NEXT_PAGE;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Meaning {
    Data,
    /// Many systems report "no rows" with a separate result code and no body.
    Empty,
    Unchanged,
    Refused,
}

pub struct Reply {
    pub meaning: Meaning,
    pub body: Map<String, Value>,
    pub next: Option<Cursor>,
}

impl Reply {
    pub fn into_json(mut self, seal: impl FnOnce(&Cursor) -> String) -> Vec<u8> {
        self.body.extend(self.next.map(|cursor| (NEXT_PAGE.to_owned(), seal(&cursor).into())));
        Value::Object(self.body).to_string().into_bytes()
    }
}
