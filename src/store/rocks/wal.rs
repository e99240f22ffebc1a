//! Reads RocksDB's write-ahead logs, to distinguish a torn last write from damage to fsynced data.
//!
//! RocksDB cannot make this distinction. RocksDB treats a changed length or a zeroed header as the
//! end of the write-ahead log, and silently drops what follows. RocksDB also refuses to open after
//! a torn write in which some sectors are missing.

use std::fmt;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// No record crosses from one block to the next.
const BLOCK_SIZE: usize = 32 << 10;
/// A 4-byte checksum, a 2-byte length and a 1-byte type. The checksum covers the type.
const HEADER_SIZE: usize = 7;
/// The empty record with which RocksDB starts a write-ahead log after a recovery.
const EMPTY_BATCH_SIZE: usize = HEADER_SIZE + 12;
/// The smallest unit that a disk writes atomically.
const SECTOR_SIZE: usize = 512;

/// The position at which a write-ahead log stops consisting of intact records.
pub struct Flaw {
    path: PathBuf,
    at: usize,
    bytes_after: usize,
    /// Whether the flaw is an unfinished last write. Such a write was never fsynced, and so was
    /// never acknowledged.
    pub is_tear: bool,
}

/// The worst flaw in the write-ahead logs of the store at `folder`. While a relay is running, a
/// write in progress may look like a torn write.
pub fn inspect(folder: &Path) -> Result<Option<Flaw>> {
    let (mut tear, mut is_followed) = (None, false);
    for log in newest_first(folder)? {
        let (path, log) = log?;
        let at = whole_bytes(&log);
        if at < log.len() {
            let is_tear = !is_followed && is_torn(&log, at);
            let flaw = Flaw { path, at, bytes_after: log.len() - at, is_tear };
            if !is_tear {
                return Ok(Some(flaw));
            }
            tear = Some(flaw);
        }
        is_followed |= at > EMPTY_BATCH_SIZE;
    }
    Ok(tear)
}

pub fn damage(folder: &Path) -> Result<Option<Flaw>> {
    Ok(inspect(folder)?.filter(|flaw| !flaw.is_tear))
}

/// Truncates each damaged write-ahead log at the damage, for an operator who accepts the loss.
pub fn cut_damage(folder: &Path) -> Result<()> {
    while let Some(Flaw { path, at, .. }) = damage(folder)? {
        let cut = File::options().write(true).open(&path).and_then(|log| log.set_len(at as u64));
        cut.with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

/// Copies the intact part of each write-ahead log, for a reader, which must not change the store.
pub fn copy_whole_parts(folder: &Path, to: &Path) -> Result<()> {
    newest_first(folder)?.try_for_each(|log| {
        let (path, log) = log?;
        let copy = to.join(path.strip_prefix(folder)?);
        let written = fs::write(&copy, &log[..whole_bytes(&log)]);
        written.with_context(|| format!("cannot write {}", copy.display()))
    })
}

/// Each write-ahead log's path and bytes. Skips a file that a running relay has deleted meanwhile.
fn newest_first(folder: &Path) -> Result<impl Iterator<Item = Result<(PathBuf, Vec<u8>)>>> {
    let unreadable = |path: &Path| format!("cannot read {}", path.display());
    let mut logs = Vec::new();
    for entry in folder.read_dir().with_context(|| unreadable(folder))? {
        let path = entry?.path();
        let number = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".log"));
        logs.extend(number.and_then(|it| it.parse::<u64>().ok()).map(|number| (number, path)));
    }
    logs.sort_unstable();
    Ok(logs.into_iter().rev().filter_map(move |(_, path)| match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        read => Some(read.with_context(|| unreadable(&path)).map(|log| (path, log))),
    }))
}

fn whole_bytes(log: &[u8]) -> usize {
    let mut at = 0;
    while let Some(end) = whole_record(log, at) {
        let has_room = block_end(end) - end >= HEADER_SIZE;
        at = if has_room { end } else { block_end(end) };
    }
    at.min(log.len())
}

/// Whether the record at `at` extends into unwritten sectors, and no intact record follows.
fn is_torn(log: &[u8], at: usize) -> bool {
    let filled = log.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    let Some(end) = claimed_end(log, at).filter(|_| filled > at) else { return true };
    let written = filled.next_multiple_of(SECTOR_SIZE).min(log.len());
    (written + 1..=block_end(at)).contains(&end)
        // If the checksum matches up to the end of the file, only the length field was changed.
        && !checksum_holds(log, at, log.len())
        && (at + 1..written).all(|later| whole_record(log, later).is_none())
}

/// The end of the record at `at`, if the record is intact.
fn whole_record(log: &[u8], at: usize) -> Option<usize> {
    claimed_end(log, at).filter(|end| *end <= block_end(at) && checksum_holds(log, at, *end))
}

fn claimed_end(log: &[u8], at: usize) -> Option<usize> {
    let [.., low, high, _] = *log.get(at..)?.first_chunk::<HEADER_SIZE>()?;
    Some(at + HEADER_SIZE + usize::from(u16::from_le_bytes([low, high])))
}

fn checksum_holds(log: &[u8], at: usize, end: usize) -> bool {
    const MASK: u32 = 0xa282_ead8;
    log.get(at..end).is_some_and(|record| {
        let checksum = crc32c::crc32c(&record[HEADER_SIZE - 1..]);
        record.starts_with(&checksum.rotate_right(15).wrapping_add(MASK).to_le_bytes())
    })
}

fn block_end(at: usize) -> usize {
    (at + 1).next_multiple_of(BLOCK_SIZE)
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { path, at, bytes_after, is_tear } = self;
        let what = if *is_tear { "ended in a torn write" } else { "is damaged" };
        write!(
            f,
            "write-ahead log {} {what} at byte {at}, {bytes_after} bytes before its end",
            path.display()
        )
    }
}
