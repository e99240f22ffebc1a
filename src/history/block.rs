//! The records of one sync, stored as one block that is hash-chained to the block before.
//!
//! A block is a format version (1 byte), its link (32), its number of records (4, big-endian), and
//! the records in postcard. The link is the SHA-256 of the link before, the first record's sequence
//! number, the number of records and the records.

use anyhow::{Context, Result, ensure};
use aws_lc_rs::digest::{Context as Hash, SHA256};

use super::Record;

const VERSION: u8 = 1;

/// Encoded records that are not in a block yet.
#[derive(Default)]
pub struct Pending {
    count: u32,
    bytes: Vec<u8>,
}

/// Where the history ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Chain {
    pub next_sequence: u64,
    link: [u8; 32],
}

pub struct Block<'a> {
    first_sequence: u64,
    link: [u8; 32],
    count: u32,
    records: &'a [u8],
}

impl Pending {
    pub fn push(&mut self, record: &Record) {
        postcard::to_io(record, &mut self.bytes).expect("a Vec takes any record");
        self.count += 1;
    }

    pub fn count(&self) -> u32 {
        self.count
    }
}

impl Chain {
    /// The block that puts `records` at the end, and the end after it.
    pub fn append(self, records: &Pending) -> (Vec<u8>, Self) {
        let count = records.count.to_be_bytes();
        let mut hash = Hash::new(&SHA256);
        for part in [&self.link[..], &self.next_sequence.to_be_bytes(), &count, &records.bytes] {
            hash.update(part);
        }
        let mut link = [0; 32];
        link.copy_from_slice(hash.finish().as_ref());
        let block = [&[VERSION][..], &link, &count, &records.bytes].concat();
        (block, Self { next_sequence: self.next_sequence + u64::from(records.count), link })
    }
}

impl<'a> Block<'a> {
    pub fn read(first_sequence: u64, bytes: &'a [u8]) -> Result<Self> {
        let cut = || format!("the block at record {first_sequence} is cut short");
        let (version, rest) = bytes.split_first().with_context(cut)?;
        ensure!(
            *version == VERSION,
            "the block at record {first_sequence} has unknown format {version}"
        );
        let (link, rest) = rest.split_first_chunk().with_context(cut)?;
        let (count, records) = rest.split_first_chunk().with_context(cut)?;
        Ok(Self { first_sequence, link: *link, count: u32::from_be_bytes(*count), records })
    }

    pub fn end(&self) -> Chain {
        Chain { next_sequence: self.first_sequence + u64::from(self.count), link: self.link }
    }

    /// Each record with its sequence number.
    pub fn records(&self) -> impl Iterator<Item = Result<(u64, Record)>> {
        let mut rest = self.records;
        (self.first_sequence..self.end().next_sequence).map(move |sequence| {
            let record;
            (record, rest) = postcard::take_from_bytes(rest)
                .with_context(|| format!("record {sequence} is damaged"))?;
            Ok((sequence, record))
        })
    }
}
