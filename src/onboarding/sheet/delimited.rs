//! Reads CSV whose delimiter is a comma, a tab, a semicolon or a bar.

use anyhow::{Result, ensure};

use super::{Row, Usage};

/// The delimiter is the first one that gives a row of headings. Counting delimiters would fail on
/// remarks, which are full of commas.
pub fn read(text: &str, is_heading: fn(&Row) -> bool) -> Result<Vec<Row>> {
    for delimiter in *b"\t,;|" {
        let mut rows = Vec::new();
        let outcome = split(text, delimiter, &mut rows);
        if rows.iter().any(is_heading) {
            return outcome.map(|()| rows);
        }
    }
    let mut rows = Vec::new();
    split(text, b',', &mut rows).map(|()| rows)
}

fn split(text: &str, delimiter: u8, rows: &mut Vec<Row>) -> Result<()> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true);
    let (mut reader, mut record) = (builder.from_reader(text.as_bytes()), csv::StringRecord::new());
    let (mut usage, mut number, mut start) = (Usage::default(), 0, 0);
    while reader.read_record(&mut record)? {
        let end = usize::try_from(reader.position().byte())?;
        let raw = text.get(start..end).unwrap_or_default();
        // The reader skips empty lines, but a spreadsheet program numbers them.
        number += 1 + raw.len() - raw.trim_start_matches('\n').len();
        start = end;
        ensure!(
            raw.matches('"').count().is_multiple_of(2) || !raw.trim_matches('\n').contains('\n'),
            "row {number} opens a quotation mark that is never closed"
        );
        for (column, cell) in record.iter().enumerate() {
            usage.put(rows, number, column, cell)?;
        }
    }
    Ok(())
}
