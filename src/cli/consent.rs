//! `consent`: shows, revokes, suspends and resumes consents, whether or not the relay is running.

use std::io::{self, Write};

use anyhow::{Context, Result};
use clap::{ArgGroup, Args, Subcommand};
use serde_json::Value;

use super::history::Subject;
use super::{ConfigFile, store_command};
use crate::admin::StoreCommand;
use crate::consent::Ground;
use crate::ids::ConsentId;

#[derive(Subcommand)]
pub enum Command {
    /// Print a consent, or all of a subject's, as a JSON array
    #[command(group(ArgGroup::new("which").required(true).args(["id", "subject", "ci_file"])))]
    Show {
        #[command(flatten)]
        file: ConfigFile,
        id: Option<ConsentId>,
        #[command(flatten)]
        subject: Subject,
    },
    /// Withdraw a consent permanently, and notify its provider
    Revoke {
        #[command(flatten)]
        which: Which,
        /// The reason; it is recorded in the history, so do not include personal data
        #[arg(long)]
        reason: String,
    },
    /// Stop the transfers under a consent until the consent is resumed
    Suspend {
        #[command(flatten)]
        which: Which,
        /// The legal ground in 개인정보 보호법 시행령 제42조의8 제1항, by name or number
        #[arg(long, value_enum)]
        ground: Ground,
    },
    /// Lift the operator's suspension of a consent; a provider's suspension stays
    Resume(Which),
}

#[derive(Args)]
pub struct Which {
    #[command(flatten)]
    file: ConfigFile,
    /// The consent's id, as shown in the history
    id: ConsentId,
}

pub fn run(command: &Command) -> Result<()> {
    let (config, store_command) = match command {
        Command::Show { file, id: Some(id), .. } => (file.load()?, StoreCommand::ShowConsent(*id)),
        Command::Show { file, subject, .. } => {
            let config = file.load()?;
            let subject = subject
                .fingerprint(&config)?
                .context("give a consent id, --subject or --ci-file")?;
            (config, StoreCommand::ShowConsentsOf(subject))
        }
        Command::Revoke { which: Which { file, id }, reason } => {
            (file.load()?, StoreCommand::Revoke { id: *id, reason: reason.clone() })
        }
        Command::Suspend { which: Which { file, id }, ground } => {
            (file.load()?, StoreCommand::Suspend { id: *id, ground: *ground })
        }
        Command::Resume(Which { file, id }) => (file.load()?, StoreCommand::Resume(*id)),
    };
    let shown: Value = store_command::run(&config, store_command)?;
    Ok(writeln!(io::stdout(), "{shown:#}")?)
}
