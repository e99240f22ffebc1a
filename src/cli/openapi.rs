//! `openapi`: prints the APIs that a recipient may call, from the catalogue.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use crate::catalogue::Catalogue;
use crate::regime::finance;

#[derive(Args)]
pub struct Arguments {
    /// Only this industry's APIs, such as bank [default: all]
    #[arg(long, value_name = "NAME")]
    industry: Option<String>,
    /// A folder of policy files, like `policies_dir`
    #[arg(long, value_name = "DIR")]
    policies: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let catalogue = Catalogue::load(&finance::policies(arguments.policies.as_deref())?)?;
    let industries = match &arguments.industry {
        Some(name) => std::slice::from_ref(catalogue.industry(name)?),
        None => &catalogue.industries,
    };
    Ok(writeln!(io::stdout(), "{:#}", finance::openapi::document(industries, &catalogue.codes))?)
}
