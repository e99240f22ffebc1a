//! `reload` and `ready`, which send a request to the running relay.

use std::io::{self, Write};
use std::time::SystemTime;

use anyhow::{Context, Result};

use super::ConfigFile;
use crate::admin::{Client, Reloaded, Request};
use crate::config::CREDENTIALS;

pub fn reload(file: &ConfigFile) -> Result<()> {
    let config = file.load().context("nothing was reloaded")?;
    let Reloaded { config, changed, credentials_from } =
        Client::to_running_relay(&config.data_dir)?.ask(&Request::Reload)?;
    let mut out = io::stdout();
    writeln!(out, "reloaded {} and the files that it names", config.display())?;
    for key in changed {
        writeln!(out, "changed: {key}")?;
    }
    let Some(copied) = credentials_from else { return Ok(()) };
    let is_newer = |written: SystemTime| written > copied;
    for entry in config.with_file_name(CREDENTIALS).read_dir().into_iter().flatten().flatten() {
        if entry.metadata().and_then(|file| file.modified()).is_ok_and(is_newer) {
            let path = entry.path();
            writeln!(out, "not in force: systemd copies {} only at a start", path.display())?;
        }
    }
    Ok(())
}

pub fn ready(file: &ConfigFile) -> Result<()> {
    Client::to_running_relay(&file.load()?.data_dir)?.ask::<()>(&Request::Ready)?;
    Ok(writeln!(io::stdout(), "ready")?)
}
