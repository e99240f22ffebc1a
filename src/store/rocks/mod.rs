//! The embedded store: RocksDB, with one writer thread that does one fsync for each batch.

mod cache;
mod database;
mod format_version;
mod low_priority;
mod member;
mod queue;
mod read_times;
mod reader;
mod sealer;
mod snapshot;
mod tail;
mod tally;
#[cfg(test)]
mod tests;
mod upkeep;
mod wal;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use async_trait::async_trait;
use foldhash::HashSet;
use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;

pub use database::{Reader, STORE_FOLDER};
pub use member::Membership;
pub use snapshot::Snapshot;
pub use upkeep::{FAILURES as UPKEEP_FAILURES, Upkeep};

use super::Backend;
use super::state::tables::{CONSENTS, SLOTS, TALLIED, Table, Value};
use super::state::{Engine, Failure, Operation, Source, Transaction};
use crate::bounds;
use crate::consent::Consent;
use crate::history::{self, Found, HistoryDir, Query, Record, Seal};
use crate::ids::ConsentId;
use crate::keys::store_keys::{Fingerprint, StoreKeys};
use crate::limits::{Claim, Settlement, Slot};
use crate::refusal::Refusal;
use cache::ConsentCache;
use database::Database;
use queue::Queue;
use read_times::ReadTimes;
use sealer::Sealer;

pub struct Rocks {
    shared: Arc<Shared>,
    data_dir: PathBuf,
    history_dir: HistoryDir,
    /// The slots reserved by calls in progress.
    leases: Mutex<HashSet<Fingerprint>>,
    writer_ended: Mutex<Option<oneshot::Receiver<()>>>,
}

/// What the workers share with the writer.
struct Shared {
    /// `None` while the database is being reopened after a failed write.
    database: RwLock<Option<Database>>,
    store_keys: Arc<StoreKeys>,
    queue: Arc<Queue>,
    consents: ConsentCache,
    read_times: ReadTimes,
    sealer: Sealer,
}

impl Rocks {
    pub fn open(data_dir: &Path, store_keys: Arc<StoreKeys>) -> Result<Self> {
        format_version::refuse(data_dir)?;
        let database = Database::open(data_dir, &store_keys)?;
        let seal = database.check_seal(&store_keys.seal_keys()).with_context(|| {
            format!(
                "the history in {} does not match its seal (restore a backup, or see `history reseal`)",
                data_dir.display()
            )
        })?;
        Self::start(data_dir, database, store_keys, seal)
    }

    /// Opens the store and signs the history in its current state, ignoring the last seal.
    pub fn open_and_reseal(data_dir: &Path, store_keys: Arc<StoreKeys>) -> Result<Self> {
        format_version::refuse(data_dir)?;
        wal::cut_damage(&data_dir.join(STORE_FOLDER))?;
        let database = Database::open(data_dir, &store_keys)?;
        database.check_volumes()?;
        let seal = database.seal(&store_keys.seal_keys())?;
        Self::start(data_dir, database, store_keys, seal)
    }

    fn start(
        data_dir: &Path,
        database: Database,
        store_keys: Arc<StoreKeys>,
        seal: Seal,
    ) -> Result<Self> {
        database.skip_first_sweep(&store_keys)?;
        let (chain, history_dir) = (database.chain()?, database.history_dir.clone());
        let shared = Arc::new(Shared {
            database: RwLock::new(Some(database)),
            store_keys,
            queue: Arc::new(Queue::new()),
            consents: ConsentCache::new(),
            read_times: ReadTimes::default(),
            sealer: Sealer::new(seal),
        });
        let writer =
            writer::Writer { shared: Arc::clone(&shared), data_dir: data_dir.to_owned(), chain };
        let (ended, writer_ended) = oneshot::channel();
        std::thread::Builder::new()
            .name("writer".into())
            .spawn(move || {
                writer.run();
                ended.send(()).ok();
            })
            .context("cannot start the store's writer")?;
        Ok(Self {
            shared,
            data_dir: data_dir.to_owned(),
            history_dir,
            leases: Mutex::default(),
            writer_ended: Mutex::new(Some(writer_ended)),
        })
    }

    /// Records which storage key is in use, so that the store will not open without that key.
    pub async fn note_keys(&self) -> Result<()> {
        self.with_database(|database, shared| database.note_keys(&shared.store_keys)).await
    }

    /// Runs `work` on a blocking thread, with no timeout.
    async fn with_database<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database, &Shared) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shared = Arc::clone(&self.shared);
        let run = move || {
            work(shared.database.read().as_ref().ok_or(Refusal::StoreUnavailable)?, &shared)
        };
        tokio::task::spawn_blocking(run).await?
    }

    /// Reads fsynced data, with no timeout.
    async fn inspect<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Database, &StoreKeys) -> Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let outcome =
            self.with_database(|database, shared| read(database, &shared.store_keys)).await;
        outcome
            .map_err(|error| error.downcast().unwrap_or_else(|error| Failure::Broken(error).into()))
    }
}

impl Shared {
    fn read<V: Value>(&self, table: &Table<V>, key: &[u8]) -> Result<Option<V>, Refusal> {
        let database = self.database.read();
        let database = database.as_ref().ok_or(Refusal::StoreUnavailable)?;
        let timed_fetch = |family: &str, key: &[u8]| {
            let started = Instant::now();
            let stored = database.fetch(family, key);
            self.read_times.note(started.elapsed());
            stored
        };
        Ok(table.read(key, &self.store_keys, timed_fetch).map_err(Failure::from)?)
    }
}

#[async_trait]
impl Engine for Rocks {
    async fn get<V: Value + Send + 'static>(
        &self,
        table: &'static Table<V>,
        key: &[u8],
    ) -> Result<Option<V>, Refusal> {
        if self.shared.read_times.are_short() {
            return self.shared.read(table, key);
        }
        let (shared, key) = (Arc::clone(&self.shared), key.to_vec());
        let reading = tokio::task::spawn_blocking(move || shared.read(table, &key));
        let read = tokio::time::timeout(bounds::STORE_TIMEOUT, reading).await;
        read.ok().and_then(Result::ok).ok_or(Refusal::StoreUnavailable)?
    }

    async fn read_blocking<T: Send + 'static>(
        &self,
        read: impl for<'a> FnOnce(&'a dyn Source, &'a StoreKeys) -> Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.inspect(|database, store_keys| read(database, store_keys)).await
    }

    /// Runs `operation` on the writer thread, and waits for the fsync of its batch.
    async fn transact<T: Send + 'static>(
        &self,
        operation: impl Operation<T>,
    ) -> Result<T, Refusal> {
        let (sender, mut outcome) = oneshot::channel();
        let job = Box::new(move |batch: &mut Transaction| {
            sender.send(batch.all_or_nothing(operation)).ok();
        });
        self.shared.queue.submit(|batch| batch.jobs.push(job))?.synced().await?;
        Ok(outcome.try_recv().map_err(|_| Refusal::StoreUnavailable)??)
    }
}

#[async_trait]
impl Backend for Rocks {
    fn write_error(&self) -> Option<String> {
        self.shared.queue.write_error()
    }

    fn leads(&self) -> bool {
        true
    }

    async fn consent(&self, id: ConsentId) -> Result<Option<Arc<Consent>>, Refusal> {
        let cache = &self.shared.consents;
        Ok(match cache.get(id) {
            Ok(consent) => Some(consent),
            Err(miss) => self.get(&CONSENTS, &id.0).await?.map(|read| cache.keep(read, &miss)),
        })
    }

    async fn claim_slot(&self, claim: Claim) -> Result<Slot, Refusal> {
        if !self.leases.lock().insert(claim.key) {
            return Err(Refusal::QuotaUsed { retry_after: std::time::Duration::ZERO });
        }
        let slot = self.get(&SLOTS, &claim.key.0).await.and_then(|stored| claim.against(stored));
        slot.inspect_err(|_| _ = self.leases.lock().remove(&claim.key))
    }

    async fn record(&self, record: &Record, slot: Option<Settlement>) -> Result<(), Refusal> {
        let written = if let Some(Settlement { key, used: Some(used) }) = slot {
            let record = record.clone();
            self.transact(move |batch| {
                batch.put(&SLOTS, &key.0, &used).map(|()| batch.record(&record))
            })
            .await
        } else {
            async { self.shared.queue.submit(|batch| batch.records.push(record))?.synced().await }
                .await
        };
        if let Some(slot) = slot {
            self.leases.lock().remove(&slot.key);
        }
        written
    }

    async fn find(&self, query: Query) -> Result<Found, Refusal> {
        self.inspect(move |it, _| history::find(&it.history_dir, it.tail(query.start), &query))
            .await
    }

    async fn lagging(&self, _: jiff::Timestamp) -> Result<Vec<String>, Refusal> {
        Ok(Vec::new())
    }

    async fn retention_floor(&self) -> Result<u64, Refusal> {
        self.tally().await?;
        self.inspect(Database::tallied).await
    }

    async fn tally(&self) -> Result<(), Refusal> {
        loop {
            let most = bounds::TALLY_RECORDS;
            let advance = self
                .inspect(move |it, store_keys| {
                    low_priority::run(|| it.advance_figures(store_keys, most))
                })
                .await?;
            let counted = advance.records.end - advance.records.start;
            let save = |batch: &mut Transaction| advance.save(batch, &TALLIED);
            if counted == 0 || (self.transact(save).await? && counted < most) {
                return Ok(());
            }
        }
    }

    async fn untallied(&self) -> Result<u64, Refusal> {
        self.inspect(|database, store_keys| {
            let tallied = database.tallied(store_keys)?;
            Ok(database.chain()?.next_sequence.saturating_sub(tallied))
        })
        .await
    }

    async fn close(&self) {
        self.shared.queue.close();
        let ended = self.writer_ended.lock().take();
        if let Some(ended) = ended
            && tokio::time::timeout(bounds::STORE_TIMEOUT, ended).await.is_err()
        {
            tracing::error!(
                "the store did not close in time; the next start will recover from the write-ahead log"
            );
        }
    }
}
