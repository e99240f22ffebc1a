//! The filter of a look-up, and the keys under which the indexes list a record.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Kind, Record};
use crate::ids::{ClientId, ConsentId, OrgCode, TranId};
use crate::keys::store_keys::Fingerprint;
use crate::time::korea;

/// A record must match every field that is set.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Filter {
    /// Selects a call, and the events that the call caused.
    pub tran_id: Option<TranId>,
    pub consent: Option<ConsentId>,
    pub subject: Option<Fingerprint>,
    pub service: Option<ClientId>,
    /// Matches the caller or the provider.
    pub institution: Option<OrgCode>,
    pub kind: Option<Kind>,
    pub from: Option<Timestamp>,
    /// The end of the period, exclusive.
    pub until: Option<Timestamp>,
}

impl Filter {
    pub fn admits(&self, record: &Record) -> bool {
        self.tran_id.is_none_or(|id| [record.tran_id, record.cause].contains(&Some(id)))
            && self.consent.is_none_or(|id| record.consent_id == Some(id))
            && self.subject.is_none_or(|subject| record.subject == Some(subject))
            && (self.service.is_none() || self.service == record.client_id)
            && self
                .institution
                .is_none_or(|it| [record.caller, record.provider].contains(&Some(it)))
            && self.kind.is_none_or(|kind| record.kind == kind)
            && self.overlaps(record.time.as_microsecond(), record.time.as_microsecond())
    }

    /// Whether the filter's period overlaps `earliest..=latest`, given in microseconds.
    pub(super) fn overlaps(&self, earliest: i64, latest: i64) -> bool {
        self.from.is_none_or(|from| from.as_microsecond() <= latest)
            && self.until.is_none_or(|until| earliest < until.as_microsecond())
    }

    /// Byte strings that occur in the encoding of every matching record, the rarest first.
    pub(super) fn values(&self) -> impl Iterator<Item = &[u8]> {
        let values = [
            self.tran_id.as_ref().map(|id| id.as_str().as_bytes()),
            self.consent.as_ref().map(|id| &id.0[..]),
            self.subject.as_ref().map(|subject| &subject.0[..]),
            self.service.as_ref().map(|id| id.as_str().as_bytes()),
            self.institution.as_ref().map(|code| code.as_str().as_bytes()),
        ];
        values.into_iter().flatten()
    }

    /// Every matching record is indexed under all of these keys.
    pub(super) fn keys(&self) -> impl Iterator<Item = u32> {
        self.values().map(key).chain(self.kind.map(kind_key))
    }
}

impl Record {
    pub(super) fn keys(&self) -> impl Iterator<Item = u32> {
        let values = [
            self.tran_id.as_ref().map(|id| id.as_str().as_bytes()),
            self.cause.as_ref().map(|id| id.as_str().as_bytes()),
            self.consent_id.as_ref().map(|id| &id.0[..]),
            self.subject.as_ref().map(|subject| &subject.0[..]),
            self.client_id.as_ref().map(|id| id.as_str().as_bytes()),
            self.caller.as_ref().map(|code| code.as_str().as_bytes()),
            self.provider.as_ref().map(|code| code.as_str().as_bytes()),
        ];
        values.into_iter().flatten().map(key).chain([kind_key(self.kind)])
    }
}

/// The form in which a look-up is recorded in the history: a space before each `name=value`.
impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = |time: Timestamp| time.display_with_offset(korea::OFFSET).to_string();
        let parts = [
            ("tran_id", self.tran_id.map(|id| id.to_string())),
            ("consent", self.consent.map(|id| id.to_string())),
            ("subject", self.subject.map(|subject| hex::encode(subject.0))),
            ("service", self.service.as_ref().map(ToString::to_string)),
            ("institution", self.institution.map(|code| code.to_string())),
            ("kind", self.kind.map(|kind| format!("{kind:?}"))),
            ("from", self.from.map(time)),
            ("until", self.until.map(time)),
        ];
        let mut given = parts.iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        given.try_for_each(|(name, value)| write!(f, " {name}={value}"))
    }
}

fn kind_key(kind: Kind) -> u32 {
    key(&[kind as u8])
}

/// FNV-1a, with one more multiplication to mix the last bytes. This hash is part of the stored
/// format, so a hasher that may change between releases cannot be used. A collision costs only one
/// extra page read.
fn key(value: &[u8]) -> u32 {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x0100_0000_01b3);
    let hash = value.iter().fold(0xcbf2_9ce4_8422_2325, step);
    (hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}
