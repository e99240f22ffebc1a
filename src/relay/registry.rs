//! Keeps the in-memory registry consistent with the registry file and the store.

use std::sync::Arc;

use super::{Relay, Setup};
use crate::refusal::Refusal;
use crate::registry::{Change, Registry, Stored};

impl Relay {
    /// Rebuilds the registry from the loaded file and the store. Must be called at startup.
    pub async fn refresh_registry(&self) -> Result<(), Refusal> {
        let _turn = self.composing.lock().await;
        self.install(&self.store.registry().await?);
        Ok(())
    }

    /// Applies both `setup` and its registry file, or neither. Calls in progress keep the old
    /// setup.
    pub async fn replace_setup(&self, mut setup: Setup) -> Result<(), Refusal> {
        let _turn = self.composing.lock().await;
        let stored = self.store.registry().await?;
        setup.inherit(&self.setup());
        setup.take_numbers_from(&self.store);
        setup.watch_providers();
        self.setup.store(Arc::new(setup));
        self.install(&stored);
        Ok(())
    }

    /// When this returns, `change` is durable and applies to every new call. Returns `None` if the
    /// store did not apply `change`.
    pub async fn change_registry(&self, change: Change) -> Result<Option<Stored>, Refusal> {
        let _turn = self.composing.lock().await;
        match self.store.change_registry(change).await? {
            Some(stored) => {
                self.install(&stored);
                Ok(Some(stored))
            }
            // An earlier attempt may have reached the store although it was reported as failed.
            None => self.store.registry().await.map(|stored| self.install(&stored)).map(|()| None),
        }
    }

    fn install(&self, stored: &Stored) {
        let setup = self.setup();
        let registry = Registry::compose(&setup.local_registry, stored);
        if stored.synced_at.is_some() {
            let unlisted = setup.check_against(&registry).err().map(|error| error.to_string());
            for line in registry.unused.iter().chain(&unlisted) {
                tracing::warn!("registry: {line}");
            }
        }
        self.registry.store(Arc::new(registry));
    }
}
