//! Reads a CSV file or an xlsx workbook into rows of plain text.

mod delimited;
mod xlsx;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use icu_normalizer::ComposingNormalizerBorrowed;

use crate::files;

const SHEET_TEXT_BYTES: usize = 8 << 20;
const SHEET_CELL_BYTES: usize = 16 << 10;
const MOST_SHEET_ROWS: usize = 20_000;
const MOST_SHEET_COLUMNS: usize = 100;

/// A CSV file, or one tab of a workbook.
pub struct Sheet {
    /// The file and the tab, for messages.
    pub place: String,
    /// The tab's name, or the CSV file's name without its extension.
    pub title: String,
    /// Empty rows are omitted.
    pub rows: Vec<Row>,
}

pub struct Row {
    /// As a spreadsheet program shows it.
    pub number: usize,
    /// Each cell is one line without control characters. A merged cell's text is in its first cell.
    pub cells: Vec<String>,
}

/// What one file has used of its limits.
#[derive(Default)]
struct Usage {
    rows: usize,
    bytes: usize,
}

/// `is_heading` recognises a row of column headings, which shows a CSV file's delimiter.
pub fn read(path: &Path, is_heading: fn(&Row) -> bool) -> Result<Vec<Sheet>> {
    let name = |part: Option<&std::ffi::OsStr>| plain(&part.unwrap_or_default().to_string_lossy());
    let (bytes, file) = (files::read_bytes(path)?, name(path.file_name()));
    if bytes.starts_with(b"PK\x03\x04") {
        let tabs = xlsx::read(&bytes).with_context(|| file.clone())?;
        let sheet = |(title, rows)| Sheet { place: format!("{file}, tab {title}"), title, rows };
        return Ok(tabs.into_iter().map(sheet).collect());
    }
    if bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        bail!(
            "{file} is an xls, hwp or encrypted file; save it as xlsx or CSV, without a password"
        );
    }
    ensure!(bytes.len() <= SHEET_TEXT_BYTES, "{file} is larger than {SHEET_TEXT_BYTES} bytes");
    let rows =
        delimited::read(&files::read_text(path)?, is_heading).with_context(|| file.clone())?;
    Ok(vec![Sheet { place: file, title: name(path.file_stem()), rows }])
}

impl Usage {
    /// Puts `text` at `column` of the row `number`, which is the last of `rows` or a new row.
    fn put(&mut self, rows: &mut Vec<Row>, number: usize, column: usize, text: &str) -> Result<()> {
        ensure!(
            text.len() <= SHEET_CELL_BYTES,
            "row {number} has a cell of more than {SHEET_CELL_BYTES} bytes"
        );
        let plain = plain(text);
        self.bytes += plain.len().max(text.len());
        ensure!(
            self.bytes <= SHEET_TEXT_BYTES,
            "there are more than {SHEET_TEXT_BYTES} bytes of text"
        );
        if plain.is_empty() {
            return Ok(());
        }
        ensure!(
            column < MOST_SHEET_COLUMNS,
            "row {number} has more than {MOST_SHEET_COLUMNS} columns"
        );
        let mut row = rows.pop_if(|row| row.number == number).unwrap_or_else(|| {
            self.rows += 1;
            Row { number, cells: Vec::new() }
        });
        ensure!(self.rows <= MOST_SHEET_ROWS, "there are more than {MOST_SHEET_ROWS} rows");
        row.cells.resize(row.cells.len().max(column + 1), String::new());
        row.cells[column] = plain;
        rows.push(row);
        Ok(())
    }
}

/// One line of visible text. Full-width digits become ASCII, and decomposed Hangul is composed.
fn plain(text: &str) -> String {
    let is_invisible = |c: char| matches!(c, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}');
    let text = ComposingNormalizerBorrowed::new_nfkc().normalize(text).replace(is_invisible, "");
    let words = text.split(|c: char| c.is_whitespace() || c.is_control());
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
}
