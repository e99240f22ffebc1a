//! The embedded store: RocksDB, with one writer thread that syncs whole batches.

mod cache;
mod consents;
mod database;
mod duties;
mod figures;
mod outbox;
mod queue;
mod sealer;
mod snapshot;
mod sweep;
mod tables;
mod tail;
#[cfg(test)]
mod tests;
mod transaction;
mod upkeep;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use async_trait::async_trait;
use foldhash::HashSet;
use jiff::civil::Date;
use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;

pub use database::{Reader, STORE_FOLDER};
pub use snapshot::Snapshot;
pub use upkeep::Upkeep;

use super::Store;
use crate::bounds;
use crate::consent::{Attempts, Change, Consent, Evidence, Login, LoginId, Parties, Step};
use crate::history::{self, Found, Origin, Query, Record, Seal, Shelf};
use crate::limits::{Claim, Settlement, Slot};
use crate::names::ConsentId;
use crate::refusal::Refusal;
use crate::vault::{Fingerprint, Vault};
use cache::ConsentCache;
use database::Database;
use queue::Queue;
use sealer::Sealer;
use tables::{ATTEMPTS, LATEST, LOGINS, SLOTS, Table};
use transaction::{Failure, Transaction};

pub struct Rocks {
    shared: Arc<Shared>,
    data_dir: PathBuf,
    shelf: Shelf,
    /// The slots whose calls are under way.
    leases: Mutex<HashSet<Fingerprint>>,
    writer_ended: Mutex<Option<oneshot::Receiver<()>>>,
}

/// What the workers share with the writer.
struct Shared {
    /// Absent while it is reopened after a failed write.
    database: RwLock<Option<Database>>,
    vault: Arc<Vault>,
    queue: Arc<Queue>,
    consents: ConsentCache,
    sealer: Sealer,
}

impl Rocks {
    pub fn open(data_dir: &Path, vault: Arc<Vault>) -> Result<Self> {
        let database = Database::open(data_dir, &vault)?;
        let seal = database.check_seal(&vault.seal_keys()).with_context(|| {
            format!(
                "the history in {} is not as it was sealed (restore a backup, or see `history reseal`)",
                data_dir.display()
            )
        })?;
        Self::start(data_dir, database, vault, seal)
    }

    /// Signs the history as it is now, whatever its last seal said.
    pub fn open_and_reseal(data_dir: &Path, vault: Arc<Vault>) -> Result<Self> {
        let database = Database::open(data_dir, &vault)?;
        database.check_volumes()?;
        let seal = database.seal(&vault.seal_keys())?;
        Self::start(data_dir, database, vault, seal)
    }

    fn start(data_dir: &Path, database: Database, vault: Arc<Vault>, seal: Seal) -> Result<Self> {
        sweep::skip_first_day(&database, &vault)?;
        let (chain, shelf) = (database.chain()?, database.shelf.clone());
        let shared = Arc::new(Shared {
            database: RwLock::new(Some(database)),
            vault,
            queue: Arc::new(Queue::new()),
            consents: ConsentCache::new(),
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
            shelf,
            leases: Mutex::default(),
            writer_ended: Mutex::new(Some(writer_ended)),
        })
    }

    /// Notes the storage key in use, so that the store will not open without it.
    pub async fn note_keys(&self) -> Result<()> {
        self.with_database(|database, shared| database.note_keys(&shared.vault)).await
    }

    /// Runs `work` on a thread of its own, however long it takes.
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

    /// Reads what has been synced, however long that takes.
    async fn survey<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Database, &Vault) -> Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let outcome = self.with_database(|database, shared| read(database, &shared.vault)).await;
        outcome
            .map_err(|error| error.downcast().unwrap_or_else(|error| Failure::Broken(error).into()))
    }

    /// Reads what has been synced.
    fn get<V: tables::Value>(&self, table: &Table<V>, key: &[u8]) -> Result<Option<V>, Refusal> {
        let database = self.shared.database.read();
        let database = database.as_ref().ok_or(Refusal::StoreUnavailable)?;
        database.get(table, key, &self.shared.vault).map_err(|error| Failure::from(error).into())
    }

    /// Runs `operation` on the writer's thread, and waits for the sync that covers it.
    async fn transact<T: Send + 'static>(
        &self,
        operation: impl FnOnce(&mut Transaction) -> Result<T, Failure> + Send + 'static,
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
impl Store for Rocks {
    fn trouble(&self) -> Option<String> {
        self.shared.queue.trouble()
    }

    async fn consent(&self, id: ConsentId) -> Result<Option<Arc<Consent>>, Refusal> {
        self.shared.consents.get(id, || self.get(&tables::CONSENTS, &id.0))
    }

    async fn latest_consent(&self, parties: &Parties) -> Result<Option<Arc<Consent>>, Refusal> {
        match self.get(&LATEST, &consents::parties_key(parties))? {
            Some(id) => self.consent(id).await,
            None => Ok(None),
        }
    }

    async fn consents_of(&self, subject: Fingerprint) -> Result<Vec<Consent>, Refusal> {
        self.survey(move |database, vault| consents::of_subject(database, vault, subject)).await
    }

    async fn replace_consent(
        &self,
        consent: Consent,
        from: Option<LoginId>,
        origin: Origin,
    ) -> Result<(), Refusal> {
        self.transact(move |batch| {
            from.map(|login| close(batch, login)).transpose()?;
            consents::replace(batch, &consent, origin)
        })
        .await
    }

    async fn replace_signed_consent(
        &self,
        consent: Consent,
        evidence: Evidence,
        origin: Origin,
    ) -> Result<(), Refusal> {
        self.transact(move |batch| consents::replace_signed(batch, &consent, &evidence, origin))
            .await
    }

    async fn is_spent(&self, nonce: Fingerprint) -> Result<bool, Refusal> {
        Ok(self.get(&tables::NONCES, &nonce.0)?.is_some())
    }

    async fn change_consent(
        &self,
        id: ConsentId,
        change: Change,
        origin: Origin,
    ) -> Result<Consent, Refusal> {
        self.transact(move |batch| consents::change(batch, id, &change, origin)).await
    }

    async fn open_login(&self, login: Login) -> Result<(), Refusal> {
        self.transact(move |batch| batch.put(&LOGINS, &login.id.0, &login)).await
    }

    async fn login(&self, id: LoginId) -> Result<Option<Login>, Refusal> {
        self.get(&LOGINS, &id.0)
    }

    async fn advance_login(&self, login: Login, step: Step) -> Result<(), Refusal> {
        self.transact(move |batch| {
            let key = login.id.0;
            batch
                .get(&LOGINS, &key)?
                .filter(|stored| stored.step == login.step)
                .ok_or(Refusal::NoSuchLogin)?;
            batch.put(&LOGINS, &key, &Login { step, ..login })
        })
        .await
    }

    async fn close_login(&self, id: LoginId, event: Record) -> Result<(), Refusal> {
        self.transact(move |batch| close(batch, id).map(|()| batch.record(event))).await
    }

    async fn spend_attempt(
        &self,
        key: Fingerprint,
        today: Date,
        most: u32,
    ) -> Result<bool, Refusal> {
        self.transact(move |batch| {
            let made = Attempts::and_one(batch.get(&ATTEMPTS, &key.0)?, today, most);
            made.map_or(Ok(false), |made| batch.put(&ATTEMPTS, &key.0, &made).map(|()| true))
        })
        .await
    }

    async fn claim_slot(&self, claim: Claim) -> Result<Slot, Refusal> {
        if !self.leases.lock().insert(claim.key) {
            return Err(Refusal::QuotaUsed { retry_after: std::time::Duration::ZERO });
        }
        let slot = self.get(&SLOTS, &claim.key.0).and_then(|stored| claim.against(stored));
        slot.inspect_err(|_| _ = self.leases.lock().remove(&claim.key))
    }

    async fn record(&self, record: &Record, slot: Option<Settlement>) -> Result<(), Refusal> {
        let written = if let Some(Settlement { key, used: Some(used) }) = slot {
            let record = record.clone();
            self.transact(move |batch| {
                batch.put(&SLOTS, &key.0, &used).map(|()| batch.record(record))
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
        self.survey(move |it, _| history::find(&it.shelf, it.tail(query.start), &query)).await
    }

    async fn close(&self) {
        self.shared.queue.close();
        let ended = self.writer_ended.lock().take();
        if let Some(ended) = ended
            && tokio::time::timeout(bounds::SYNC_TIMEOUT, ended).await.is_err()
        {
            tracing::error!("the store did not close in time; it will recover from its log");
        }
    }
}

fn close(batch: &mut Transaction, id: LoginId) -> Result<(), Failure> {
    batch.get(&LOGINS, &id.0)?.ok_or(Refusal::NoSuchLogin)?;
    batch.delete(&LOGINS, &id.0);
    Ok(())
}
