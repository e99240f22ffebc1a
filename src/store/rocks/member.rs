//! The operations that a cluster needs on a node's own store. Every function here blocks.

use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::Rocks;
use super::database::Database;
use crate::history::{Chain, HistoryDir, StoredRecord};
use crate::keys::store_keys::StoreKeys;
use crate::random;
use crate::refusal::Refusal;
use crate::store::state::Source;
use crate::store::state::tables::{SWEPT, Table};
use crate::versions::Versions;

const MEMBERSHIP: Table<Membership> = Table::plain(SWEPT.name, Versions::FIRST);
const MEMBERSHIP_KEY: &[u8] = b"node";

/// Marks a `data_dir` as belonging to a cluster node. The local tables are then stale, and must not
/// serve calls.
#[derive(Serialize, Deserialize)]
pub struct Membership {
    pub node: String,
    /// Whether `store migrate` has started but not finished.
    pub is_moving: bool,
}

impl Membership {
    pub fn new_id() -> String {
        hex::encode(random::bytes::<6>())
    }
}

impl Database {
    pub fn membership(&self, store_keys: &StoreKeys) -> Result<Option<Membership>> {
        self.get(&MEMBERSHIP, MEMBERSHIP_KEY, store_keys)
    }
}

impl Rocks {
    pub fn membership(&self) -> Result<Option<Membership>> {
        self.now(|database| database.membership(&self.shared.store_keys))
    }

    pub fn set_membership(&self, membership: &Membership) -> Result<()> {
        self.now(|database| {
            database.put(&MEMBERSHIP, MEMBERSHIP_KEY, membership, &self.shared.store_keys)
        })
    }

    /// Whether the store has never been used. Every consent and registry block leaves a record.
    pub fn is_blank(&self) -> Result<bool> {
        Ok(self.chain()?.next_sequence == 0)
    }

    pub fn history_dir(&self) -> &HistoryDir {
        &self.history_dir
    }

    /// The end of the fsynced history.
    pub fn chain(&self) -> Result<Chain> {
        self.now(Database::chain)
    }

    pub fn records(&self, wanted: Range<u64>) -> Result<Vec<StoredRecord>> {
        let mut records = Vec::new();
        self.now(|database| {
            database.records_from(wanted.start, |sequence, record, bytes| {
                let expected = wanted.start + records.len() as u64;
                ensure!(sequence == expected, "the node no longer has record {expected}");
                records.push(StoredRecord { record, bytes: bytes.into() });
                Ok(if sequence + 1 < wanted.end { Continue(()) } else { Break(()) })
            })
        })?;
        ensure!(!records.is_empty(), "the node does not have record {}", wanted.start);
        Ok(records)
    }

    pub fn with_tables<T>(&self, read: impl FnOnce(&dyn Source) -> Result<T>) -> Result<T> {
        self.now(|database| read(database))
    }

    fn now<T>(&self, work: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        work(self.shared.database.read().as_ref().ok_or(Refusal::StoreUnavailable)?)
    }
}
