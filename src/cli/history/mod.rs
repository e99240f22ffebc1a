//! `history`: looks up, exports, seals and verifies the history, whether or not the relay is running.

mod format;
mod selection;

use std::io::{self, BufWriter, IsTerminal, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Subcommand;
use clap::builder::RangedU64ValueParser;

pub use selection::Subject;

use super::progress::Progress;
use super::{ConfigFile, store_command};
use crate::admin::StoreCommand;
use crate::bounds;
use crate::config::Config;
use crate::history::{Filter, Found, Query, Report, Seal};
use crate::keys::seal::{PublicKeys, SealKeys};
use crate::store::postgres::Session;
use crate::store::rocks::Reader;
use format::{Format, Printer};
use selection::Selection;

#[derive(Subcommand)]
pub enum Command {
    /// Print all records, or all matching records, oldest first
    Export {
        #[command(flatten)]
        file: ConfigFile,
        #[command(flatten)]
        selection: Selection,
        #[arg(long, value_enum, default_value = "jsonl")]
        format: Format,
        /// In a cluster, read only this node's local copy of its records, without PostgreSQL
        #[arg(long)]
        this_node: bool,
    },
    /// Print one page of the records that match, oldest first
    Find {
        #[command(flatten)]
        file: ConfigFile,
        #[command(flatten)]
        selection: Selection,
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
        /// The maximum number of records on the page
        #[arg(long, default_value_t = 100)]
        #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=bounds::HISTORY_PAGE_RECORDS as u64))]
        limit: usize,
        /// The sequence number to start at, as printed after the previous page
        #[arg(long, value_name = "SEQ", default_value_t = 0)]
        start: u64,
    },
    /// Verify every record against the seals; exit with 0 only if verification succeeds
    Verify {
        #[command(flatten)]
        file: ConfigFile,
        /// A file of seals kept elsewhere, in place of `history.checkpoint_file`; may be repeated
        #[arg(long, value_name = "FILE")]
        checkpoints: Vec<PathBuf>,
        /// Trust only these public keys (from `keys public`), and read no secret key; may be
        /// repeated
        #[arg(long, value_name = "FILE")]
        public_keys: Vec<PathBuf>,
        /// In a cluster, read only this node's local copy of its records, without PostgreSQL
        #[arg(long)]
        this_node: bool,
    },
    /// Seal the history now, and print the seal so that you can keep it elsewhere
    Seal(ConfigFile),
    /// Accept a history that no longer matches its newest seal, so that the relay can start again
    Reseal {
        #[command(flatten)]
        file: ConfigFile,
        /// What happened; the reason is recorded in the history
        #[arg(long)]
        reason: String,
    },
}

pub fn run(command: &Command) -> Result<()> {
    match command {
        Command::Export { file, selection, format, this_node } => {
            let config = file.load()?;
            export(&config, &selection.filter(&config)?, *format, *this_node)
        }
        Command::Find { file, selection, format, limit, start } => {
            let config = file.load()?;
            find(
                &config,
                Query { filter: selection.filter(&config)?, start: *start, limit: *limit },
                *format,
            )
        }
        Command::Verify { file, checkpoints, public_keys, this_node } => {
            verify(&file.load()?, checkpoints, public_keys, *this_node)
        }
        Command::Seal(file) => {
            let seal: String = store_command::run(&file.load()?, StoreCommand::Seal)?;
            Ok(writeln!(io::stdout(), "{seal}")?)
        }
        Command::Reseal { file, reason } => {
            let store_command = StoreCommand::Reseal { reason: reason.clone() };
            let seal: String = store_command::run(&file.load()?, store_command)?;
            Ok(writeln!(io::stdout(), "{seal}")?)
        }
    }
}

/// Verifies the history in `data_dir`, and returns an error if verification finds a fault.
pub fn expect_intact(data_dir: &Path, keys: &PublicKeys, kept: Vec<Seal>) -> Result<Report> {
    let mut progress = Progress::new("verifying", "records");
    let report =
        Reader::verify(data_dir, keys, kept, &mut |done, total| progress.show(done, total))?;
    ensure!(report.faults.is_empty(), "history verification failed:{}", listed(&report.faults));
    Ok(report)
}

fn export(config: &Config, filter: &Filter, format: Format, this_node: bool) -> Result<()> {
    Reader::expect_store(&config.data_dir)?;
    // An export is the way to rescue records from a full disk or a damaged store. So the export
    // continues even if the command cannot be recorded.
    if let Err(error) = store_command::run::<()>(config, StoreCommand::Export(filter.clone())) {
        writeln!(io::stderr(), "warning: this export is not recorded in the history: {error:#}")?;
    }
    if let Some(postgres) = config.postgres.as_ref().filter(|_| !this_node) {
        let session = Session::visit(postgres)?;
        let mut printer = Printer::new(format, BufWriter::new(io::stdout().lock()))?;
        let print = |place, record| printer.print(place, &record).map(ControlFlow::Continue);
        let faults = session.search(0, filter, print)?;
        printer.finish()?;
        return expect_complete(&faults);
    }
    let reader = Reader::open(&config.data_dir)?;
    let end = reader.end().unwrap_or(u64::MAX);
    let mut progress = (!io::stdout().is_terminal()).then(|| Progress::new("exporting", "records"));
    let mut printer = Printer::new(format, BufWriter::new(io::stdout().lock()))?;
    let faults = reader.search(filter, |sequence, record| {
        if let Some(progress) = &mut progress {
            progress.show(sequence, end);
        }
        printer.print(sequence, &record).map(ControlFlow::Continue)
    })?;
    printer.finish()?;
    expect_complete(&faults)
}

fn find(config: &Config, query: Query, format: Format) -> Result<()> {
    let found: Found = store_command::run(config, StoreCommand::Find(query))?;
    let mut printer = Printer::new(format, BufWriter::new(io::stdout().lock()))?;
    found.records.iter().try_for_each(|(sequence, record)| printer.print(*sequence, record))?;
    printer.finish()?;
    match found.next {
        Some(next) => writeln!(io::stderr(), "more records match: repeat with --start {next}")?,
        None if found.records.is_empty() => writeln!(io::stderr(), "no record matches")?,
        None => {}
    }
    expect_complete(&found.faults)
}

fn verify(
    config: &Config,
    checkpoints: &[PathBuf],
    public_keys: &[PathBuf],
    this_node: bool,
) -> Result<()> {
    let keys = match public_keys {
        [] => SealKeys::load(&config.keys_dir)?.public(),
        paths => PublicKeys::read(paths)?,
    };
    let configured = config.history.checkpoint_file.as_deref().filter(|_| checkpoints.is_empty());
    let mut kept = Vec::new();
    for path in checkpoints.iter().map(PathBuf::as_path).chain(configured) {
        kept.extend(Seal::read_all(path, &keys)?);
    }
    let own = expect_intact(&config.data_dir, &keys, kept)?;
    let Some(postgres) = &config.postgres else { return show("the history", &own) };
    show("this node's own copy", &own)?;
    if this_node {
        return Ok(());
    }
    let (session, mut faults) = (Session::visit(postgres)?, Vec::new());
    for line in session.lagging(None)? {
        writeln!(io::stderr(), "warning: {line}")?;
    }
    for (node, report) in session.verify(&keys)? {
        if report.faults.is_empty() {
            show(&format!("in PostgreSQL, the history of node {node}"), &report)?;
        }
        faults.extend(report.faults.iter().map(|fault| format!("node {node}: {fault}")));
    }
    ensure!(faults.is_empty(), "history verification failed in PostgreSQL:{}", listed(&faults));
    Ok(())
}

fn show(what: &str, report: &Report) -> Result<()> {
    let Report { ref records, sealed, volumes, seals, .. } = *report;
    let (mut out, count) = (io::stdout().lock(), records.end - records.start);
    writeln!(out, "{what} holds: {count} records, {volumes} volumes, {seals} seals")?;
    if records.start > 0 {
        writeln!(
            out,
            "the {} oldest records were removed when their retention ended",
            records.start
        )?;
    }
    if sealed < records.end {
        writeln!(
            out,
            "the {} newest records are chained, but not sealed yet",
            records.end - sealed
        )?;
    }
    Ok(())
}

fn expect_complete(faults: &[String]) -> Result<()> {
    ensure!(faults.is_empty(), "part of the history cannot be read:{}", listed(faults));
    Ok(())
}

fn listed(faults: &[String]) -> String {
    faults.iter().flat_map(|fault| ["\n  ", fault]).collect()
}
