//! Reads records in order, from the volumes and then from the tail, skipping what the indexes rule out.

use std::ops::ControlFlow;

use anyhow::{Context, Result};
use memchr::memmem::Finder;
use serde::{Deserialize, Serialize};

use super::block::unframe;
use super::directory::{Label, span};
use super::volume::{Page, Volume};
use super::{Block, Filter, HistoryDir, Record};
use crate::bounds;

/// One page of a look-up.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Query {
    pub filter: Filter,
    /// The sequence number to start at.
    pub start: u64,
    pub limit: usize,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Found {
    pub records: Vec<(u64, Record)>,
    /// Where the next page starts. `None` on the last page.
    pub next: Option<u64>,
    /// What could not be read. If this list is not empty, records may be missing.
    pub faults: Vec<String>,
}

struct Search<'a, V> {
    filter: &'a Filter,
    /// A byte search that avoids decoding nearly all records that do not match.
    needle: Option<Finder<'a>>,
    /// The first record that has not been processed.
    next: u64,
    faults: Vec<String>,
    visit: V,
}

/// `tail` is as for [`search`], with `query.start` as the start.
pub fn find(
    history_dir: &HistoryDir,
    tail: impl Iterator<Item = Result<Block>>,
    query: &Query,
) -> Result<Found> {
    Found::gather(query, |visit| search(history_dir, tail, query.start, &query.filter, visit))
}

impl Found {
    /// Fills a page from a `search` that starts at `query.start`.
    pub fn gather(
        query: &Query,
        search: impl FnOnce(
            &mut dyn FnMut(u64, Record) -> Result<ControlFlow<()>>,
        ) -> Result<Vec<String>>,
    ) -> Result<Self> {
        let (mut found, limit) =
            (Self::default(), query.limit.clamp(1, bounds::HISTORY_PAGE_RECORDS));
        found.faults = search(&mut |sequence, record| {
            if found.records.len() == limit {
                found.next = Some(sequence);
                return Ok(ControlFlow::Break(()));
            }
            found.records.push((sequence, record));
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(found)
    }
}

/// Visits the records that match `filter`, from `start` on. Returns what could not be read, so that
/// one damaged file does not hide the rest of three years of history.
///
/// `tail` is a snapshot of the blocks that end at `start` or later. Any earlier record missing from
/// the snapshot was packed before the snapshot was taken, so no record is skipped between the
/// volumes and the tail.
pub fn search(
    history_dir: &HistoryDir,
    tail: impl Iterator<Item = Result<Block>>,
    start: u64,
    filter: &Filter,
    mut visit: impl FnMut(u64, Record) -> Result<ControlFlow<()>>,
) -> Result<Vec<String>> {
    search_stored(history_dir, tail, start, filter, |sequence, record, _| visit(sequence, record))
}

/// Like [`search`], but also passes each record's stored bytes.
pub fn search_stored(
    history_dir: &HistoryDir,
    tail: impl Iterator<Item = Result<Block>>,
    start: u64,
    filter: &Filter,
    visit: impl FnMut(u64, Record, &[u8]) -> Result<ControlFlow<()>>,
) -> Result<Vec<String>> {
    let needle = filter.values().next().map(Finder::new);
    let mut search = Search { filter, needle, next: start, faults: Vec::new(), visit };
    let mut tail = tail.peekable();
    let packed =
        tail.peek().map_or(0, |first| first.as_ref().map_or(u64::MAX, |it| it.first_sequence));
    if start < packed {
        let _hold = history_dir.hold()?;
        search.next = start.max(history_dir.start()?);
        for label in history_dir.volumes(search.next..u64::MAX)? {
            if search.next < packed && search.volume(&label)?.is_break() {
                return Ok(search.faults);
            }
        }
    }
    for block in tail {
        let block = block?;
        search.arrive_at(block.first_sequence);
        if search.records(block.first_sequence, block.records())?.is_break() {
            break;
        }
        search.next = search.next.max(block.end.next_sequence);
    }
    Ok(search.faults)
}

impl<V: FnMut(u64, Record, &[u8]) -> Result<ControlFlow<()>>> Search<'_, V> {
    fn volume(&mut self, label: &Label) -> Result<ControlFlow<()>> {
        self.arrive_at(label.records.start);
        let opened = Volume::open(label).and_then(|volume| Ok((self.pages(&volume)?, volume)));
        let place = |records| format!("{} in {}", span(records), label.path.display());
        if let Some((pages, volume)) =
            self.unless_faulty(opened.with_context(|| place(&label.records)))
        {
            for page in &pages {
                let plain = volume.unpack(page).with_context(|| place(&page.records));
                let plain = self.unless_faulty(plain).unwrap_or_default();
                if self.records(page.records.start, unframe(&plain))?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        self.next = label.records.end;
        Ok(ControlFlow::Continue(()))
    }

    /// The pages that may contain a matching record.
    fn pages(&self, volume: &Volume) -> Result<Vec<Page>> {
        if !self.filter.overlaps(volume.summary.earliest, volume.summary.latest) {
            return Ok(Vec::new());
        }
        let mut listed = Vec::new();
        for key in self.filter.keys() {
            let numbers = volume.pages_with(key)?;
            if numbers.is_empty() {
                return Ok(Vec::new());
            }
            listed.push(numbers);
        }
        let pages = volume.pages()?.into_iter().enumerate().filter(|(number, page)| {
            page.records.end > self.next
                && self.filter.overlaps(page.earliest, page.latest)
                && listed.iter().all(|numbers| numbers.binary_search(number).is_ok())
        });
        Ok(pages.map(|(_, page)| page).collect())
    }

    fn records<'r>(
        &mut self,
        first: u64,
        records: impl Iterator<Item = &'r [u8]>,
    ) -> Result<ControlFlow<()>> {
        for (sequence, encoded) in (first..u64::MAX).zip(records) {
            if sequence < self.next
                || self.needle.as_ref().is_some_and(|it| it.find(encoded).is_none())
            {
                continue;
            }
            let record = Record::decode(encoded).with_context(|| format!("record {sequence}"));
            if let Some(record) = self.unless_faulty(record).filter(|it| self.filter.admits(it))
                && (self.visit)(sequence, record, encoded)?.is_break()
            {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn arrive_at(&mut self, sequence: u64) {
        if self.next < sequence {
            self.note(format!("{}: missing", span(&(self.next..sequence))));
        }
    }

    fn unless_faulty<T>(&mut self, read: Result<T>) -> Option<T> {
        read.inspect_err(|error| self.note(format!("{error:#}"))).ok()
    }

    fn note(&mut self, fault: String) {
        if self.faults.len() < bounds::HISTORY_FAULTS {
            self.faults.push(fault);
        }
    }
}
