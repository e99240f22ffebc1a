//! Everything that is built from the configuration and its files. A call uses the same setup from
//! start to end.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;

use super::Dialect;
use super::portal::client::Link;
use super::regime::RegimeWire;
use crate::catalogue::Catalogue;
use crate::catalogue::policies::Policies;
use crate::config::{Config, ProviderConfig};
use crate::identity::{Agency, Authorities};
use crate::ids::{OrgCode, TranId};
use crate::limits::Limits;
use crate::pki::expiry::{self, Expiry};
use crate::provider::Provider;
use crate::registry::{Local, Registry, Role};
use crate::token::Issuer;

pub struct Setup {
    pub config: Config,
    pub catalogue: Catalogue,
    pub providers: HashMap<OrgCode, Arc<Provider>>,
    pub limits: Limits,
    pub issuer: Arc<Issuer>,
    pub authorities: Authorities,
    pub local_registry: Local,
    pub portal: Option<Link>,
    pub agency: Option<Agency>,
    pub dialect: Dialect,
    pub expiries: Vec<Expiry>,
    pub wire: RegimeWire,
}

impl Setup {
    pub fn load(config: Config, policies: &Policies, dialect: Dialect) -> Result<Self> {
        let catalogue = Catalogue::load(policies)?;
        let mut providers = HashMap::default();
        for (&code, provider) in &config.providers {
            let timeout = provider.timeout.min(dialect.deadline.unwrap_or(provider.timeout));
            let provider = ProviderConfig { timeout, ..provider.clone() };
            let (header, bytes) = (dialect.trace_header.clone(), dialect.tran_id_bytes);
            let provider = Provider::new(code, &provider, &catalogue, header, bytes);
            providers
                .insert(code, Arc::new(provider.with_context(|| format!("`providers.{code}`"))?));
        }
        for (position, rate) in config.limits.rates.iter().enumerate() {
            let key = format!("limits.rates[{position}]");
            ensure!(
                rate.provider.is_none_or(|code| providers.contains_key(&code)),
                "`{key}.provider` is not in `providers`"
            );
            let exists =
                |code| catalogue.has_code(code) || dialect.own_apis.contains(&code.as_str());
            ensure!(rate.api.is_none_or(exists), "`{key}.api` is not a known API code");
        }
        let issuer = Issuer::load(config.org_code, &config.keys_dir, config.tokens.algorithm)?;
        let portal = config.portal.as_ref().map(Link::load).transpose().context("`portal`")?;
        let agency = config.identity_agency.as_ref().map(|it| Agency::load(it, policies));
        let local_registry = Local::load(&config.registry_file, portal.is_some());
        Ok(Self {
            wire: (dialect.read_wire)(policies, &config, &catalogue.codes)?,
            authorities: Authorities::load(&config.signatures, policies)?,
            local_registry: local_registry.context("`registry_file`")?,
            portal,
            agency: agency.transpose().context("`identity_agency`")?,
            expiries: expiry::of_certificates(&config),
            limits: Limits::new(&config.limits).shared(config.postgres.is_some()),
            config,
            catalogue,
            providers,
            issuer: issuer.into(),
            dialect,
        })
    }

    /// Takes over the counts, connection pools and circuit breakers of `old` on a reload.
    pub(super) fn inherit(&mut self, old: &Self) {
        // A reload keeps the token keys. Only `keys rotate` loads a new key, because that command
        // records the change and coordinates with the other nodes of a cluster.
        self.issuer = Arc::clone(&old.issuer);
        self.limits.inherit(&old.limits);
        for (code, provider) in &mut self.providers {
            // `get_mut` succeeds, because nothing else refers to the providers of a new setup.
            if let (Some(provider), Some(old)) = (Arc::get_mut(provider), old.providers.get(code)) {
                provider.inherit(old);
            }
        }
        if let (Some(portal), Some(old)) = (&mut self.portal, &old.portal) {
            portal.inherit(old);
        }
    }

    /// Starts the providers' health checks. The health checks stop when this setup is dropped.
    pub fn watch_providers(&self) {
        for provider in self.providers.values() {
            tokio::spawn(Provider::watch_health(Arc::downgrade(provider)));
        }
    }

    /// Fails if a configured provider is not in `registry`, because that provider could serve no
    /// call.
    pub fn check_against(&self, registry: &Registry) -> Result<()> {
        for code in self.config.providers.keys() {
            let is_listed =
                registry.institution(*code).is_some_and(|known| known.role == Role::Provider);
            ensure!(is_listed, "`providers.{code}` is not listed as a provider in the registry");
        }
        Ok(())
    }

    /// A transaction id for a call that the relay makes, or for an event that the relay records.
    pub fn new_tran_id(&self) -> TranId {
        (self.dialect.new_tran_id)(self.config.org_code)
    }
}
