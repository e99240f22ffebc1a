//! Seals and packs the tail, one caller at a time. A record is sealed before it is packed.

use anyhow::Result;
use jiff::Timestamp;
use parking_lot::Mutex;

use super::database::Database;
use super::low_priority;
use crate::history::{SEGMENT_RECORDS, Seal};
use crate::keys::seal::SealKeys;
use crate::store::state::tables::FAMILIES;

/// The mutex contains the newest seal.
pub struct Sealer(Mutex<Seal>);

impl Sealer {
    pub fn new(newest: Seal) -> Self {
        Self(Mutex::new(newest))
    }

    /// Runs `then` with a seal that covers every fsynced record. No other caller can pack
    /// meanwhile.
    pub fn sealed<T>(
        &self,
        database: &Database,
        keys: &SealKeys,
        then: impl FnOnce(&Seal) -> Result<T>,
    ) -> Result<T> {
        let mut newest = self.0.lock();
        if newest.chain != database.chain()? {
            *newest = database.seal(keys)?;
        }
        then(&newest)
    }

    /// Packs one segment if a segment is due. Returns whether a segment was packed.
    pub fn pack_if_due(
        &self,
        database: &Database,
        keys: &SealKeys,
        now: Timestamp,
    ) -> Result<bool> {
        if !database.is_due_for_packing(now)? {
            return Ok(false);
        }
        let moved =
            self.sealed(database, keys, |seal| low_priority::run(|| database.pack(seal, keys)))?;
        // On a quiet day, nothing else would remove the packed blocks from the write-ahead log.
        if moved < SEGMENT_RECORDS {
            database.flush(FAMILIES)?;
        }
        Ok(moved > 0)
    }

    /// Seals every record, packs every record into a volume, and empties the write-ahead log.
    pub fn finish(&self, database: &Database, keys: &SealKeys) -> Result<()> {
        while self.sealed(database, keys, |seal| database.pack(seal, keys))? > 0 {}
        database.flush(FAMILIES)
    }
}
