//! A volume: consecutive records in one signed file that never changes.
//!
//! A volume contains compressed pages of records, each record's check value, a page table, an index
//! from keys to pages, and the signed summary. A segment is a volume packed from the tail. An
//! archive is a volume merged from a closed day's segments.

#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod index;
mod merge;
mod pack;

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use jiff::civil::Date;
use openssl::sha::Sha256;
use serde::{Deserialize, Serialize};

pub use merge::merge;
pub use pack::{SEGMENT_RECORDS, pack};

use super::Chain;
use super::block::Check;
use super::directory::Label;
use crate::files::atomic::AtomicFile;
use crate::keys::seal::{PublicKeys, SealKeys, Signature};

/// The last bytes of the file, and the first bytes of the signed message. The digit is the format
/// version.
pub(super) const FORMAT: &[u8] = b"mydata-relay-volume/1";
/// The summary, padded with zeros.
const SUMMARY_BYTES: usize = 256;
const FOOTER_BYTES: usize = SUMMARY_BYTES + size_of::<Signature>() + FORMAT.len();
/// Far larger than any real page. Limits the memory that a damaged page table can request.
const LARGEST_PAGE: usize = 16 << 20;

pub struct Volume {
    pub summary: Summary,
    file: File,
    footer: Vec<u8>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Summary {
    pub start: Chain,
    pub end: Chain,
    /// The earliest and latest record times, in microseconds.
    pub earliest: i64,
    pub latest: i64,
    /// The end offsets of the pages, the check values, the page table and the index.
    ends: [u64; 4],
    checks_digest: [u8; 32],
    /// The SHA-256 of all four parts.
    digest: [u8; 32],
}

#[derive(Clone, Copy)]
enum Part {
    Pages,
    Checks,
    Table,
    Index,
}

/// A row of the page table.
#[derive(Clone)]
pub struct Page {
    pub records: Range<u64>,
    pub earliest: i64,
    pub latest: i64,
    bytes: Range<u64>,
    plain_bytes: u64,
}

/// Reads a range of a file without moving the file's own position.
struct Slice<'a>(&'a File, Range<u64>);

impl Volume {
    /// Checks the file's structure, but does not verify the signature.
    pub fn open(label: &Label) -> Result<Self> {
        let file = File::open(&label.path)?;
        let body = file.metadata()?.len().checked_sub(FOOTER_BYTES as u64);
        let body = body.context("the volume is truncated")?;
        let mut footer = vec![0; FOOTER_BYTES];
        file.read_exact_at(&mut footer, body)?;
        ensure!(footer.ends_with(FORMAT), "the volume is truncated, or is from a later release");
        let summary: Summary =
            postcard::from_bytes(&footer).context("the volume's summary is damaged")?;
        ensure!(
            summary.ends.is_sorted() && summary.ends[3] == body,
            "the volume's length has changed"
        );
        let records = summary.start.next_sequence..summary.end.next_sequence;
        ensure!(records == label.records, "the volume's records do not match its file name");
        Ok(Self { summary, file, footer })
    }

    pub fn check_signature(&self, keys: &PublicKeys) -> Result<()> {
        let (summary, rest) = self.footer.split_at(SUMMARY_BYTES);
        keys.verify(
            &[FORMAT, summary].concat(),
            rest.first_chunk().context("the volume is truncated")?,
        )
    }

    /// Verifies all four parts against the digest in the summary.
    pub fn check_digest(&self) -> Result<()> {
        let (mut body, mut hash) = (Slice(&self.file, 0..self.summary.ends[3]), Sha256::new());
        let mut buffer = vec![0; 256 << 10];
        while let read @ 1.. = body.read(&mut buffer)? {
            hash.update(&buffer[..read]);
        }
        ensure!(hash.finish() == self.summary.digest, "the volume was changed after it was sealed");
        Ok(())
    }

    pub fn checks(&self) -> Result<Vec<Check>> {
        let bytes = self.read(self.range(Part::Checks))?;
        let are_sealed = openssl::sha::sha256(&bytes) == self.summary.checks_digest;
        ensure!(are_sealed, "the volume's check values were changed after they were sealed");
        Ok(bytes.as_chunks().0.to_vec())
    }

    pub fn pages(&self) -> Result<Vec<Page>> {
        let table = self.read(self.range(Part::Table))?;
        Ok(table.as_chunks().0.iter().map(Page::from_row).collect())
    }

    /// The page's records, each prefixed with its length.
    pub fn unpack(&self, page: &Page) -> Result<Vec<u8>> {
        ensure!(page.bytes.end <= self.summary.ends[0], "the volume's page table is damaged");
        let length = usize::try_from(page.plain_bytes)?.min(LARGEST_PAGE);
        Ok(zstd::bulk::decompress(&self.read(page.bytes.clone())?, length)?)
    }

    fn range(&self, part: Part) -> Range<u64> {
        let (ends, part) = (self.summary.ends, part as usize);
        part.checked_sub(1).map_or(0, |before| ends[before])..ends[part]
    }

    fn slice(&self, part: Part) -> Slice<'_> {
        Slice(&self.file, self.range(part))
    }

    fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; usize::try_from(range.end.saturating_sub(range.start))?];
        self.file.read_exact_at(&mut bytes, range.start)?;
        Ok(bytes)
    }
}

impl Page {
    const ROW_BYTES: usize = 7 * 8;

    fn from_row(row: &[u8; Self::ROW_BYTES]) -> Self {
        let number = |at: usize| u64::from_be_bytes(row.as_chunks().0[at]);
        Self {
            records: number(0)..number(1),
            earliest: number(2).cast_signed(),
            latest: number(3).cast_signed(),
            bytes: number(4)..number(5),
            plain_bytes: number(6),
        }
    }

    fn to_row(&self) -> Vec<u8> {
        let Self { records, earliest, latest, bytes, plain_bytes } = self;
        let (earliest, latest) = (earliest.cast_unsigned(), latest.cast_unsigned());
        let row =
            [records.start, records.end, earliest, latest, bytes.start, bytes.end, *plain_bytes];
        row.map(u64::to_be_bytes).concat()
    }
}

impl Read for Slice<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = usize::try_from(self.1.end - self.1.start).unwrap_or(usize::MAX);
        let wanted = buffer.len().min(left);
        let read = self.0.read_at(&mut buffer[..wanted], self.1.start)?;
        self.1.start += read as u64;
        Ok(read)
    }
}

fn begin(folder: &Path) -> Result<AtomicFile> {
    let file = AtomicFile::create(folder.join("volume.partial"));
    file.with_context(|| format!("cannot write in {}", folder.display()))
}

/// Signs the four parts in `file`, and publishes the file under its final name.
fn finish(
    mut file: AtomicFile,
    summary: &Summary,
    keys: &SealKeys,
    folder: &Path,
    day: Date,
) -> Result<()> {
    let mut padded = [0; SUMMARY_BYTES];
    postcard::to_slice(summary, &mut padded)?;
    file.write_all(&[&padded[..], &keys.sign(&[FORMAT, &padded].concat()), FORMAT].concat())?;
    let records = summary.start.next_sequence..summary.end.next_sequence;
    Ok(file.publish(&folder.join(Label::file_name(day, &records)))?)
}
