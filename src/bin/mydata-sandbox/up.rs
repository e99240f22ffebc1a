//! The `up` command: starts and stops the simulated parties and the relay together.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use futures_util::future::{join_all, try_join_all};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use url::Url;

use crate::manifest::{self, Manifest, Regime};
use crate::stage::{Folder, PortTaken, Relay, Stage};
use crate::{all_sector, finance};

/// The maximum number of start attempts. A start is retried if another program takes one of the
/// relay's ports first.
const ATTEMPTS: usize = 5;

#[derive(clap::Args)]
pub struct Options {
    /// The folder for certificates, configuration, the relay's store and sandbox.json
    #[arg(long)]
    pub dir: PathBuf,
    /// The standard that the relay serves
    #[arg(long, value_enum, default_value_t)]
    pub regime: Regime,
    /// Your own server, which receives the data calls of all JSON providers
    #[arg(long, value_name = "URL", value_parser = backend)]
    pub backend: Option<Url>,
    /// An empty PostgreSQL database for the relay's store
    #[arg(long, value_name = "URL")]
    pub postgres: Option<String>,
    /// The number of relay nodes in the cluster [default: 1]
    #[arg(long, value_name = "N", requires = "postgres", value_parser = clap::value_parser!(u8).range(1..=16))]
    pub nodes: Option<u8>,
}

/// A running sandbox. Dropping it kills the relay; `stop` lets the relay drain.
pub struct Sandbox {
    pub manifest: Manifest,
    relays: Vec<Relay>,
    _servers: JoinSet<()>,
    folder: Folder,
}

pub async fn run(options: &Options) -> Result<()> {
    let mut stop = std::pin::pin!(stop_signal()?);
    let mut sandbox = tokio::select! {
        sandbox = Sandbox::start(options) => sandbox?,
        () = &mut stop => return Ok(()),
    };
    for node in &sandbox.manifest.nodes {
        println!("The relay is ready at {}. Ctrl-C stops the sandbox.", node.partner_url);
    }
    println!("See sandbox.json, env.sh and relay.log in {}", sandbox.folder.path("").display());
    let watch = async |(relay, node): (&mut Relay, &manifest::Node)| {
        let (status, config) = (relay.exit().await?, node.config.display());
        eprintln!(
            "The relay has stopped ({status}). To restart it, run: mydata-relay serve --config {config}"
        );
        anyhow::Ok(())
    };
    tokio::select! {
        () = &mut stop => {}
        ended = try_join_all(sandbox.relays.iter_mut().zip(&sandbox.manifest.nodes).map(watch)) => {
            ended?;
            stop.await;
        }
    }
    sandbox.stop().await
}

/// The future completes on SIGTERM or SIGINT. Both signals are caught as soon as this function
/// returns, even before the first poll.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

impl Sandbox {
    pub async fn start(options: &Options) -> Result<Self> {
        let folder = Folder::claim(&options.dir)?;
        folder.remove(manifest::FILE)?;
        let mut attempt = 1;
        let (manifest, relays, servers) = loop {
            let mut stage = Stage::new(&folder, options.regime, options.backend.clone())?;
            if let Some(url) = &options.postgres {
                stage.use_postgres(url, options.nodes.unwrap_or(1))?;
            }
            match options.regime {
                Regime::Finance => finance::join(&mut stage)?,
                Regime::AllSector => all_sector::join(&mut stage)?,
            }
            match stage.start_relay().await {
                Err(error) if error.is::<PortTaken>() && attempt < ATTEMPTS => attempt += 1,
                outcome => break outcome?,
            }
        };
        folder.write("env.sh", manifest.shell_variables()?)?;
        folder.write(manifest::FILE, serde_json::to_string_pretty(&manifest)? + "\n")?;
        Ok(Self { manifest, relays, _servers: servers, folder })
    }

    /// The providers keep serving until the relay has finished its calls.
    pub async fn stop(self) -> Result<()> {
        let removed = self.folder.remove(manifest::FILE);
        let stopped = join_all(self.relays.into_iter().map(Relay::stop)).await;
        stopped.into_iter().collect::<Result<()>>().and(removed)
    }
}

fn backend(text: &str) -> Result<Url> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let Some(url) = url else { anyhow::bail!("expected a URL such as http://127.0.0.1:8080") };
    ensure!(
        url.query().is_none() && url.fragment().is_none() && url.username().is_empty(),
        "expected a URL without a user, query or fragment"
    );
    Ok(url)
}
