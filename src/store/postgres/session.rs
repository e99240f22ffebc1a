//! A session: one connection to PostgreSQL. Every statement has a timeout. After any failure, the
//! session is not reused.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row, Statement};
use tokio_util::task::AbortOnDropHandle;

use crate::bounds;

/// Runs the cluster's background work, and every session that does not belong to a worker.
pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).thread_name("postgres").enable_all();
    builder.build().expect("a thread can be started")
});

pub type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

pub struct Session {
    client: Client,
    _driver: AbortOnDropHandle<()>,
    statements: Mutex<HashMap<String, Statement>>,
    has_failed: AtomicBool,
    /// The timeout for one statement.
    pub patience: Duration,
}

impl Session {
    pub fn new(client: Client, driver: AbortOnDropHandle<()>) -> Self {
        Self {
            client,
            _driver: driver,
            statements: Mutex::default(),
            has_failed: AtomicBool::new(false),
            patience: bounds::STORE_TIMEOUT,
        }
    }

    pub fn is_sound(&self) -> bool {
        !self.has_failed.load(Ordering::Relaxed) && !self.client.is_closed()
    }

    /// Runs one statement, and caches the prepared statement.
    pub async fn ask(&self, sql: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        self.bounded(async {
            let prepared = self.statements.lock().get(sql).cloned();
            if let Some(statement) = prepared {
                return self.client.query(&statement, parameters).await;
            }
            let statement = self.client.prepare(sql).await?;
            self.statements.lock().insert(sql.to_owned(), statement.clone());
            self.client.query(&statement, parameters).await
        })
        .await
    }

    /// Runs statements that take no parameters.
    pub async fn tell(&self, sql: &str) -> Result<()> {
        self.bounded(self.client.batch_execute(sql)).await
    }

    async fn bounded<T>(
        &self,
        answer: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        let answer = match timeout(self.patience, answer).await {
            Ok(answer) => answer.context("PostgreSQL"),
            Err(_) => Err(anyhow!("PostgreSQL has not answered in {:?}", self.patience)),
        };
        answer.inspect_err(|_| self.has_failed.store(true, Ordering::Relaxed))
    }
}

/// Blocking methods, for threads that are allowed to block.
impl Session {
    pub fn query(&self, sql: &str, parameters: Parameters) -> Result<Vec<Row>> {
        RUNTIME.block_on(self.ask(sql, parameters))
    }

    pub fn one(&self, sql: &str, parameters: Parameters) -> Result<Row> {
        self.query(sql, parameters)?
            .pop()
            .context("a row that the relay wrote is missing from PostgreSQL")
    }

    pub fn script(&self, sql: &str) -> Result<()> {
        RUNTIME.block_on(self.tell(sql))
    }

    /// Runs `work` in a transaction, and commits if `work` succeeds.
    pub fn transaction<T, E: From<anyhow::Error>>(
        &self,
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        self.script("BEGIN")?;
        let outcome = work();
        if outcome.is_ok() {
            self.commit()?;
        } else if self.is_sound() {
            // If ROLLBACK fails, the session is closed, which also rolls back.
            self.script("ROLLBACK").ok();
        }
        outcome
    }

    /// Locks `key` until the transaction ends, whether or not a row with that key exists.
    pub fn lock(&self, family: &str, key: &[u8]) -> Result<()> {
        let digest = openssl::sha::sha256(&[family.as_bytes(), b"/", key].concat());
        let number = i64::from_be_bytes(digest.as_chunks().0[0]);
        self.query("SELECT FROM pg_advisory_xact_lock($1)", &[&number]).map(drop)
    }

    /// After a failed statement, PostgreSQL would answer COMMIT by rolling back without an error.
    fn commit(&self) -> Result<()> {
        ensure!(self.is_sound(), "the transaction has failed");
        self.script("COMMIT")
    }
}
