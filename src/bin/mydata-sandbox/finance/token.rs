//! `token`: a token pair from a running sandbox.

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::Result;

use super::consent::{self, Choices};
use super::recipient::Recipient;
use crate::manifest::Manifest;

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
    #[command(flatten)]
    choices: Choices,
}

pub async fn run(options: &Options) -> Result<()> {
    let manifest = Manifest::read(&options.dir)?;
    let subject = manifest.subject(options.subject)?;
    let mut recipient = Recipient::new(&manifest, options.recipient, &options.provider)?;
    let code = consent::grant(&manifest, &mut recipient, subject, &options.choices).await?;
    let reply = recipient.redeem(&code).await?;
    Ok(writeln!(stdout(), "{reply}")?)
}
