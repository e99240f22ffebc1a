//! Sends a store command to the running relay. If the relay is stopped, runs the command directly
//! on the store.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;

use crate::admin::{Client, CommandRunner, Operator, Request, StoreCommand};
use crate::config::Config;
use crate::keys::store_keys::StoreKeys;
use crate::regime;
use crate::store::rocks::Reader;
use crate::store::{BrokenSeal, Storage};

pub fn run<T: DeserializeOwned>(config: &Config, command: StoreCommand) -> Result<T> {
    match Client::connect(&config.data_dir)? {
        Some(relay) => relay.ask(&Request::Records(command)),
        None => run_here(config, command),
    }
}

pub fn run_here<T: DeserializeOwned>(config: &Config, command: StoreCommand) -> Result<T> {
    Reader::expect_store(&config.data_dir)?;
    expect_owner(&config.data_dir)?;
    let is_reseal = matches!(command, StoreCommand::Reseal { .. });
    let broken_seal = if is_reseal { BrokenSeal::Reseal } else { BrokenSeal::Refuse };
    let dialect = regime::dialect(config.regime);
    let new_tran_id = || (dialect.new_tran_id)(config.org_code);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let store_keys = Arc::new(store_keys(config)?);
    let local =
        Storage::open_local(&config.data_dir, config.postgres.as_ref(), &store_keys, broken_seal)?;
    let store = runtime.block_on(Storage::open(local, config, &store_keys))?;
    let runner = CommandRunner {
        store: &store,
        operator: Operator::of_this_process(),
        new_tran_id: &new_tran_id,
    };
    let answer = runtime.block_on(runner.run(command));
    runtime.block_on(store.close());
    Ok(serde_json::from_value(answer?)?)
}

pub fn store_keys(config: &Config) -> Result<StoreKeys> {
    StoreKeys::load(&config.keys_dir).context("`keys_dir`")
}

/// If another user, even root, wrote files in `data_dir`, the relay could not start.
pub fn expect_owner(data_dir: &Path) -> Result<()> {
    let owner = match data_dir.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        metadata => metadata.with_context(|| format!("cannot read {}", data_dir.display()))?.uid(),
    };
    ensure!(
        owner == rustix::process::geteuid().as_raw(),
        "with the relay stopped, run this as the owner of {} (uid {owner})",
        data_dir.display()
    );
    Ok(())
}
