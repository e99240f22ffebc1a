//! Packs the oldest blocks of the tail into a segment.

use std::io::Write;

use anyhow::{Context, Result};
use foldhash::HashSet;
use jiff::civil::Date;
use zstd::bulk::Compressor;

use super::index::Entry;
use super::{Page, Summary, begin, finish};
use crate::files::atomic::AtomicFile;
use crate::history::{Block, Chain, HistoryDir, Record};
use crate::keys::seal::SealKeys;

/// A segment ends with the block that brings the segment to this many records. The limit keeps the
/// tail short, which matters because a look-up reads the whole tail.
pub const SEGMENT_RECORDS: u64 = 65_536;
/// Large enough for repeated codes to compress, and small enough to unpack for a single record.
const PAGE_RECORDS: u64 = 512;
/// Most of a packed record is random ids, so higher levels gain little for their CPU.
const COMPRESSION_LEVEL: i32 = 1;

struct Packer {
    file: AtomicFile,
    compressor: Compressor<'static>,
    pages: Vec<Page>,
    entries: Vec<Entry>,
    /// The page being filled. The next two fields are its records and their keys.
    open: Page,
    plain: Vec<u8>,
    keys: HashSet<u32>,
}

/// Packs the leading `blocks`, which follow `start`, until their day ends or the segment is full.
/// Returns the end of the packed records, or `None` if there is no record.
///
/// Links are copied, not recomputed, so a changed block produces a segment that fails verification.
pub fn pack(
    history_dir: &HistoryDir,
    mut start: Chain,
    blocks: impl Iterator<Item = Result<Block>>,
    keys: &SealKeys,
) -> Result<Option<Chain>> {
    let mut blocks = blocks.filter(|block| !block.as_ref().is_ok_and(Block::is_empty));
    let Some(mut block) = blocks.next().transpose()? else { return Ok(None) };
    start.next_sequence = block.first_sequence;
    let day = block.day().unwrap_or(Date::constant(1970, 1, 1));
    let (mut packer, mut checks) = (Packer::new(begin(&history_dir.segments)?, start)?, Vec::new());
    loop {
        block.records().try_for_each(|record| packer.push(record))?;
        checks.extend_from_slice(block.checks().as_flattened());
        let reached = block.end.next_sequence;
        let has_room = reached - start.next_sequence < SEGMENT_RECORDS;
        match blocks.next().transpose()? {
            Some(next) if has_room && next.first_sequence == reached && next.day() <= Some(day) => {
                block = next;
            }
            _ => break,
        }
    }
    let (file, summary) = packer.finish(start, block.end, &checks)?;
    finish(file, &summary, keys, &history_dir.segments, day)?;
    Ok(Some(block.end))
}

impl Packer {
    fn new(file: AtomicFile, start: Chain) -> Result<Self> {
        let mut compressor = Compressor::new(COMPRESSION_LEVEL)?;
        compressor.include_checksum(true)?;
        let open = empty_page(start.next_sequence);
        Ok(Self {
            file,
            compressor,
            pages: Vec::new(),
            entries: Vec::new(),
            open,
            plain: Vec::new(),
            keys: HashSet::default(),
        })
    }

    fn push(&mut self, encoded: &[u8]) -> Result<()> {
        self.plain.extend(u32::try_from(encoded.len())?.to_be_bytes());
        self.plain.extend_from_slice(encoded);
        self.open.records.end += 1;
        // A record that cannot be decoded is kept, as evidence of the damage.
        if let Ok(record) = Record::decode(encoded) {
            let page = u16::try_from(self.pages.len()).context("a segment has too many pages")?;
            let new = record.keys().filter(|key| self.keys.insert(*key));
            self.entries.extend(new.map(|key| Entry::new(key, page)));
            let time = record.time.as_microsecond();
            (self.open.earliest, self.open.latest) =
                (self.open.earliest.min(time), self.open.latest.max(time));
        }
        if self.open.records.end - self.open.records.start == PAGE_RECORDS {
            self.close_page()?;
        }
        Ok(())
    }

    fn close_page(&mut self) -> Result<()> {
        let at = self.file.length();
        self.file.write_all(&self.compressor.compress(&self.plain)?)?;
        let next = empty_page(self.open.records.end);
        let page = std::mem::replace(&mut self.open, next);
        let plain_bytes = self.plain.len() as u64;
        self.pages.push(Page { bytes: at..self.file.length(), plain_bytes, ..page });
        self.plain.clear();
        self.keys.clear();
        Ok(())
    }

    fn finish(mut self, start: Chain, end: Chain, checks: &[u8]) -> Result<(AtomicFile, Summary)> {
        if !self.plain.is_empty() {
            self.close_page()?;
        }
        self.entries.sort_unstable();
        let table: Vec<u8> = self.pages.iter().flat_map(Page::to_row).collect();
        let index: Vec<u8> = self.entries.iter().flat_map(|entry| entry.to_bytes()).collect();
        let mut ends = [self.file.length(); 4];
        for (part, end) in [checks, &table, &index].into_iter().zip(&mut ends[1..]) {
            self.file.write_all(part)?;
            *end = self.file.length();
        }
        let summary = Summary {
            start,
            end,
            earliest: self.pages.iter().map(|page| page.earliest).min().unwrap_or(i64::MAX),
            latest: self.pages.iter().map(|page| page.latest).max().unwrap_or(i64::MIN),
            ends,
            checks_digest: openssl::sha::sha256(checks),
            digest: self.file.digest(),
        };
        Ok((self.file, summary))
    }
}

fn empty_page(first: u64) -> Page {
    Page {
        records: first..first,
        earliest: i64::MAX,
        latest: i64::MIN,
        bytes: 0..0,
        plain_bytes: 0,
    }
}
