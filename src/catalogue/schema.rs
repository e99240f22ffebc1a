//! The fields of a request, a reply or a list's rows.

use anyhow::{Result, ensure};

use super::{Opening, ValueType};

#[derive(Debug)]
pub struct Schema {
    pub fields: Vec<Field>,
    /// A bit for each field that must have a value.
    pub required: u64,
    /// A bit for each field.
    pub all: u64,
}

#[derive(Debug)]
pub struct Field {
    pub name: String,
    pub label: String,
    pub kind: Kind,
    pub optional: bool,
    /// The opt-in that the subject must give before this field is sent to a recipient.
    pub opt_in: Option<String>,
    /// The standard's code table, if the field has one. Another value is counted, and still sent.
    pub codes: Vec<String>,
    pub opening: Opening,
}

#[derive(Debug)]
pub enum Kind {
    Value(ValueType),
    /// `count` is the position of the field that gives the list's length.
    List {
        count: usize,
        rows: Schema,
    },
    /// A list's length, which the relay counts itself.
    Count(ValueType),
    /// `is_consent`, which the relay sets from its own consent.
    IsConsent,
}

impl Schema {
    pub(super) fn new(fields: Vec<Field>) -> Result<Self> {
        ensure!(fields.len() <= u64::BITS as usize, "more than 64 fields in one object");
        let mut required = 0;
        for (position, field) in fields.iter().enumerate() {
            let name = &field.name;
            ensure!(fields[..position].iter().all(|f| f.name != *name), "{name} is listed twice");
            if !field.optional && !field.is_filled_by_relay() {
                required |= 1 << position;
            }
        }
        let all = (0..fields.len()).fold(0, |bits, _| bits << 1 | 1);
        Ok(Self { fields, required, all })
    }

    /// Finds which of the `candidates` the JSON member in `window` starts with. Returns the field's
    /// index and the length of its opening. The search starts at `next` and wraps around, because
    /// fields usually come in order.
    #[inline]
    pub fn opened_by(
        &self,
        window: &[u8; Opening::WINDOW],
        candidates: u64,
        next: u32,
    ) -> Option<(u32, usize)> {
        let mut ahead = candidates.rotate_right(next);
        while ahead != 0 {
            let index = (ahead.trailing_zeros() + next) % u64::BITS;
            if let Some(length) = self.fields[index as usize].opening.matches(window) {
                return Some((index, length));
            }
            ahead &= ahead - 1;
        }
        None
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.fields.iter().position(|field| field.name == name)
    }
}

impl Field {
    /// Whether a value of the right type needs no second look. This runs for every field of a row.
    #[inline]
    pub fn is_plain(&self, value: &[u8]) -> bool {
        let may_mean_no_value = self.optional
            && matches!(self.kind, Kind::Value(ValueType::Code { .. }))
            && matches!(value.first(), Some(b'-' | b'n' | b'N' | b'u' | b'U' | 0x80..));
        !may_mean_no_value && self.is_listed_code(value)
    }

    #[inline]
    pub fn is_listed_code(&self, value: &[u8]) -> bool {
        // Codes have a few bytes, for which a loop is quicker than a call to `memcmp`.
        let is_it = |code: &String| {
            code.len() == value.len() && code.bytes().zip(value).all(|(a, b)| a == *b)
        };
        self.codes.is_empty() || self.codes.iter().any(is_it)
    }

    /// An amount, a rate or a quantity. Every wide number but the timestamp is one.
    pub fn is_amount(&self) -> bool {
        let Kind::Value(ValueType::Number { digits, scale }) = self.kind else { return false };
        scale > 0
            || self.name.ends_with("_amt")
            || (digits >= 10 && self.name != super::SEARCH_TIMESTAMP)
    }

    /// Whether a reply without this field still says nothing untrue. Without a currency, amounts are
    /// in won. Without `seqno`, a row is another asset. Without `next_page`, the data has ended. A
    /// missing flag is read as false.
    pub fn may_be_dropped(&self) -> bool {
        let has_meaning = self.name.contains("currency")
            || ["seqno", super::NEXT_PAGE].contains(&&*self.name)
            || matches!(self.kind, Kind::Value(ValueType::Boolean));
        self.optional && !has_meaning && !self.is_amount()
    }

    pub fn is_filled_by_relay(&self) -> bool {
        matches!(self.kind, Kind::Count(_) | Kind::IsConsent)
    }
}
