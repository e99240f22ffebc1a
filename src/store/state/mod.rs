//! The tables, and every operation on them. Each operation is implemented once, for any [`Engine`].

pub mod consents;
pub mod figures;
pub mod key_checks;
mod operations;
pub mod outbox;
mod portal_ops;
pub mod sweep;
pub mod tables;
mod transaction;

use std::ops::ControlFlow;

use anyhow::Result;
use async_trait::async_trait;

pub use transaction::{Changes, Failure, Transaction};

use super::Backend;
use crate::keys::store_keys::StoreKeys;
use crate::refusal::Refusal;
use tables::{Table, Value};

/// A database that stores the tables. Every `Engine` is also a [`super::Store`].
#[async_trait]
pub trait Engine: Backend {
    /// Reads one durable value.
    async fn get<V: Value + Send + 'static>(
        &self,
        table: &'static Table<V>,
        key: &[u8],
    ) -> Result<Option<V>, Refusal>;

    /// Reads durable data on a blocking thread. The read as a whole has no timeout.
    async fn read_blocking<T: Send + 'static>(
        &self,
        read: impl for<'a> FnOnce(&'a dyn Source, &'a StoreKeys) -> Result<T> + Send + 'static,
    ) -> Result<T, Refusal>;

    /// Runs `operation`, and waits until its changes and its records are durable. Meanwhile, no
    /// other operation can change a value that `operation` has read.
    async fn transact<T: Send + 'static>(&self, operation: impl Operation<T>)
    -> Result<T, Refusal>;
}

pub trait Operation<T>: FnOnce(&mut Transaction) -> Result<T, Failure> + Send + 'static {}

impl<T, F: FnOnce(&mut Transaction) -> Result<T, Failure> + Send + 'static> Operation<T> for F {}

/// A key and its value, as they are stored.
pub type Entry = (Box<[u8]>, Box<[u8]>);

/// Access to the tables' raw bytes. Every read blocks.
pub trait Source {
    fn fetch(&self, family: &str, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// The entries in key order, starting at the key `from`.
    fn entries_from(
        &self,
        family: &str,
        from: &[u8],
    ) -> Box<dyn Iterator<Item = Result<Entry>> + '_>;

    /// See [`Transaction::hold`].
    fn hold(&self, family: &str, key: &[u8]) -> Result<()>;
}

impl dyn Source + '_ {
    pub fn get<V: Value>(
        &self,
        table: &Table<V>,
        key: &[u8],
        store_keys: &StoreKeys,
    ) -> Result<Option<V>> {
        table.read(key, store_keys, |family, key| self.fetch(family, key))
    }

    /// Visits the values of `table` in order, from the key `from`.
    pub fn scan<V: Value>(
        &self,
        table: &Table<V>,
        from: &[u8],
        store_keys: &StoreKeys,
        mut visit: impl FnMut(V) -> ControlFlow<()>,
    ) -> Result<()> {
        for stored in self.entries_from(table.name, from) {
            let (key, value) = stored?;
            if visit(table.decode(&key, &value, store_keys)?).is_break() {
                break;
            }
        }
        Ok(())
    }
}
