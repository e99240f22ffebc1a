//! The `mydata-relay` command. The exit status is 0 on success, 1 on failure, and 2 on bad usage.

mod backup;
pub(crate) mod check;
mod consent;
mod doctor;
mod history;
mod init;
mod keys;
mod live;
mod manual;
mod mapping;
mod normalise;
mod openapi;
mod outbox;
mod progress;
mod provider;
mod registry;
mod serve;
mod signature;
mod stats;
mod status;
mod store;
mod store_command;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser};

use crate::config::Config;

/// A gateway for a Korean MyData relay agency (중계전문기관).
#[derive(Parser)]
#[command(name = "mydata-relay", version)]
enum Command {
    /// Write a configuration and keys, and list the remaining setup steps
    Init(init::Arguments),
    /// Run the relay until SIGTERM or SIGINT; SIGHUP reloads
    Serve(ConfigFile),
    /// Check the configuration and every file that it names
    Check(ConfigFile),
    /// Show the state of the running relay; fail if the relay is not ready
    Status(status::Arguments),
    /// Check certificates, permissions, disk, clock, and each provider, CA and portal
    Doctor(ConfigFile),
    /// Make the running relay read its configuration and files again
    Reload(ConfigFile),
    /// Succeed only if the running relay is ready for calls
    Ready(ConfigFile),
    /// Look up, export and verify the history of calls and consents
    #[command(subcommand)]
    History(history::Command),
    /// Show, revoke, suspend or resume a consent
    #[command(subcommand)]
    Consent(consent::Command),
    /// Back up the store and the history, whether or not the relay is running
    Backup(backup::Backup),
    /// Restore a backup into an empty `data_dir`
    Restore(backup::Restore),
    /// Set up PostgreSQL for a cluster, migrate the store to PostgreSQL, and manage the nodes
    #[command(subcommand)]
    Store(store::Command),
    /// Rotate a key, or print the public seal keys
    #[command(subcommand)]
    Keys(keys::Command),
    /// Fetch, show or export the registry of callers, or block an institution or service
    #[command(subcommand)]
    Registry(registry::Command),
    /// Show or send the weekly statistics
    #[command(subcommand)]
    Stats(stats::Command),
    /// Show the messages that are waiting to be sent to the portal and to providers
    Outbox(ConfigFile),
    /// Convert a provider's saved reply to the standard format, or report why conversion fails
    Normalise(normalise::Arguments),
    /// Draft a mapping from a provider's layout sheet
    #[command(subcommand)]
    Mapping(mapping::Command),
    /// Test a configured provider before it goes live
    #[command(subcommand)]
    Provider(provider::Command),
    /// Inspect or export the signatures of signed consents
    #[command(subcommand)]
    Signature(signature::Command),
    /// Print the recipients' APIs as OpenAPI 3.1, in JSON
    Openapi(openapi::Arguments),
    /// Print the completion script for a shell
    Completions(manual::Completions),
    /// Write the man pages
    Manual(manual::Manual),
}

#[derive(Args)]
struct ConfigFile {
    /// The relay's configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Init(arguments) => init::run(&arguments),
        Command::Serve(file) => serve::run(&file),
        Command::Check(file) => check::run(&file),
        Command::Status(arguments) => status::run(&arguments),
        Command::Doctor(file) => doctor::run(&file),
        Command::Reload(file) => live::reload(&file),
        Command::Ready(file) => live::ready(&file),
        Command::Completions(arguments) => manual::completions(&arguments),
        Command::Manual(arguments) => manual::manual(&arguments),
        Command::History(command) => history::run(&command),
        Command::Consent(command) => consent::run(&command),
        Command::Backup(arguments) => backup::take(&arguments),
        Command::Restore(arguments) => backup::restore(&arguments),
        Command::Store(command) => store::run(&command),
        Command::Keys(command) => keys::run(&command),
        Command::Signature(command) => signature::run(&command),
        Command::Openapi(arguments) => openapi::run(&arguments),
        Command::Registry(command) => registry::run(&command),
        Command::Stats(command) => stats::run(&command),
        Command::Outbox(file) => outbox::run(&file),
        Command::Normalise(arguments) => normalise::run(&arguments),
        Command::Mapping(command) => mapping::run(&command),
        Command::Provider(command) => provider::run(&command),
    };
    match outcome {
        // A broken pipe is not a failure: a reader such as `head` has stopped reading.
        Err(error) if !is_broken_pipe(&error) => {
            writeln!(io::stderr(), "error: {error:#}").ok();
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

impl ConfigFile {
    fn load(&self) -> Result<Config> {
        Config::load(&self.config)
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
