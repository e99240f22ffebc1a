//! `check`: loads everything that `serve` loads, without opening the store or a socket.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::ConfigFile;
use crate::catalogue::policies::Policies;
use crate::config::Config;
use crate::edge::Trust;
use crate::keys::store_keys::StoreKeys;
use crate::regime;
use crate::registry::{Registry, Stored};
use crate::relay::Setup;
use crate::store::postgres::Cluster;

/// The harm of an address without TLS, and the advice for it.
pub(super) const IN_THE_CLEAR: [&str; 2] = [
    "personal data and credentials cross the network in the clear",
    "use https:// or tls://, unless a leased line or a VPN protects this link (guideline p. 92)",
];

/// The configuration, with every file that it names.
pub struct Loaded {
    pub setup: Setup,
    policies: Policies,
    /// Built from the registry file only.
    pub registry: Registry,
    pub store_keys: Arc<StoreKeys>,
    pub partner: Arc<Trust>,
    pub pages: Arc<Trust>,
    pub console: Option<Arc<Trust>>,
}

pub(super) fn run(file: &ConfigFile) -> Result<()> {
    let Loaded { setup, registry, policies, .. } = load(&file.config)?;
    let (providers, (institutions, services)) = (setup.providers.len(), registry.size());
    let path = file.config.display();
    let more = if setup.portal.is_some() { ", besides the portal's" } else { "" };
    let mut out = io::stdout();
    writeln!(
        out,
        "{path} is valid: {providers} providers, {institutions} institutions, {services} services{more}"
    )?;
    for (file, changes) in policies.overrides() {
        writeln!(out, "{file}")?;
        changes.iter().try_for_each(|change| writeln!(out, "  {change}"))?;
    }
    for (key, address) in setup.config.links_in_the_clear() {
        let [harm, advice] = IN_THE_CLEAR;
        writeln!(io::stderr(), "warning: {harm} to {address} (`{key}`): {advice}")?;
    }
    Ok(())
}

pub fn load(path: &Path) -> Result<Loaded> {
    let config = Config::load(path)?;
    let load = || {
        let policies = regime::policies(config.regime, config.policies_dir.as_deref())?;
        let dialect = regime::dialect(config.regime);
        let store_keys = Arc::new(StoreKeys::load(&config.keys_dir).context("`keys_dir`")?);
        let http2 = config.edge.http2;
        let partner = Trust::partner(&config.partner, http2).context("`partner`")?;
        let pages = Trust::pages(&config.pages, http2).context("`pages`")?;
        let console =
            config.admin.console.as_ref().map(|it| Trust::console(it, &config.partner, http2));
        let console = console.transpose().context("`admin.console`")?;
        config.postgres.as_ref().map(|it| Cluster::new(it, Arc::clone(&store_keys))).transpose()?;
        let setup = Setup::load(config, &policies, dialect)?;
        let registry = Registry::compose(&setup.local_registry, &Stored::default());
        if setup.portal.is_none() {
            setup.check_against(&registry)?;
        }
        anyhow::Ok(Loaded { setup, policies, registry, store_keys, partner, pages, console })
    };
    load().with_context(|| path.display().to_string())
}
