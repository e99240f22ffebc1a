//! Batches many calls into one statement. Calls that arrive while the statement runs share the next
//! execution.
//!
//! Every call gets its value from the database, through a statement that is sent after the call
//! asked. So the call sees every withdrawal that had been acknowledged by then.

use std::sync::Arc;

use anyhow::Result;
use quick_cache::unsync::Cache;
use tokio::sync::{mpsc, oneshot};

use super::Cluster;
use super::session::{Parameters, Session};
use crate::bounds;
use crate::keys::store_keys::StoreKeys;
use crate::refusal::Refusal;
use crate::store::state::tables::{Table, Value};

/// Plan only once, because planning would cost more than running the statement. Disable scans,
/// because a plan made while the table was empty would scan the whole table.
const PLAN_ONCE: &str =
    "SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET enable_nestloop = off";

/// A recipient makes several calls in a row under one consent. If the database returns the same
/// bytes again, the decrypted value comes from a cache. These are the cache's capacity and its
/// largest value.
const REMEMBERED: usize = 1024;
const REMEMBERED_BYTES: usize = 2048;

type Decoded<V> = Cache<[u8; 16], (Box<[u8]>, Arc<V>)>;

pub struct Batcher<V>(mpsc::Sender<Ask<V>>);

/// `sql` takes the keys as `$1` and, if `writes` is set, the values as `$2`. The statement returns
/// a key and a value for some of the keys.
pub struct Statement<V: 'static> {
    pub table: &'static Table<V>,
    pub sql: String,
    pub writes: bool,
}

/// What the statement returned for one key.
pub enum Found<V> {
    NoRow,
    NoValue,
    Value(Arc<V>),
}

struct Ask<V> {
    key: [u8; 16],
    value: Option<Vec<u8>>,
    reply: oneshot::Sender<Found<V>>,
}

impl<V: Value + Send + Sync + 'static> Batcher<V> {
    /// The batcher has its own session, and runs on the caller's runtime.
    pub fn start(cluster: Arc<Cluster>, statement: Statement<V>) -> Self {
        let (sender, mut waiting) = mpsc::channel(bounds::WRITE_QUEUE);
        tokio::spawn(async move {
            let (mut session, mut asks, mut decoded) = (None, Vec::new(), Cache::new(REMEMBERED));
            while waiting.recv_many(&mut asks, bounds::POSTGRES_KEYS_AT_ONCE).await > 0 {
                if let Err(error) =
                    statement.answer(&cluster, &mut session, &mut asks, &mut decoded).await
                {
                    tracing::error!("calls are refused: {error:#}");
                    // Fail the queued calls too. They have already waited, and would only wait for
                    // another failure.
                    while waiting.try_recv().is_ok() {}
                }
                asks.clear();
            }
        });
        Self(sender)
    }

    pub async fn ask(&self, key: [u8; 16], value: Option<Vec<u8>>) -> Result<Found<V>, Refusal> {
        let (reply, answer) = oneshot::channel();
        self.0.try_send(Ask { key, value, reply }).map_err(|_| Refusal::StoreUnavailable)?;
        answer.await.map_err(|_| Refusal::StoreUnavailable)
    }
}

impl<V: Value + Send + Sync> Statement<V> {
    async fn answer(
        &self,
        cluster: &Cluster,
        kept: &mut Option<Session>,
        asks: &mut Vec<Ask<V>>,
        decoded: &mut Decoded<V>,
    ) -> Result<()> {
        let is_new = !kept.as_ref().is_some_and(Session::is_sound);
        let session = cluster.servers.keep(kept).await?;
        if is_new {
            session.tell(PLAN_ONCE).await?;
        }
        // Every node locks rows in the same order, so nodes cannot deadlock.
        asks.sort_unstable_by_key(|ask| ask.key);
        let distinct = asks.chunk_by(|a, b| a.key == b.key).map(|same| &same[0]);
        let (keys, values): (Vec<_>, Vec<_>) =
            distinct.map(|ask| (&ask.key[..], ask.value.as_deref())).unzip();
        let parameters: Parameters = &[&keys, &values];
        let rows = session.ask(&self.sql, &parameters[..=usize::from(self.writes)]).await?;
        for row in rows {
            let (key, stored): (&[u8], Option<&[u8]>) = (row.try_get(0)?, row.try_get(1)?);
            let same = asks.partition_point(|ask| &ask.key[..] < key)
                ..asks.partition_point(|ask| &ask.key[..] <= key);
            let same = asks.drain(same);
            match stored
                .map(|it| self.decode(key.try_into()?, it, &cluster.store_keys, decoded))
                .transpose()
            {
                Ok(value) => {
                    for ask in same {
                        ask.reply.send(value.clone().map_or(Found::NoValue, Found::Value)).ok();
                    }
                }
                // A damaged value fails only the calls that asked for that value.
                Err(error) => tracing::error!(
                    "some calls are refused because the store cannot read: {error:#}"
                ),
            }
        }
        for ask in asks.drain(..) {
            ask.reply.send(Found::NoRow).ok();
        }
        Ok(())
    }

    fn decode(
        &self,
        key: [u8; 16],
        stored: &[u8],
        store_keys: &StoreKeys,
        decoded: &mut Decoded<V>,
    ) -> Result<Arc<V>> {
        if let Some((_, value)) = decoded.get(&key).filter(|(known, _)| **known == *stored) {
            return Ok(Arc::clone(value));
        }
        let value = Arc::new(self.table.decode(&key, stored, store_keys)?);
        if stored.len() <= REMEMBERED_BYTES {
            decoded.insert(key, (stored.into(), Arc::clone(&value)));
        }
        Ok(value)
    }
}
