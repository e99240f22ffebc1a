//! Prints records as a table, as JSON Lines or as CSV.

use std::io::Write;

use anyhow::Result;
use clap::ValueEnum;
use serde_json::Value;

use crate::history::Record;
use crate::time::korea;

/// Without the mark, Korean Excel reads a file as CP949.
const BYTE_ORDER_MARK: &str = "\u{feff}";
const HEADINGS: [&str; 10] = [
    "SEQ",
    "TIME (KST)",
    "KIND",
    "TRAN ID",
    "CALLER",
    "PROVIDER",
    "API",
    "RESULT",
    "CONSENT",
    "REASON",
];
/// A table's column widths are computed for this many rows at a time.
const TABLE_ROWS: usize = 1000;

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    /// The main fields, for people
    Table,
    /// One JSON object per line
    Jsonl,
    /// For Excel: UTF-8 with a byte-order mark, and no cell that Excel would run as a formula
    Csv,
}

pub struct Printer<W: Write> {
    format: Format,
    out: W,
    rows: Vec<[String; HEADINGS.len()]>,
}

impl<W: Write> Printer<W> {
    pub fn new(format: Format, mut out: W) -> Result<Self> {
        if let Format::Csv = format {
            let keys = fields(0, &Record::default()).map(|(key, _)| key);
            write!(out, "{BYTE_ORDER_MARK}{}\r\n", keys.collect::<Vec<_>>().join(","))?;
        }
        Ok(Self { format, out, rows: Vec::new() })
    }

    pub fn print(&mut self, sequence: u64, record: &Record) -> Result<()> {
        match self.format {
            Format::Jsonl => writeln!(self.out, "{}", record.to_json(sequence))?,
            Format::Csv => {
                let mut line = csv::WriterBuilder::new()
                    .terminator(csv::Terminator::CRLF)
                    .buffer_capacity(512)
                    .from_writer(Vec::new());
                line.write_record(fields(sequence, record).map(|(_, value)| cell(&value)))?;
                self.out.write_all(&line.into_inner()?)?;
            }
            Format::Table => self.rows.push(row(sequence, record)),
        }
        if self.rows.len() == TABLE_ROWS { self.print_table() } else { Ok(()) }
    }

    pub fn finish(mut self) -> Result<()> {
        if !self.rows.is_empty() {
            self.print_table()?;
        }
        Ok(self.out.flush()?)
    }

    /// Only the last column can contain non-ASCII text, so byte length gives the other columns'
    /// widths.
    fn print_table(&mut self) -> Result<()> {
        self.rows.insert(0, HEADINGS.map(String::from));
        let width =
            |column: usize| self.rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
        let widths: [usize; HEADINGS.len()] = std::array::from_fn(width);
        for row in self.rows.drain(..) {
            let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
            writeln!(self.out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}

fn fields(sequence: u64, record: &Record) -> impl Iterator<Item = (String, Value)> + use<> {
    match record.to_json(sequence) {
        Value::Object(fields) => fields.into_iter(),
        _ => serde_json::Map::new().into_iter(),
    }
}

fn row(sequence: u64, record: &Record) -> [String; HEADINGS.len()] {
    let json = record.to_json(sequence);
    let text = |key: &str| json[key].as_str().unwrap_or("-").replace(char::is_control, " ");
    let reason = match &record.operator {
        Some(operator) => format!("{} ({operator})", text("reason")),
        None => text("reason"),
    };
    [
        sequence.to_string(),
        korea::time(record.time).strftime("%F %T%.3f").to_string(),
        text("kind"),
        text("tran_id"),
        text("caller"),
        text("provider"),
        text("api_code"),
        text("rsp_code"),
        text("consent_id"),
        reason,
    ]
}

/// A spreadsheet would compute `=1+1`, show the code `00000` as 0, and read an id such as `12e345`
/// as a number. A leading apostrophe makes the spreadsheet treat the cell as text.
fn cell(value: &Value) -> String {
    let text = match value {
        Value::Null => return String::new(),
        Value::String(text) => text,
        number => return number.to_string(),
    };
    let is_formula = text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    let is_number = text.starts_with(|first: char| first.is_ascii_digit())
        && text.bytes().all(|byte| byte.is_ascii_digit() || b"eE-".contains(&byte));
    if is_formula || is_number { format!("'{text}") } else { text.clone() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_reaches_a_spreadsheet_as_a_formula_or_a_number() {
        for text in
            ["=1+1", " =cmd|x", "+82", "-2-3", "@SUM(A1)", "\t1", "＝1", "00000", "12e345", "3-1"]
        {
            assert_eq!(cell(&text.into()), format!("'{text}"));
        }
        for text in ["BA04", "고객 요청", "2027-03-01T09:30:00.000000+09:00"] {
            assert_eq!(cell(&text.into()), text);
        }
        assert_eq!([cell(&200.into()), cell(&Value::Null)], ["200", ""]);
    }
}
