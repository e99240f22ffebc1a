//! The connection pool for the PostgreSQL database that nodes and commands share.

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

/// A session that returns to the connection pool when dropped.
pub struct Borrowed {
    session: Option<Session>,
    cluster: Arc<Cluster>,
    _place: OwnedSemaphorePermit,
}

impl Cluster {
    /// Does not connect yet.
    pub fn new(config: &PostgresConfig, store_keys: Arc<StoreKeys>) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            servers: Servers::new(config).context("`postgres`")?,
            store_keys,
            idle: Mutex::default(),
            places: Arc::new(Semaphore::new(config.connections.get().into())),
        }))
    }

    /// Borrows a session with the long timeout, for slow work. Blocks.
    pub fn session(self: &Arc<Self>) -> Result<Borrowed> {
        RUNTIME.block_on(Arc::clone(self).borrow(bounds::POSTGRES_LONG_WAIT))
    }

    /// Runs the blocking `work` to completion, even if the caller is cancelled. `patience` is the
    /// timeout for each statement.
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
        let place = place.context(
            "timed out waiting for the connection pool: all `postgres.connections` are busy",
        )??;
        let mut session = self.idle.lock().pop();
        self.servers.keep(&mut session).await?.patience = patience;
        Ok(Borrowed { session, cluster: self, _place: place })
    }
}

impl Session {
    /// Opens a session for a command, outside any connection pool. Blocks.
    pub fn open(config: &PostgresConfig) -> Result<Self> {
        let mut session =
            RUNTIME.block_on(Servers::new(config).context("`postgres`")?.connect())?;
        session.patience = bounds::POSTGRES_LONG_WAIT;
        Ok(session)
    }

    /// Like [`Self::open`], but requires a schema that a node or `store prepare` has created.
    pub fn visit(config: &PostgresConfig) -> Result<Self> {
        Self::open(config).and_then(|session| session.expect_schema().map(|()| session))
    }
}

impl Deref for Borrowed {
    type Target = Session;

    fn deref(&self) -> &Session {
        self.session.as_ref().expect("the session is present until the drop")
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        self.cluster.idle.lock().extend(self.session.take().filter(Session::is_sound));
    }
}
