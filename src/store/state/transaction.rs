//! The changes of one batch. Each operation sees the changes of the earlier operations.

use foldhash::HashMap;

use super::Source;
use super::tables::{CONSENTS, Table, Value};
use crate::history::{Pending, Record};
use crate::ids::ConsentId;
use crate::keys::store_keys::StoreKeys;
use crate::refusal::Refusal;

/// By column family and key. `None` deletes the key.
pub type Changes = HashMap<(&'static str, Vec<u8>), Option<Vec<u8>>>;

pub struct Transaction<'a> {
    source: &'a dyn Source,
    store_keys: &'a StoreKeys,
    pub changes: Changes,
    pub records: Pending,
    /// The changes and records of the operation that is running.
    staged: (Changes, Pending),
}

/// Why an operation did not happen.
pub enum Failure {
    Refused(Refusal),
    Broken(anyhow::Error),
}

impl<'a> Transaction<'a> {
    pub fn new(source: &'a dyn Source, store_keys: &'a StoreKeys, records: Pending) -> Self {
        Self {
            source,
            store_keys,
            changes: Changes::default(),
            records,
            staged: Default::default(),
        }
    }

    /// Keeps the changes of `operation` only if `operation` succeeds.
    pub fn all_or_nothing<T>(
        &mut self,
        operation: impl FnOnce(&mut Self) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let outcome = operation(self);
        let (changes, records) = std::mem::take(&mut self.staged);
        if outcome.is_ok() {
            self.changes.extend(changes);
            self.records.append(&records);
        }
        outcome
    }

    pub fn get<V: Value>(&self, table: &Table<V>, key: &[u8]) -> Result<Option<V>, Failure> {
        let place = (table.name, key.to_vec());
        Ok(match self.staged.0.get(&place).or_else(|| self.changes.get(&place)) {
            Some(changed) => {
                changed.as_ref().map(|value| table.decode(key, value, self.store_keys)).transpose()
            }
            None => self.source.get(table, key, self.store_keys),
        }?)
    }

    pub fn put<V: Value>(
        &mut self,
        table: &Table<V>,
        key: &[u8],
        value: &V,
    ) -> Result<(), Failure> {
        self.staged
            .0
            .insert((table.name, key.to_vec()), Some(table.encode(key, value, self.store_keys)?));
        Ok(())
    }

    pub fn delete<V>(&mut self, table: &Table<V>, key: &[u8]) {
        self.staged.0.insert((table.name, key.to_vec()), None);
    }

    pub fn record(&mut self, record: &Record) {
        self.staged.1.push(record);
    }

    /// Adds a record that is encoded already, byte for byte.
    pub fn record_encoded(&mut self, encoded: &[u8]) {
        self.staged.1.push_encoded(encoded);
    }

    /// Locks `key`, as reading it would: other operations that lock or read `key` wait for this
    /// operation. If operations access a group of keys in no fixed order, they must first lock one
    /// common key, or they could deadlock.
    pub fn hold<V>(&self, table: &Table<V>, key: &[u8]) -> Result<(), Failure> {
        Ok(self.source.hold(table.name, key)?)
    }

    pub fn changed_consents(&self) -> impl Iterator<Item = ConsentId> {
        let keys = self.changes.keys().filter(|(family, _)| *family == CONSENTS.name);
        keys.filter_map(|(_, key)| key[..].try_into().ok().map(ConsentId))
    }
}

impl Failure {
    pub fn into_error(self) -> anyhow::Error {
        match self {
            Self::Refused(refusal) => refusal.into(),
            Self::Broken(error) => error,
        }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Broken(error)
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(refusal) => refusal,
            Failure::Broken(error) => {
                tracing::error!("the store has failed: {error:#}");
                Self::StoreUnavailable
            }
        }
    }
}
