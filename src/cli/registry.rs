//! `registry`: who may call the relay. `show` and `export` also work while the relay is stopped.

use std::io::{self, Write};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand, ValueEnum};
use serde_json::{Value, json};

use super::ConfigFile;
use crate::admin::{Client, Request};
use crate::config::Config;
use crate::ids::{ClientId, OrgCode};
use crate::portal::sync::{Counts, Synced};
use crate::registry::{Institution, Local, Registry, Stored, Target, firewall};
use crate::store::View;
use crate::store::rocks::Reader;
use crate::time::korea;

#[derive(Subcommand)]
pub enum Command {
    /// Make the running relay fetch the portal's changes now (registry sync)
    Sync {
        #[command(flatten)]
        file: ConfigFile,
        /// Fetch the full lists, and delete every entry that the lists no longer contain
        #[arg(long)]
        full: bool,
    },
    /// Print the registry as JSON, including blocks and the entries that have no effect
    Show(ConfigFile),
    /// Print the addresses that may reach the partner listener, for a firewall
    Export {
        #[command(flatten)]
        file: ConfigFile,
        #[arg(long, value_enum, default_value = "plain")]
        format: Format,
    },
    /// Refuse an institution or a service with 40302 until you unblock it
    Block {
        #[command(flatten)]
        file: ConfigFile,
        #[command(flatten)]
        whom: Whom,
        /// The reason, for other operators to read
        #[arg(long, value_name = "TEXT")]
        reason: String,
    },
    /// Remove a block
    Unblock {
        #[command(flatten)]
        file: ConfigFile,
        #[command(flatten)]
        whom: Whom,
    },
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Whom {
    /// An institution's 기관코드
    #[arg(long, value_name = "ORG")]
    institution: Option<OrgCode>,
    /// A service's client id
    #[arg(long, value_name = "CLIENT_ID")]
    service: Option<ClientId>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    /// One address or network per line
    Plain,
    /// A script for `nft -f`
    Nftables,
}

pub fn run(command: &Command) -> Result<()> {
    let text = match command {
        Command::Sync { file, full } => return sync(file, *full),
        Command::Show(file) => show(&file.load()?)?,
        Command::Export { file, format } => export(&file.load()?, *format)?,
        Command::Block { file, whom, reason } => {
            let target = whom.target()?;
            let done = format!("{target} is blocked\n");
            relay(file)?.ask(&Request::Block { target, reason: reason.clone() }).map(|()| done)?
        }
        Command::Unblock { file, whom } => {
            let target = whom.target()?;
            let done = format!("{target} is no longer blocked\n");
            relay(file)?.ask(&Request::Unblock { target }).map(|()| done)?
        }
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

fn sync(file: &ConfigFile, is_full: bool) -> Result<()> {
    let synced: Synced = relay(file)?.ask(&Request::SyncRegistry { is_full })?;
    for (list, Counts { added, changed, deleted }) in
        [("institutions", synced.institutions), ("services", synced.services)]
    {
        writeln!(io::stdout(), "{list}: {added} added, {changed} changed, {deleted} deleted")?;
    }
    synced.rejected.iter().try_for_each(|line| Ok(writeln!(io::stdout(), "rejected {line}")?))
}

fn show(config: &Config) -> Result<String> {
    let (registry, stored) = read(config)?;
    let institutions = registry.institutions().into_iter().map(|it| institution(it, &registry));
    let blocks = stored.blocks.iter().map(|(target, block)| {
        json!({ "target": target.to_string(), "at": korea::rfc3339(block.at), "reason": block.reason })
    });
    let shown = json!({
        "synced_at": stored.synced_at.map(korea::rfc3339),
        "institutions": institutions.collect::<Value>(),
        "blocks": blocks.collect::<Value>(),
        "rejected": stored.rejections(),
        "unused": registry.unused,
    });
    Ok(format!("{shown:#}\n"))
}

/// Omits the hashes of the client secrets.
fn institution(institution: &Institution, registry: &Registry) -> Value {
    let ids = registry.services_of(institution.org_code).iter();
    let services = ids.filter_map(|id| registry.service(id)).map(|service| {
        json!({
            "client_id": service.client_id,
            "name": service.name,
            "redirect_uris": service.redirect_uris,
            "app_schemes": service.app_schemes,
        })
    });
    let mut shown = json!(institution);
    shown["ips"] = institution.ips.iter().map(firewall::shown).collect();
    shown["services"] = services.collect();
    shown
}

fn export(config: &Config, format: Format) -> Result<String> {
    let (registry, _) = read(config)?;
    ensure!(
        !registry.awaits_portal,
        "the list would block every recipient, because the registry has never been synced; \
         run `registry sync` first"
    );
    let allowed = firewall::allowed(&registry);
    Ok(match format {
        Format::Plain => firewall::plain(&allowed),
        Format::Nftables => firewall::nftables(&allowed, config.partner.listen.port()),
    })
}

/// Applies the current registry file over the stored registry. Before the relay's first start, only
/// the file exists.
fn read(config: &Config) -> Result<(Registry, Stored)> {
    let local = Local::load(&config.registry_file, config.portal.is_some())?;
    let stored = if config.postgres.is_some() || Reader::finds_store(&config.data_dir)? {
        View::open(config)?.registry()?
    } else {
        Stored::default()
    };
    Ok((Registry::compose(&local, &stored), stored))
}

fn relay(file: &ConfigFile) -> Result<Client> {
    Client::to_running_relay(&file.load()?.data_dir)
}

impl Whom {
    fn target(&self) -> Result<Target> {
        let service = || self.service.clone().map(Target::Service);
        self.institution
            .map(Target::Institution)
            .or_else(service)
            .context("give --institution or --service")
    }
}
