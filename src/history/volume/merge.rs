//! Merges segments into one archive, so that a look-up searches one index in place of hundreds.
//!
//! Pages are copied as they are, and the indexes are merged as streams.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, BufRead, BufReader, Read, Write};

use anyhow::{Context, Result, ensure};
use openssl::sha::Sha256;

use super::index::{ENTRY_BYTES, Entry};
use super::{Page, Part, Summary, Volume, begin, finish};
use crate::files::atomic::AtomicFile;
use crate::history::HistoryDir;
use crate::history::directory::Label;
use crate::keys::seal::SealKeys;

/// `segments` must belong to one day and be in order. An error from `go_on` cancels the merge.
pub fn merge(
    history_dir: &HistoryDir,
    segments: &[Label],
    keys: &SealKeys,
    go_on: &dyn Fn() -> Result<()>,
) -> Result<()> {
    let volumes = open_intact(segments, keys, go_on)?;
    let (Some(first), Some(last)) = (volumes.first(), volumes.last()) else { return Ok(()) };
    let (mut file, mut ends) = (begin(&history_dir.archive)?, [0; 4]);

    let (mut table, mut pages_before) = (Vec::new(), Vec::new());
    for volume in &volumes {
        go_on()?;
        pages_before.push(u16::try_from(table.len())?);
        let at = file.length();
        let moved = |page: Page| Page { bytes: at + page.bytes.start..at + page.bytes.end, ..page };
        table.extend(volume.pages()?.into_iter().map(moved));
        io::copy(&mut volume.slice(Part::Pages), &mut file)?;
    }
    ensure!(u16::try_from(table.len()).is_ok(), "an archive has too many pages");
    ends[Part::Pages as usize] = file.length();

    let mut checks_hash = Sha256::new();
    for volume in &volumes {
        let checks = volume.checks()?;
        checks_hash.update(checks.as_flattened());
        file.write_all(checks.as_flattened())?;
    }
    ends[Part::Checks as usize] = file.length();
    table.iter().try_for_each(|page| file.write_all(&page.to_row()))?;
    ends[Part::Table as usize] = file.length();
    merge_indexes(&volumes, &pages_before, &mut file, go_on)?;
    ends[Part::Index as usize] = file.length();

    let summaries = || volumes.iter().map(|volume| volume.summary);
    let summary = Summary {
        start: first.summary.start,
        end: last.summary.end,
        earliest: summaries().fold(i64::MAX, |earliest, it| earliest.min(it.earliest)),
        latest: summaries().fold(i64::MIN, |latest, it| latest.max(it.latest)),
        ends,
        checks_digest: checks_hash.finish(),
        digest: file.digest(),
    };
    finish(file, &summary, keys, &history_dir.archive, segments[0].day)
}

/// Verifies each segment, so that the archive's signature cannot cover a change that was made after
/// the segment was signed.
fn open_intact(
    segments: &[Label],
    keys: &SealKeys,
    go_on: &dyn Fn() -> Result<()>,
) -> Result<Vec<Volume>> {
    let (public, mut volumes) = (keys.public(), Vec::<Volume>::new());
    for label in segments {
        go_on()?;
        let open = || {
            let volume = Volume::open(label)?;
            volume.check_signature(&public)?;
            volume.check_digest()?;
            let follows =
                volumes.last().is_none_or(|last| last.summary.end == volume.summary.start);
            ensure!(follows, "the segment does not continue the previous segment's chain");
            Ok(volume)
        };
        volumes.push(open().with_context(|| label.path.display().to_string())?);
    }
    Ok(volumes)
}

fn merge_indexes(
    volumes: &[Volume],
    pages_before: &[u16],
    file: &mut AtomicFile,
    go_on: &dyn Fn() -> Result<()>,
) -> Result<()> {
    const BATCH_BYTES: usize = 256 << 10;

    let mut indexes: Vec<_> =
        volumes.iter().map(|it| BufReader::new(it.slice(Part::Index))).collect();
    let mut next_of = |source: usize| {
        let mut bytes = [0; ENTRY_BYTES];
        if indexes[source].fill_buf()?.is_empty() {
            return Ok(None);
        }
        indexes[source].read_exact(&mut bytes)?;
        io::Result::Ok(Some(Reverse((
            Entry::from_bytes(bytes).behind(pages_before[source]),
            source,
        ))))
    };
    let (mut heads, mut batch) = (BinaryHeap::new(), Vec::new());
    for source in 0..volumes.len() {
        heads.extend(next_of(source)?);
    }
    while let Some(Reverse((entry, source))) = heads.pop() {
        heads.extend(next_of(source)?);
        batch.extend(entry.to_bytes());
        if batch.len() >= BATCH_BYTES || heads.is_empty() {
            go_on()?;
            file.write_all(&batch)?;
            batch.clear();
        }
    }
    Ok(())
}
