//! `keys`: adds a key, or prints the public seal keys. A running relay uses a new key immediately.

use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process;

use anyhow::{Context, Result, ensure};
use clap::{Subcommand, ValueEnum};
use zeroize::Zeroizing;

use super::{ConfigFile, store_command};
use crate::admin::{Client, Request, StoreCommand};
use crate::config::Config;
use crate::keys::seal::SealKeys;
use crate::store::postgres::Session;
use crate::store::rocks::Reader;
use crate::{keys, token};

#[derive(Subcommand)]
pub enum Command {
    /// Create a new key and start using it; the old keys still decrypt or verify existing data
    Rotate {
        #[command(flatten)]
        file: ConfigFile,
        #[arg(value_enum)]
        kind: Kind,
        /// Only record this key file, which root has already created
        #[arg(long, hide = true)]
        made: Option<String>,
    },
    /// Print the public keys that verify the history's seals
    Public(ConfigFile),
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Kind {
    /// Signs tokens
    Token,
    /// Encrypts stored data
    Storage,
    /// Signs the history
    Seal,
}

pub fn run(command: &Command) -> Result<()> {
    match command {
        Command::Rotate { file, made: Some(made), .. } => {
            let config = file.load()?;
            ensure!(config.keys_dir.join(made).is_file(), "there is no key {made} in `keys_dir`");
            store_command::run_here(&config, StoreCommand::KeyAdded { file: made.clone() })
        }
        Command::Rotate { file, kind, made: None } => rotate(&file.config, &file.load()?, *kind),
        Command::Public(file) => {
            let keys = SealKeys::load(&file.load()?.keys_dir)?.public();
            Ok(write!(io::stdout(), "{}", keys.to_pem()?)?)
        }
    }
}

fn rotate(config_file: &Path, config: &Config, kind: Kind) -> Result<()> {
    let (name, key): (_, Zeroizing<Vec<u8>>) = match kind {
        Kind::Token => ("token", token::new_key(config.tokens.algorithm)?),
        Kind::Storage => ("storage", keys::new_symmetric()),
        Kind::Seal => ("seal", keys::new_symmetric()),
    };
    if let Some(postgres) = &config.postgres {
        let is_idle = Session::visit(postgres)?.nodes()?.iter().all(|it| it["state"] != "running");
        ensure!(
            is_idle,
            "stop every node first: nodes without the new key cannot read data that uses the \
         key"
        );
    }
    // Check that the rotation can be recorded before creating the key.
    let has_store = Reader::finds_store(&config.data_dir)?;
    let is_running = Client::connect(&config.data_dir)?.is_some();
    let is_root = rustix::process::geteuid().is_root();
    if has_store && !is_running && !is_root {
        store_command::expect_owner(&config.data_dir)?;
    }
    let file = keys::add(&config.keys_dir, name, &key)?;
    let taken_up = if is_running {
        Client::to_running_relay(&config.data_dir)
            .and_then(|relay| relay.ask(&Request::UseKey { file: file.clone() }))
    } else if has_store && store_command::expect_owner(&config.data_dir).is_err() {
        record_as_owner(config_file, &config.data_dir, name, &file)
    } else if has_store {
        store_command::run_here(config, StoreCommand::KeyAdded { file: file.clone() })
    } else {
        Ok(())
    };
    let path = config.keys_dir.join(file);
    taken_up.with_context(|| {
        format!(
            "{} was created and must be kept, but the relay might not use the key until its \
             next start",
            path.display()
        )
    })?;
    let when = if is_running { "is in use" } else { "will be used from the relay's next start" };
    let nodes = if config.postgres.is_some() { "every node's `keys_dir`, and " } else { "" };
    Ok(writeln!(io::stdout(), "{} {when}; add it to {nodes}your copy of the keys", path.display())?)
}

/// Runs this command again as the owner of `data_dir`. The package lets only root write to
/// `keys_dir`, and only the relay's user may write to the store.
fn record_as_owner(config_file: &Path, data_dir: &Path, kind: &str, made: &str) -> Result<()> {
    let owner = data_dir.metadata()?;
    let status = process::Command::new("/proc/self/exe")
        .args(["keys", "rotate", kind, "--made", made, "--config"])
        .arg(std::path::absolute(config_file)?)
        .uid(owner.uid())
        .gid(owner.gid())
        .status()?;
    ensure!(status.success(), "the owner of {} could not record the rotation", data_dir.display());
    Ok(())
}
