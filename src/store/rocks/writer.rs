//! The single thread that runs operations. They run one after another, which makes each atomic.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Shared;
use super::database::Database;
use super::queue::Job;
use crate::history::{Chain, Pending};
use crate::store::state::Transaction;
use crate::store::state::tables::HISTORY;
use crate::telemetry::metrics::METRICS;

const REOPEN_PAUSE: Duration = Duration::from_secs(1);

pub struct Writer {
    pub shared: Arc<Shared>,
    pub data_dir: PathBuf,
    pub chain: Chain,
}

impl Writer {
    pub fn run(mut self) {
        let shared = Arc::clone(&self.shared);
        while let Some((records, jobs, outcome)) = shared.queue.take() {
            match self.write(records, jobs) {
                Ok(()) => outcome.tell(true),
                Err(error) => {
                    tracing::error!("calls are refused because the store cannot write: {error:#}");
                    shared.queue.set_failure(Some(format!("the store cannot write: {error:#}")));
                    outcome.tell(false);
                    self.reopen();
                }
            }
        }
        if let Some(database) = shared.database.read().as_ref()
            && let Err(error) = shared.sealer.finish(database, &shared.store_keys.seal_keys())
        {
            tracing::error!("cannot seal and pack the history at shutdown: {error:#}");
        }
        shared.database.write().take();
    }

    fn write(&mut self, records: Pending, jobs: Vec<Job>) -> Result<()> {
        let started = Instant::now();
        let database = self.shared.database.read();
        let database = database.as_ref().context("the store is closed")?;
        let mut transaction = Transaction::new(database, &self.shared.store_keys, records);
        for job in jobs {
            job(&mut transaction);
        }
        let (mut batch, mut chain) = (database.batch_of(&transaction.changes), self.chain);
        if transaction.records.count() > 0 {
            let block;
            (block, chain) = self.chain.append(&transaction.records);
            batch.put_cf(database.family(HISTORY), chain.next_sequence.to_be_bytes(), block);
        }
        if !batch.is_empty() {
            database.write(batch)?;
            self.chain = chain;
            transaction.changed_consents().for_each(|id| self.shared.consents.evict(id));
            METRICS.sync_seconds.observe(started.elapsed().as_secs_f64());
            METRICS.records.inc_by(transaction.records.count().into());
        }
        Ok(())
    }

    /// After a failed write, for example on a full disk, RocksDB refuses all writes until reopened.
    fn reopen(&mut self) {
        let shared = &self.shared;
        let failed = shared.database.write().take();
        drop(failed);
        // The failed batch may have reached the write-ahead log, and may be replayed on reopening.
        shared.consents.clear();
        while !shared.queue.is_closing() {
            shared.queue.refuse_waiting();
            std::thread::sleep(REOPEN_PAUSE);
            match Database::open(&self.data_dir, &shared.store_keys)
                .and_then(|open| Ok((open.chain()?, open)))
            {
                Ok((chain, database)) => {
                    self.chain = chain;
                    *shared.database.write() = Some(database);
                    shared.queue.set_failure(None);
                    return tracing::info!("the store can write again");
                }
                Err(error) => {
                    tracing::warn!("{error:#}");
                    shared.queue.set_failure(Some(format!("{error:#}")));
                }
            }
        }
    }
}
