//! `completions` and `manual`: generate shell completions and man pages from the command's help.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, CommandFactory};
use clap_complete::Shell;

use super::Command;

#[derive(Args)]
pub struct Completions {
    shell: Shell,
}

#[derive(Args)]
pub struct Manual {
    /// The folder for the man pages, such as /usr/local/share/man/man1
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
}

pub fn completions(&Completions { shell }: &Completions) -> Result<()> {
    // Generate into a buffer, because the generator panics if a write fails, as on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "mydata-relay", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub fn manual(Manual { to }: &Manual) -> Result<()> {
    fs::create_dir_all(to)
        .and_then(|()| clap_mangen::generate_to(Command::command(), to))
        .with_context(|| format!("cannot write to {}", to.display()))
}
