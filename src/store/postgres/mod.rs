//! The store of a node in a cluster. See docs/operate/cluster.md.
//!
//! The tables are in PostgreSQL. The node fsyncs its history to its own RocksDB, as it would
//! without a cluster, and ships the history from there to PostgreSQL.

mod batcher;
mod cluster;
mod events;
mod figures;
mod heartbeat;
mod history;
mod migrate;
mod nodes;
mod retention;
mod schema;
mod servers;
mod session;
mod shipper;
mod slots;
mod tables;
#[cfg(test)]
pub(super) mod tests;
mod tls;

use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;
use jiff::Timestamp;
use thread_local::ThreadLocal;
use tokio_util::sync::CancellationToken;

pub use cluster::Cluster;
pub use migrate::migrate;
pub use nodes::Joiner;
pub(super) use schema::settle_version;
pub use session::Session;

use super::Backend;
use super::rocks::Rocks;
use super::state::tables::{CONSENTS, Table, Value};
use super::state::{Engine, Failure, Operation, Source};
use crate::bounds::{POSTGRES_LONG_WAIT, STORE_TIMEOUT};
use crate::consent::Consent;
use crate::history::{Found, Query, Record};
use crate::ids::ConsentId;
use crate::keys::store_keys::StoreKeys;
use crate::limits::{Claim, Settlement, Slot};
use crate::refusal::Refusal;
use batcher::{Batcher, Statement};
use heartbeat::Pulse;
use session::RUNTIME;
use shipper::Shipper;
use slots::Slots;

pub struct Postgres {
    cluster: Arc<Cluster>,
    local: Arc<Rocks>,
    node: String,
    /// One batcher for each worker, so that a call's read wakes no other thread.
    consents: ThreadLocal<Batcher<Consent>>,
    slots: Slots,
    shipper: Arc<Shipper>,
    pulse: Pulse,
    waits_for_history: bool,
    closing: CancellationToken,
}

impl Postgres {
    /// Joins the cluster, and ships the records that the node's last run left unshipped.
    pub async fn open(cluster: Arc<Cluster>, local: Arc<Rocks>, joiner: Joiner) -> Result<Self> {
        let open = move || {
            let node = cluster.session()?.join(&local, &joiner, &cluster.store_keys)?;
            Ok(Self {
                shipper: Shipper::start(Arc::clone(&cluster), Arc::clone(&local), node.clone())?,
                slots: Slots::start(&cluster, &node),
                consents: ThreadLocal::new(),
                pulse: Pulse::default(),
                waits_for_history: joiner.waits_for_history,
                closing: CancellationToken::new(),
                cluster,
                local,
                node,
            })
        };
        RUNTIME.spawn_blocking(open).await?
    }

    /// Runs `read` with the long timeout.
    async fn inspect<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Session, &StoreKeys) -> Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        Ok(self.cluster.run(POSTGRES_LONG_WAIT, read).await.map_err(Failure::from)?)
    }
}

#[async_trait]
impl Engine for Postgres {
    async fn get<V: Value + Send + 'static>(
        &self,
        table: &'static Table<V>,
        key: &[u8],
    ) -> Result<Option<V>, Refusal> {
        let key = key.to_vec();
        self.read_blocking(move |source, store_keys| source.get(table, &key, store_keys)).await
    }

    async fn read_blocking<T: Send + 'static>(
        &self,
        read: impl for<'a> FnOnce(&'a dyn Source, &'a StoreKeys) -> Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let outcome =
            self.cluster.run(STORE_TIMEOUT, |session, store_keys| read(session, store_keys)).await;
        Ok(outcome.map_err(Failure::from)?)
    }

    async fn transact<T: Send + 'static>(
        &self,
        operation: impl Operation<T>,
    ) -> Result<T, Refusal> {
        let node = self.node.clone();
        let run = move |session: &Session, store_keys: &StoreKeys| {
            Ok(session.transact(store_keys, &node, operation))
        };
        Ok(self.cluster.run(STORE_TIMEOUT, run).await.map_err(Failure::from)??)
    }
}

#[async_trait]
impl Backend for Postgres {
    fn write_error(&self) -> Option<String> {
        self.local
            .write_error()
            .or_else(|| self.pulse.write_error())
            .or_else(|| self.shipper.write_error())
    }

    fn leads(&self) -> bool {
        self.pulse.leads()
    }

    async fn consent(&self, id: ConsentId) -> Result<Option<Arc<Consent>>, Refusal> {
        let batcher = self.consents.get_or(|| {
            let sql = "SELECT key, value FROM relay.consents WHERE key = ANY($1)".to_owned();
            Batcher::start(
                Arc::clone(&self.cluster),
                Statement { table: &CONSENTS, sql, writes: false },
            )
        });
        match batcher.ask(id.0, None).await? {
            batcher::Found::Value(consent) => Ok(Some(consent)),
            _ => Ok(None),
        }
    }

    async fn claim_slot(&self, claim: Claim) -> Result<Slot, Refusal> {
        self.slots.claim(claim).await
    }

    async fn record(&self, record: &Record, slot: Option<Settlement>) -> Result<(), Refusal> {
        let mut written = self.local.record(record, None).await;
        if self.waits_for_history && written.is_ok() {
            written = self.shipper.flush().await;
        }
        let Some(Settlement { key, used }) = slot else { return written };
        let used = used.filter(|_| written.is_ok());
        written.and(self.slots.settle(Settlement { key, used }).await)
    }

    async fn find(&self, query: Query) -> Result<Found, Refusal> {
        self.inspect(move |session, _| session.find(&query)).await
    }

    async fn tally(&self) -> Result<(), Refusal> {
        self.inspect(Session::tally).await
    }

    async fn untallied(&self) -> Result<u64, Refusal> {
        let outcome = self.cluster.run(STORE_TIMEOUT, Session::untallied).await;
        Ok(outcome.map_err(Failure::from)?)
    }

    async fn lagging(&self, until: Timestamp) -> Result<Vec<String>, Refusal> {
        self.inspect(move |session, _| session.lagging(Some(until))).await
    }

    async fn retention_floor(&self) -> Result<u64, Refusal> {
        Ok(self.shipper.shipped())
    }

    async fn close(&self) {
        self.closing.cancel();
        self.shipper.finish().await;
        self.local.close().await;
        let (node, local) = (self.node.clone(), Arc::clone(&self.local));
        let left = self.cluster.run(STORE_TIMEOUT, move |session, _| session.leave(&node, &local));
        if let Err(error) = left.await {
            tracing::error!(
                "history look-ups may be incomplete until this node restarts, \
                 because it did not leave the cluster cleanly: {error:#}"
            );
        }
    }
}
