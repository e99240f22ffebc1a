//! `store`: sets up a cluster's database, migrates an embedded store to the database, and manages
//! the nodes.

use std::io::{self, Write};
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::Subcommand;
use serde_json::Value;

use super::{ConfigFile, store_command};
use crate::admin::StoreCommand;
use crate::config::{Config, PostgresConfig};
use crate::store::postgres::{self, Cluster, Joiner, Session};
use crate::store::rocks::Reader;
use crate::store::{Backend, BrokenSeal, Storage};

#[derive(Subcommand)]
pub enum Command {
    /// Create or upgrade the PostgreSQL schema; connect as the schema's owner
    Prepare {
        #[command(flatten)]
        file: ConfigFile,
        /// Grant this role only the privileges that a node needs
        #[arg(long, value_name = "ROLE")]
        grant: Option<String>,
    },
    /// Move a stopped relay's embedded store to an empty PostgreSQL database
    Migrate(ConfigFile),
    /// Print the cluster's nodes as JSON
    Status(ConfigFile),
    /// Stop waiting for the history of a node that is permanently lost
    Retire {
        #[command(flatten)]
        file: ConfigFile,
        /// The node's id, as `store status` prints it
        node: String,
    },
}

pub fn run(command: &Command) -> Result<()> {
    let text = match command {
        Command::Prepare { file, grant } => prepare(&file.load()?, grant.as_deref())?,
        Command::Migrate(file) => migrate(&file.load()?)?,
        Command::Status(file) => {
            format!("{:#}", Value::from(Session::visit(database(&file.load()?)?)?.nodes()?))
        }
        Command::Retire { file, node } => {
            store_command::run::<()>(&file.load()?, StoreCommand::Retire { node: node.clone() })?;
            format!("node {node} is retired; whatever it had not shipped is given up")
        }
    };
    Ok(writeln!(io::stdout(), "{text}")?)
}

fn prepare(config: &Config, role: Option<&str>) -> Result<String> {
    let session = Session::open(database(config)?)?;
    let version = session.upgrade()?;
    role.map(|role| session.grant(role)).transpose()?;
    let granted = role.map(|role| format!(", and {role} may run nodes")).unwrap_or_default();
    Ok(format!("the schema is at version {version}{granted}"))
}

fn migrate(config: &Config) -> Result<String> {
    let (database, store_keys) = (database(config)?, Arc::new(store_command::store_keys(config)?));
    Reader::expect_store(&config.data_dir)?;
    store_command::expect_owner(&config.data_dir)?;
    let joiner = Joiner::new(config, database, &store_keys)?;
    let cluster = Cluster::new(database, Arc::clone(&store_keys))?;
    let local =
        Storage::open_local(&config.data_dir, Some(database), &store_keys, BrokenSeal::Refuse)?;
    let (copied, end) = (postgres::migrate(&cluster, &local, &joiner), local.chain());
    tokio::runtime::Builder::new_current_thread().enable_time().build()?.block_on(local.close());
    let mut lines: Vec<_> =
        copied?.iter().map(|(table, rows)| format!("{table:<16} {rows} rows")).collect();
    store_command::run_here::<()>(config, StoreCommand::Migrated).context(
        "the tables were migrated, but part of the history was not; run `serve` to ship the \
         rest",
    )?;
    lines.push(format!("moved to PostgreSQL, with the history to record {}", end?.next_sequence));
    Ok(lines.join("\n"))
}

fn database(config: &Config) -> Result<&PostgresConfig> {
    config.postgres.as_ref().context("the configuration has no `[postgres]`")
}
