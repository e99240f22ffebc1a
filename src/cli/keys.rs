//! `keys`: adds a key, which a running relay takes up at once, and prints the public seal keys.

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
    /// Make a new key and use it from now on; the old ones still open what they made
    Rotate {
        #[command(flatten)]
        file: ConfigFile,
        #[arg(value_enum)]
        kind: Kind,
        /// Only record this key file, which root has made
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
    /// Encrypts what is stored
    Storage,
    /// Signs the history
    Seal,
}

pub fn run(command: &Command) -> Result<()> {
    match command {
        Command::Rotate { file, made: Some(made), .. } => {
            let config = file.load()?;
            ensure!(config.keys_dir.join(made).is_file(), "there is no key {made}");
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
        ensure!(is_idle, "stop every node first: the others could not read what a new key makes");
    }
    // What would keep the rotation from being recorded shows before a key is made.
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
            "{} was made and must be kept, but may not be in use before the relay's next start",
            path.display()
        )
    })?;
    let when = if is_running { "is in use" } else { "will be used from the relay's next start" };
    let nodes = if config.postgres.is_some() { "every node's `keys_dir`, and " } else { "" };
    Ok(writeln!(io::stdout(), "{} {when}; add it to {nodes}your copy of the keys", path.display())?)
}

/// The package lets only root write to `keys_dir`, and only the relay's user may write to the store.
fn record_as_owner(config_file: &Path, data_dir: &Path, kind: &str, made: &str) -> Result<()> {
    let owner = data_dir.metadata()?;
    let status = process::Command::new("/proc/self/exe")
        .args(["keys", "rotate", kind, "--made", made, "--config"])
        .arg(std::path::absolute(config_file)?)
        .uid(owner.uid())
        .gid(owner.gid())
        .status()?;
    ensure!(status.success(), "the owner of {} could not record it", data_dir.display());
    Ok(())
}
