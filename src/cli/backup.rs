//! `backup` and `restore`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::progress::Progress;
use super::{ConfigFile, history, store_command};
use crate::admin::StoreCommand;
use crate::config::Config;
use crate::store::backup::{self, Manifest};
use crate::store::rocks::Reader;
use crate::time::korea;

#[derive(Args)]
pub struct Backup {
    #[command(flatten)]
    file: ConfigFile,
    /// A new or empty folder
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
}

#[derive(Args)]
pub struct Restore {
    #[command(flatten)]
    file: ConfigFile,
    /// A folder that `backup` created
    #[arg(long, value_name = "DIR")]
    from: PathBuf,
}

pub fn take(Backup { file, to }: &Backup) -> Result<()> {
    let config = file.load()?;
    expect_embedded(&config)?;
    Reader::expect_store(&config.data_dir)?;
    let mut progress = Progress::new("copying", "bytes");
    let snapshot = || store_command::run(&config, StoreCommand::Backup);
    let Manifest { records, files, .. } =
        backup::take(&config.data_dir, to, snapshot, &mut |done, total| {
            progress.show(done, total);
        })?;
    drop(progress);
    Ok(writeln!(
        io::stdout(),
        "backed up to {}: {} files, history to record {}\nthe keys are not in it: keep a copy of {} apart",
        to.display(),
        files.len(),
        records.saturating_sub(1),
        config.keys_dir.display(),
    )?)
}

pub fn restore(Restore { file, from }: &Restore) -> Result<()> {
    let config = file.load()?;
    expect_embedded(&config)?;
    let store_keys = store_command::store_keys(&config)?;
    store_command::expect_owner(&config.data_dir)?;
    let accept = || {
        Reader::open(from)?
            .check_keys(&store_keys)
            .context("`keys_dir` lacks the backup's keys")?;
        history::expect_intact(from, &store_keys.seal_keys().public(), Vec::new()).map(drop)
    };
    let mut progress = Progress::new("copying", "bytes");
    let Manifest { taken_at, .. } =
        backup::restore(from, &config.data_dir, accept, &mut |done, total| {
            progress.show(done, total);
        })?;
    drop(progress);
    store_command::run_here::<()>(&config, StoreCommand::Restored { taken_at })?;
    Ok(writeln!(
        io::stdout(),
        "restored {} as it was at {:.0}\na consent withdrawn since then is in force again: revoke it before you serve",
        config.data_dir.display(),
        taken_at.display_with_offset(korea::OFFSET),
    )?)
}

fn expect_embedded(config: &Config) -> Result<()> {
    ensure!(
        config.postgres.is_none(),
        "a cluster's consents and history are in PostgreSQL, so use PostgreSQL's own backup \
         tools"
    );
    Ok(())
}
