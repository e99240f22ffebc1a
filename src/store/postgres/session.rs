//! One connection to PostgreSQL. Every wait on it has a deadline, and any failure ends its use.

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

/// Carries the sessions that are not a worker's own, and the cluster's background work.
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
    /// The longest wait for one answer.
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

    /// Runs one statement, which stays prepared.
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

/// For threads that may block.
impl Session {
    pub fn query(&self, sql: &str, parameters: Parameters) -> Result<Vec<Row>> {
        RUNTIME.block_on(self.ask(sql, parameters))
    }

    pub fn one(&self, sql: &str, parameters: Parameters) -> Result<Row> {
        self.query(sql, parameters)?.pop().context("PostgreSQL lacks a row that the relay wrote")
    }

    pub fn script(&self, sql: &str) -> Result<()> {
        RUNTIME.block_on(self.tell(sql))
    }

    /// Commits what `work` does if it succeeds.
    pub fn transaction<T, E: From<anyhow::Error>>(
        &self,
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        self.script("BEGIN")?;
        let outcome = work();
        if outcome.is_ok() {
            self.commit()?;
        } else if self.is_sound() {
            // A session that fails here is closed, which rolls back too.
            self.script("ROLLBACK").ok();
        }
        outcome
    }

    /// Until the transaction ends, whether or not there is such a row.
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
