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
    pub fn is_filled_by_relay(&self) -> bool {
        matches!(self.kind, Kind::Count(_) | Kind::IsConsent)
    }
}
