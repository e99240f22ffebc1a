//! The history directory in `data_dir`. `history/` contains the seals and the segments of open
//! days. `archive/` contains the closed days.
//!
//! A volume never changes. A volume is removed only while no process has a [`Hold`].

use std::cmp::Reverse;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use jiff::civil::Date;

use super::{Purpose, Seal};
use crate::files;
use crate::files::atomic::{AtomicFile, sync_folder_of};
use crate::time::korea;

const EXTENSION: &str = ".volume";

#[derive(Clone)]
pub struct HistoryDir {
    pub segments: PathBuf,
    pub archive: PathBuf,
}

/// A shared lock on the history directory. No volume is removed until the lock is dropped.
pub struct Hold {
    _lock: File,
}

/// A volume, as its file's name describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub path: PathBuf,
    pub day: Date,
    pub records: Range<u64>,
    pub is_archived: bool,
}

impl HistoryDir {
    pub fn of(data_dir: &Path) -> Self {
        Self { segments: data_dir.join("history"), archive: data_dir.join("archive") }
    }

    pub fn create(&self) -> Result<()> {
        for folder in [&self.segments, &self.archive] {
            let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
            let made = made.and_then(|()| sync_folder_of(folder));
            made.with_context(|| format!("cannot create {}", folder.display()))?;
        }
        Ok(())
    }

    pub fn hold(&self) -> Result<Hold> {
        let lock = self.lock()?;
        lock.lock_shared()?;
        Ok(Hold { _lock: lock })
    }

    /// The fewest volumes that cover the available part of `records`, in order. A volume that ends
    /// after `records` is left out.
    pub fn volumes(&self, records: Range<u64>) -> Result<Vec<Label>> {
        let mut labels = self.labels()?;
        let mut reached = records.start;
        labels.retain(|label| {
            let adds = reached < label.records.end && label.records.end <= records.end;
            if adds {
                reached = label.records.end;
            }
            adds
        });
        Ok(labels)
    }

    /// Removes the volumes before `start`, and the volumes that another volume includes. While any
    /// [`Hold`] exists, they are left for the next call.
    pub(super) fn tidy(&self, start: u64) -> Result<()> {
        let mut reached = start;
        let mut spare = self.labels()?;
        spare.retain(|label| {
            let is_spare = label.records.end <= reached;
            reached = reached.max(label.records.end);
            is_spare
        });
        let lock = self.lock()?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => return Ok(()),
            locked => locked?,
        }
        if !spare.is_empty() {
            // A crash or a failure may have happened after a volume was renamed, but before the
            // fsync of its folder.
            for folder in [&self.segments, &self.archive] {
                let synced = File::open(folder).and_then(|folder| folder.sync_all());
                synced.with_context(|| format!("cannot fsync {}", folder.display()))?;
            }
        }
        spare.iter().try_for_each(|Label { path, .. }| {
            fs::remove_file(path).with_context(|| format!("cannot remove {}", path.display()))
        })
    }

    pub fn seal_path(&self, purpose: Purpose) -> PathBuf {
        self.segments.join(format!("{}.seal", purpose.as_str()))
    }

    /// The newest seal for `purpose`. The signature is not verified.
    pub fn seal(&self, purpose: Purpose) -> Result<Option<Seal>> {
        let path = self.seal_path(purpose);
        let read = || {
            let seal: Seal = files::read_text(&path)?.parse()?;
            ensure!(seal.purpose == purpose, "the seal has the wrong purpose (`start` or `end`)");
            Ok(seal)
        };
        path.try_exists()?.then(read).transpose().with_context(|| path.display().to_string())
    }

    pub fn put_seal(&self, seal: &Seal) -> Result<()> {
        let path = self.seal_path(seal.purpose);
        let put = || {
            let mut file = AtomicFile::create(path.with_extension("partial"))?;
            writeln!(file, "{seal}")?;
            file.publish(&path)
        };
        put().with_context(|| format!("cannot write {}", path.display()))
    }

    /// The first record that retention has not removed.
    pub fn start(&self) -> Result<u64> {
        Ok(self.seal(Purpose::Start)?.map_or(0, |seal| seal.chain.next_sequence))
    }

    /// All volumes, sorted by first record. If several start at the same record, the volume that
    /// includes the others comes first.
    fn labels(&self) -> Result<Vec<Label>> {
        let mut labels = Vec::new();
        for (folder, is_archived) in [(&self.segments, false), (&self.archive, true)] {
            let unreadable = || format!("cannot read {}", folder.display());
            for entry in folder.read_dir().with_context(unreadable)? {
                labels.extend(Label::parse(entry.with_context(unreadable)?.path(), is_archived));
            }
        }
        labels.sort_by_key(|it| (it.records.start, Reverse((it.records.end, it.is_archived))));
        Ok(labels)
    }

    fn lock(&self) -> Result<File> {
        File::open(&self.segments)
            .with_context(|| format!("cannot read {}", self.segments.display()))
    }
}

impl Label {
    /// The name consists of the day, the first record and the last record.
    pub(super) fn file_name(day: Date, records: &Range<u64>) -> String {
        let (day, last) = (korea::format_date(day), records.end - 1);
        format!("{day}-{:015}-{last:015}{EXTENSION}", records.start)
    }

    fn parse(path: PathBuf, is_archived: bool) -> Option<Self> {
        let (day, records) =
            path.file_name()?.to_str()?.strip_suffix(EXTENSION)?.split_once('-')?;
        let (first, last) = records.split_once('-')?;
        let records = first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?;
        let day = korea::parse_date(day.as_bytes())?;
        (!records.is_empty()).then_some(Self { path, day, records, is_archived })
    }
}

/// Describes a range of records in a message.
pub(super) fn span(records: &Range<u64>) -> String {
    match records.end.saturating_sub(1) {
        last if last <= records.start => format!("record {}", records.start),
        last => format!("records {} to {last}", records.start),
    }
}
