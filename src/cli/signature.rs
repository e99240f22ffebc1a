//! `signature`: inspects a signature, or exports a consent's signatures from the store.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use der::asn1::ObjectIdentifier;
use jiff::Timestamp;
use serde_json::json;

use super::{ConfigFile, store_command};
use crate::admin::StoreCommand;
use crate::consent::Evidence;
use crate::identity::{Inspection, inspect};
use crate::ids::ConsentId;
use crate::store::View;

#[derive(Subcommand)]
pub enum Command {
    /// Print a CMS signature's signer, content and check results as JSON, without using the network
    Inspect {
        /// The signature, in DER, BER, PEM or either base64
        file: PathBuf,
        /// Root and issuing CAs for verifying the certificate path; may be repeated
        #[arg(long, value_name = "PEM")]
        trust: Vec<PathBuf>,
        /// An allowed certificate policy; may be repeated
        #[arg(long, value_name = "OID", requires = "trust")]
        policy: Vec<ObjectIdentifier>,
        /// The time at which the signature must be valid [default: now]
        #[arg(long, value_name = "RFC3339")]
        at: Option<Timestamp>,
    },
    /// Print a signed consent's signatures as they were received
    Export {
        #[command(flatten)]
        config: ConfigFile,
        /// The `consent_id` in the history
        consent: ConsentId,
    },
}

pub fn run(command: &Command) -> Result<()> {
    match command {
        Command::Inspect { file, trust, policy, at } => {
            let at = at.unwrap_or_else(Timestamp::now);
            let (report, passed) = inspect(&Inspection { file, trust, policies: policy, at })?;
            writeln!(io::stdout(), "{report:#}")?;
            ensure!(
                passed,
                "verification of {} failed; the printed report shows which check",
                file.display()
            );
        }
        Command::Export { config, consent } => {
            let config = config.load()?;
            store_command::run::<()>(&config, StoreCommand::ExportSignatures(*consent))?;
            let evidence = View::open(&config)?.evidence(*consent)?;
            let Evidence { ca, tx_id, signature, attachment, .. } = evidence
                .with_context(|| format!("{consent} is not a signed consent in this store"))?;
            let report =
                json!({ "ca": ca, "tx_id": tx_id, "signature": signature, "with": attachment });
            writeln!(io::stdout(), "{report:#}")?;
        }
    }
    Ok(())
}
