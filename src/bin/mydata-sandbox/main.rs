//! `mydata-sandbox`: every party around the relay, simulated on loopback sockets.
//!
//! The sandbox uses nothing from the relay's library or `policies/`. Shared code would put the same
//! mistake on both sides, and the tests would still pass.

mod all_sector;
mod asn1;
mod cast;
mod data;
mod demo;
mod finance;
mod joint_ca;
mod manifest;
mod portal;
mod provider;
mod random;
mod signing;
mod simple_ca;
mod stage;
mod token;
mod up;
mod web;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Runs a real relay with simulated providers, recipients and subjects.
#[derive(Parser)]
#[command(name = "mydata-sandbox", version)]
enum Command {
    /// Starts a sandbox on free loopback ports, and stays in the foreground
    Up(up::Options),
    /// Gets a consent through the real flow, and prints the token reply
    Token(token::Options),
    /// Calls the relay or a recipient as the portal, and prints the reply
    Portal(finance::support::ask::Options),
    /// Calls the relay as the all-sector platform, and prints the reply
    Platform(all_sector::platform::ask::Options),
    /// Demonstrates consents from grant to withdrawal in each regime, in temporary sandboxes
    Demo,
    /// Replaces this process with PROGRAM, which is killed when the sandbox exits
    #[command(hide = true)]
    Tether {
        sandbox: i32,
        program: PathBuf,
        #[arg(last = true)]
        arguments: Vec<OsString>,
    },
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Up(options) => block_on(up::run(&options)),
        Command::Token(options) => block_on(token::run(&options)),
        Command::Portal(options) => block_on(finance::support::ask::run(&options)),
        Command::Platform(options) => block_on(all_sector::platform::ask::run(&options)),
        Command::Demo => block_on(demo::run()),
        Command::Tether { sandbox, program, arguments } => {
            stage::tether(sandbox, &program, &arguments)
        }
    };
    if let Err(error) = outcome {
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Runtime::new()?.block_on(command)
}
