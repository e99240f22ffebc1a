//! The `token` command: gets a token pair from a running sandbox.

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::finance::consent::Choices;
use crate::manifest::{Manifest, Regime};
use crate::{all_sector, finance};

#[derive(clap::Args)]
pub struct Options {
    /// The folder of a running sandbox
    #[arg(long)]
    dir: PathBuf,
    /// The provider's 기관코드
    #[arg(long, value_name = "ORG")]
    provider: String,
    /// Which recipient, counted from 0
    #[arg(long, value_name = "N", default_value_t = 0)]
    recipient: usize,
    /// Which subject, counted from 0
    #[arg(long, value_name = "N", default_value_t = 0)]
    subject: usize,
    /// Signs with a simple certificate in place of a joint certificate (all-sector regime only)
    #[arg(long)]
    simple: bool,
    #[command(flatten)]
    choices: Choices,
}

pub async fn run(options: &Options) -> Result<()> {
    let manifest = Manifest::read(&options.dir)?;
    let subject = manifest.subject(options.subject)?;
    let Options { recipient, ref provider, ref choices, simple, .. } = *options;
    let reply = match manifest.regime {
        Regime::Finance => {
            ensure!(!simple, "--simple is for the all-sector regime only");
            let mut recipient = finance::recipient::Recipient::new(&manifest, recipient, provider)?;
            let code = finance::consent::grant(&manifest, &mut recipient, subject, choices).await?;
            recipient.redeem(&code).await?
        }
        Regime::AllSector => {
            let recipient = all_sector::recipient::Recipient::new(&manifest, recipient, provider)?;
            all_sector::consent::grant(&recipient, subject, choices, simple).await?
        }
    };
    Ok(writeln!(stdout(), "{reply}")?)
}
