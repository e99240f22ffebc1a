//! The hash chain, and the block that contains the records of one fsync.
//!
//! A record's link is the SHA-256 of the previous link and the record's own bytes. So the chain
//! does not depend on how records are grouped, and a seal stays valid after its block is packed.

use anyhow::{Context, Result, ensure};
use openssl::sha::Sha256;
use serde::{Deserialize, Serialize};

use super::Record;

const VERSION: u8 = 1;
/// The version, the last link and the number of records.
const HEAD_BYTES: usize = 1 + 32 + 4;

/// A check value: the first two bytes of a record's link. A check value is too short to prove
/// anything, but it shows at which record a chain is broken.
pub type Check = [u8; 2];

/// Encoded records that are not in a block yet. Each record is prefixed with its length.
#[derive(Default)]
pub struct Pending {
    count: u32,
    bytes: Vec<u8>,
}

/// A position between two records. The default is the position before the first record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chain {
    pub next_sequence: u64,
    pub link: [u8; 32],
}

pub struct Block {
    pub first_sequence: u64,
    pub end: Chain,
    bytes: Box<[u8]>,
    records_at: usize,
}

impl Pending {
    pub fn push(&mut self, record: &Record) {
        self.frame(|bytes| record.encode(bytes));
    }

    /// Adds a record that is already encoded, in any format version.
    pub fn push_encoded(&mut self, encoded: &[u8]) {
        self.frame(|bytes| bytes.extend_from_slice(encoded));
    }

    pub fn append(&mut self, other: &Self) {
        self.bytes.extend_from_slice(&other.bytes);
        self.count += other.count;
    }

    pub fn encoded(&self) -> impl Iterator<Item = &[u8]> {
        unframe(&self.bytes)
    }

    fn frame(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let at = self.bytes.len();
        self.bytes.extend([0; 4]);
        write(&mut self.bytes);
        let length = u32::try_from(self.bytes.len() - at - 4).expect("a record is far below 4 GiB");
        self.bytes[at..at + 4].copy_from_slice(&length.to_be_bytes());
        self.count += 1;
    }

    pub fn count(&self) -> u32 {
        self.count
    }
}

impl Chain {
    pub(super) fn push(&mut self, record: &[u8]) -> Check {
        let mut hash = Sha256::new();
        hash.update(&self.link);
        hash.update(record);
        *self = Self { next_sequence: self.next_sequence + 1, link: hash.finish() };
        [self.link[0], self.link[1]]
    }

    /// Returns the block that appends `records` to the chain, and the new end of the chain.
    pub fn append(mut self, records: &Pending) -> (Vec<u8>, Self) {
        let checks = size_of::<Check>() * records.count as usize;
        let mut block = Vec::with_capacity(HEAD_BYTES + checks + records.bytes.len());
        block.resize(HEAD_BYTES, VERSION);
        block.extend(unframe(&records.bytes).flat_map(|record| self.push(record)));
        block.extend_from_slice(&records.bytes);
        block[1..33].copy_from_slice(&self.link);
        block[33..HEAD_BYTES].copy_from_slice(&records.count.to_be_bytes());
        (block, self)
    }
}

impl Block {
    /// A block is stored under the sequence number that follows its last record.
    pub fn read(next_sequence: u64, bytes: Box<[u8]>) -> Result<Self> {
        let damaged = || format!("the block before record {next_sequence} is damaged");
        let (version, rest) = bytes.split_first().with_context(damaged)?;
        ensure!(*version == VERSION, "{}, or has format {version} of a later release", damaged());
        let (link, rest) = rest.split_first_chunk().with_context(damaged)?;
        let count = u32::from_be_bytes(*rest.first_chunk().with_context(damaged)?);
        let records_at = HEAD_BYTES + size_of::<Check>() * count as usize;
        let records = bytes.get(records_at..).with_context(damaged)?;
        ensure!(unframe(records).count() == count as usize, damaged());
        let first_sequence = next_sequence.checked_sub(count.into()).with_context(damaged)?;
        Ok(Self { first_sequence, end: Chain { next_sequence, link: *link }, bytes, records_at })
    }

    pub fn is_empty(&self) -> bool {
        self.first_sequence == self.end.next_sequence
    }

    /// The date in Korea of the block's last record.
    pub fn day(&self) -> Option<jiff::civil::Date> {
        let record = Record::decode(self.records().last()?).ok()?;
        Some(crate::time::korea::date(record.time))
    }

    pub fn decoded(&self) -> Result<Vec<Record>> {
        self.records().map(Record::decode).collect()
    }

    pub(super) fn checks(&self) -> &[Check] {
        self.bytes[HEAD_BYTES..self.records_at].as_chunks().0
    }

    pub(super) fn records(&self) -> impl Iterator<Item = &[u8]> {
        unframe(&self.bytes[self.records_at..])
    }
}

/// The length-prefixed records in `bytes`. Stops at the first incomplete record.
pub(super) fn unframe(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = bytes.split_first_chunk()?;
        let record;
        (record, bytes) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        Some(record)
    })
}
