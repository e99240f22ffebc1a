//! A parcel: consecutive records of one node, kept in PostgreSQL as one compressed block per row.

use std::io::Read;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;

use super::{Block, Chain, Filter, Pending, Record, StoredRecord};

pub const PARCEL_RECORDS: usize = 512;
/// Far more than the size of `PARCEL_RECORDS` records.
const UNPACKED_BYTES: u64 = 16 << 20;
const COMPRESSION_LEVEL: i32 = 1;

pub struct Parcel {
    pub end: Chain,
    pub listing: Listing,
    pub bytes: Vec<u8>,
}

/// The columns by which a look-up finds a parcel. The keys are the same as in a volume's index.
#[derive(PartialEq, Eq)]
pub struct Listing {
    pub earliest: Timestamp,
    pub latest: Timestamp,
    pub keys: Vec<i32>,
}

impl Parcel {
    pub fn pack(start: Chain, records: &[StoredRecord]) -> Result<Self> {
        let mut pending = Pending::default();
        for stored in records {
            pending.push_encoded(&stored.bytes);
        }
        let (block, end) = start.append(&pending);
        let bytes = zstd::bulk::compress(&block, COMPRESSION_LEVEL)?;
        Ok(Self { end, listing: Listing::of(records.iter().map(|stored| &stored.record)), bytes })
    }

    pub fn unpack(next_sequence: u64, bytes: &[u8]) -> Result<Block> {
        let mut block = Vec::new();
        zstd::Decoder::with_buffer(bytes)
            .and_then(|decoder| decoder.take(UNPACKED_BYTES).read_to_end(&mut block))
            .with_context(|| format!("the parcel before record {next_sequence} is damaged"))?;
        let block = Block::read(next_sequence, block.into())?;
        ensure!(!block.is_empty(), "the parcel before record {next_sequence} is empty");
        Ok(block)
    }
}

impl Listing {
    pub fn of<'a>(records: impl IntoIterator<Item = &'a Record, IntoIter: Clone>) -> Self {
        let records = records.into_iter();
        let times = records.clone().map(|record| record.time);
        let mut keys: Vec<_> = records.flat_map(Record::keys).map(u32::cast_signed).collect();
        keys.sort_unstable();
        keys.dedup();
        Self {
            earliest: times.clone().min().unwrap_or_default(),
            latest: times.max().unwrap_or_default(),
            keys,
        }
    }

    /// A parcel that contains a record matching `filter` is listed under all of these keys.
    pub fn keys_of(filter: &Filter) -> Vec<i32> {
        filter.keys().map(u32::cast_signed).collect()
    }
}
