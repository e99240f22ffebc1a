//! A reload loads the new configuration while the old configuration stays active. The new
//! configuration replaces the old only if everything loaded successfully.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;
use prometheus::{IntCounterVec, IntGauge};

use crate::admin::{Reload, Reloaded};
use crate::cli::check::{self, Loaded};
use crate::config::{Config, Settings, credentials_directory};
use crate::edge::Trust;
use crate::relay::Relay;
use crate::telemetry::{logging, metrics};

static RELOADS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    metrics::counters("reloads_total", "Reloads that were applied or refused.", &["outcome"])
});
static LAST_OK: LazyLock<IntGauge> =
    LazyLock::new(|| metrics::gauge("last_reload_ok", "0 if the last reload was refused."));

pub struct Reloader {
    config: PathBuf,
    relay: Arc<Relay>,
    partner: Arc<Trust>,
    pages: Arc<Trust>,
    console: Option<Arc<Trust>>,
    /// The leased-line listeners that were opened at startup. If all leased lines of a listener are
    /// removed, the listener refuses every caller.
    leased_listeners: BTreeSet<SocketAddr>,
    started: SystemTime,
}

impl Reloader {
    pub fn new(
        config: &Path,
        relay: &Arc<Relay>,
        partner: &Arc<Trust>,
        pages: &Arc<Trust>,
        console: Option<Arc<Trust>>,
    ) -> Result<Self> {
        LAST_OK.set(1);
        for outcome in ["applied", "refused"] {
            RELOADS.with_label_values(&[outcome]).reset();
        }
        Ok(Self {
            config: std::path::absolute(config)?,
            relay: Arc::clone(relay),
            partner: Arc::clone(partner),
            pages: Arc::clone(pages),
            console,
            leased_listeners: relay.dmz().leased_listeners(),
            started: SystemTime::now(),
        })
    }

    /// Returns the configuration keys that changed.
    async fn apply(&self) -> Result<Vec<String>> {
        let (path, old) = (self.config.clone(), self.relay.setup());
        let load = move || {
            // Check for restart-only keys first. A change to such a key can also make loading fail,
            // with a less clear error.
            live_changes(&old.config, &Config::load(&path)?)?;
            let loaded = check::load(&path)?;
            anyhow::Ok((live_changes(&old.config, &loaded.setup.config)?, loaded))
        };
        let (changed, Loaded { setup, partner, pages, console, .. }) =
            tokio::task::spawn_blocking(load).await??;
        let (level, dmz) = (setup.config.log.level, Arc::clone(&setup.config.dmz));
        if let Some(new) = dmz.leased_listeners().difference(&self.leased_listeners).next() {
            bail!("only a restart can open {new}, a new `listen` of `dmz.leased_lines`");
        }
        self.relay.replace_setup(setup).await.context("the stored registry cannot be read")?;
        self.partner.replace(&partner);
        self.pages.replace(&pages);
        if let (Some(old), Some(new)) = (&self.console, console) {
            old.replace(&new);
        }
        logging::set_level(level);
        dmz.log_exemptions();
        Ok(changed)
    }
}

#[async_trait]
impl Reload for Reloader {
    async fn reload(&self) -> Result<Reloaded> {
        let outcome = self.apply().await;
        RELOADS.with_label_values(&[if outcome.is_ok() { "applied" } else { "refused" }]).inc();
        LAST_OK.set(outcome.is_ok().into());
        let changed = outcome?;
        tracing::info!(changed = changed.join(","), "reloaded");
        let credentials_from = credentials_directory().map(|_| self.started);
        Ok(Reloaded { config: self.config.clone(), changed, credentials_from })
    }
}

fn live_changes(old: &Config, new: &Config) -> Result<Vec<String>> {
    let (live, mut fixed): (Vec<_>, Vec<_>) =
        old.settings.changes(&new.settings).into_iter().partition(|key| Settings::is_live(key));
    // Adding or removing the console turns TLS on or off for the admin listener.
    if old.admin.console.is_some() != new.admin.console.is_some() {
        fixed.push("admin.console");
    }
    ensure!(fixed.is_empty(), "only a restart can change `{}`", fixed.join("`, `"));
    Ok(live.into_iter().map(str::to_owned).collect())
}
