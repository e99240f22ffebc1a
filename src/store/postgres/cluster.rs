//! The database as nodes and commands share it: a pool of sessions.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::servers::Servers;
use super::session::{RUNTIME, Session};
use crate::bounds;
use crate::config::PostgresConfig;
use crate::keys::store_keys::StoreKeys;

pub struct Cluster {
    pub(super) servers: Servers,
    pub(super) store_keys: Arc<StoreKeys>,
    idle: Mutex<Vec<Session>>,
    places: Arc<Semaphore>,
}

/// A session that goes back to the pool.
pub struct Borrowed {
    session: Option<Session>,
    cluster: Arc<Cluster>,
    _place: OwnedSemaphorePermit,
}

impl Cluster {
    /// Opens no socket yet.
    pub fn new(config: &PostgresConfig, store_keys: Arc<StoreKeys>) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            servers: Servers::new(config).context("`postgres`")?,
            store_keys,
            idle: Mutex::default(),
            places: Arc::new(Semaphore::new(config.connections.get().into())),
        }))
    }

    /// Blocks, for work that may take long.
    pub fn session(self: &Arc<Self>) -> Result<Borrowed> {
        RUNTIME.block_on(Arc::clone(self).borrow(bounds::POSTGRES_LONG_WAIT))
    }

    /// Runs `work`, which blocks, to its end even if the caller leaves. Each of its statements
    /// may take `patience`.
    pub(super) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        patience: Duration,
        work: impl FnOnce(&Session, &StoreKeys) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let session = RUNTIME.spawn(Arc::clone(self).borrow(patience)).await??;
        RUNTIME.spawn_blocking(move || work(&session, &session.cluster.store_keys)).await?
    }

    async fn borrow(self: Arc<Self>, patience: Duration) -> Result<Borrowed> {
        let place = timeout(bounds::STORE_TIMEOUT, Arc::clone(&self.places).acquire_owned()).await;
        let place = place.context("every one of `postgres.connections` is busy")??;
        let mut session = self.idle.lock().pop();
        self.servers.keep(&mut session).await?.patience = patience;
        Ok(Borrowed { session, cluster: self, _place: place })
    }
}

impl Session {
    /// One of a command's own, outside any pool. Blocks.
    pub fn open(config: &PostgresConfig) -> Result<Self> {
        let mut session =
            RUNTIME.block_on(Servers::new(config).context("`postgres`")?.connect())?;
        session.patience = bounds::POSTGRES_LONG_WAIT;
        Ok(session)
    }

    /// As [`Self::open`], with a database that a node or `store prepare` has set up.
    pub fn visit(config: &PostgresConfig) -> Result<Self> {
        Self::open(config).and_then(|session| session.expect_schema().map(|()| session))
    }
}

impl Deref for Borrowed {
    type Target = Session;

    fn deref(&self) -> &Session {
        self.session.as_ref().expect("it is there until the drop")
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        self.cluster.idle.lock().extend(self.session.take().filter(Session::is_sound));
    }
}
