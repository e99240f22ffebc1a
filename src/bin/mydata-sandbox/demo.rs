//! The `demo` command: runs each regime's demo in a separate sandbox.

use std::fs;

use anyhow::{Context, Result};

use crate::manifest::Regime;
use crate::up::{self, Sandbox};
use crate::{all_sector, finance, random};

pub async fn run() -> Result<()> {
    println!("== The finance regime ==\n");
    walk(Regime::Finance).await?;
    println!("\n== The all-sector regime ==\n");
    walk(Regime::AllSector).await
}

async fn walk(regime: Regime) -> Result<()> {
    let stop = up::stop_signal()?;
    let dir = std::env::temp_dir().join(format!("mydata-demo-{}", random::hex(6)?));
    let options =
        up::Options { dir: dir.clone(), regime, backend: None, postgres: None, nodes: None };
    let demo = async {
        let sandbox = Sandbox::start(&options).await?;
        let told = match regime {
            Regime::Finance => finance::demo::tell(&sandbox.manifest).await,
            Regime::AllSector => all_sector::demo::tell(&sandbox.manifest).await,
        };
        told.and(sandbox.stop().await)
    };
    let outcome = tokio::select! {
        outcome = demo => outcome,
        () = stop => Err(anyhow::anyhow!("interrupted")),
    };
    outcome
        .with_context(|| format!("the demo did not finish; its files are in {}", dir.display()))?;
    fs::remove_dir_all(&dir).with_context(|| format!("cannot remove {}", dir.display()))
}
