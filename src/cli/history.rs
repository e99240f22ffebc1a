//! `history`: reads the history, whether or not the relay is running.

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use clap::Subcommand;

use super::ConfigFile;
use crate::store::rocks::Reader;

#[derive(Subcommand)]
pub enum Command {
    /// Print every record as one JSON object a line, oldest first
    Export(ConfigFile),
}

pub fn run(Command::Export(file): &Command) -> Result<()> {
    let reader = Reader::open(&file.load()?.data_dir)?;
    let mut out = BufWriter::new(io::stdout().lock());
    reader.each_record(|sequence, record| Ok(writeln!(out, "{}", record.to_json(sequence))?))?;
    Ok(out.flush()?)
}
