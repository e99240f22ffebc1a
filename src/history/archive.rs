//! Archiving and retention. A closed day's segments are merged into archives, and volumes are
//! removed when their retention period ends.

use anyhow::{Context, Result};
use jiff::Timestamp;
use jiff::civil::Date;

use super::directory::Label;
use super::volume::{Volume, merge};
use super::{HistoryDir, Purpose, Seal};
use crate::keys::seal::SealKeys;

/// Together, these two limits keep an archive's page numbers within the 16 bits of an index entry.
const ARCHIVE_SEGMENTS: usize = 250;
const ARCHIVE_RECORDS: u64 = 16_000_000;

/// Archives the days before `today`, up to record `until`. If one day fails, the later days are
/// still archived.
pub fn archive_closed_days(
    history_dir: &HistoryDir,
    today: Date,
    until: u64,
    keys: &SealKeys,
    go_on: &dyn Fn() -> Result<()>,
) -> Result<()> {
    let start = history_dir.start()?;
    let mut closed = history_dir.volumes(start..until)?;
    closed.retain(|label| !label.is_archived && label.day < today);
    let (mut rest, mut outcome) = (&closed[..], Ok(()));
    while !rest.is_empty() {
        let segments;
        (segments, rest) = rest.split_at(segments_of_first_archive(rest));
        outcome = outcome.and(merge(history_dir, segments, keys, go_on));
        history_dir.tidy(start)?;
    }
    outcome
}

/// Removes the oldest volumes whose records are all older than `cutoff` and before record `until`.
/// Signs the new start of the history before removing any file.
pub fn remove_expired(
    history_dir: &HistoryDir,
    cutoff: Timestamp,
    until: u64,
    now: Timestamp,
    keys: &SealKeys,
) -> Result<()> {
    let public = keys.public();
    let signed = history_dir.seal(Purpose::Start)?;
    signed
        .map(|seal| seal.check(&public))
        .transpose()
        .context("cannot verify the history's start seal")?;
    let mut start = signed.map_or(0, |seal| seal.chain.next_sequence);
    for label in history_dir.volumes(start..until)? {
        let volume = Volume::open(&label).and_then(|it| it.check_signature(&public).map(|()| it));
        let summary = volume.with_context(|| label.path.display().to_string())?.summary;
        if summary.latest >= cutoff.as_microsecond() {
            break;
        }
        history_dir.put_seal(&Seal::sign(Purpose::Start, summary.end, now, keys))?;
        start = summary.end.next_sequence;
        tracing::info!(day = %label.day, start, "removed history whose retention period has ended");
    }
    history_dir.tidy(start)
}

fn segments_of_first_archive(segments: &[Label]) -> usize {
    let first = &segments[0];
    let joins = |pair: &&[Label]| {
        pair[1].day == first.day
            && pair[1].records.start == pair[0].records.end
            && pair[1].records.end - first.records.start <= ARCHIVE_RECORDS
    };
    1 + segments.windows(2).take_while(joins).take(ARCHIVE_SEGMENTS - 1).count()
}
