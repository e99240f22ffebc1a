//! `check`: reads all that `serve` would, without opening the store or a socket.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::ConfigFile;
use crate::config::{Config, RegimeName};
use crate::edge::Trust;
use crate::regime::finance;
use crate::registry::Registry;
use crate::relay::Setup;
use crate::vault::Vault;

/// The configuration, with every file that it names.
pub struct Loaded {
    pub setup: Setup,
    pub registry: Registry,
    pub vault: Arc<Vault>,
    pub partner: Arc<Trust>,
    pub pages: Arc<Trust>,
}

pub(super) fn run(file: &ConfigFile) -> Result<()> {
    let Loaded { setup, registry, .. } = load(&file.config)?;
    let (providers, (institutions, services)) = (setup.providers.len(), registry.size());
    let path = file.config.display();
    Ok(writeln!(
        io::stdout(),
        "{path} is valid: {providers} providers, {institutions} institutions, {services} services"
    )?)
}

pub fn load(path: &Path) -> Result<Loaded> {
    let config = Config::load(path)?;
    let load = || {
        let (policies, dialect) = match config.regime {
            RegimeName::Finance => {
                (finance::policies(config.policies_dir.as_deref())?, finance::DIALECT)
            }
        };
        let registry = Registry::load(&config.registry_file).context("`registry_file`")?;
        let vault = Arc::new(Vault::load(&config.keys_dir).context("`keys_dir`")?);
        let partner = Trust::partner(&config.partner).context("`partner`")?;
        let pages = Trust::pages(&config.pages).context("`pages`")?;
        let setup = Setup::load(config, &policies, dialect)?;
        setup.check_against(&registry)?;
        anyhow::Ok(Loaded { setup, registry, vault, partner, pages })
    };
    load().with_context(|| path.display().to_string())
}
