//! The history's tail: the blocks that are still in RocksDB. A block's key is the sequence number
//! that follows the block.
//!
//! After packing, an empty block replaces the last packed block. The empty block stores the link at
//! which the volumes end, so the tail can be verified and continued without the volumes.

use std::ops::ControlFlow;

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use rocksdb::{Direction, IteratorMode, WriteBatch};

use super::database::Database;
use crate::history::{self, Block, Chain, Filter, Pending, Purpose, Record, SEGMENT_RECORDS, Seal};
use crate::keys::seal::SealKeys;
use crate::store::state::tables::HISTORY;
use crate::time::korea;

impl Database {
    /// A snapshot of the blocks that end at `sequence` or later.
    pub fn tail(&self, sequence: u64) -> impl Iterator<Item = Result<Block>> + use<'_> {
        self.blocks(IteratorMode::From(&sequence.to_be_bytes(), Direction::Forward))
    }

    /// Where the history ends.
    pub fn chain(&self) -> Result<Chain> {
        let last = self.blocks(IteratorMode::End).next().transpose()?;
        Ok(last.map(|block| block.end).unwrap_or_default())
    }

    /// Where the tail starts.
    pub fn packed(&self) -> Result<Chain> {
        let first = self.tail(0).next().transpose()?;
        Ok(first.filter(Block::is_empty).map(|block| block.end).unwrap_or_default())
    }

    /// Visits the records in order from the sequence number `first`, wherever they are kept.
    pub fn records_from(
        &self,
        first: u64,
        visit: impl FnMut(u64, Record, &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let faults = history::search_stored(
            &self.history_dir,
            self.tail(first),
            first,
            &Filter::default(),
            visit,
        )?;
        ensure!(faults.is_empty(), "the history cannot be read: {}", faults.join("; "));
        Ok(())
    }

    /// Verifies the tail against the newest seal, and returns that seal. Without this verification,
    /// the next seal would sign a change that was made while the relay was stopped.
    pub fn check_seal(&self, keys: &SealKeys) -> Result<Seal> {
        self.check_volumes()?;
        let seal = match self.history_dir.seal(Purpose::End)? {
            Some(seal) => seal,
            None if self.chain()?.next_sequence == 0 => self.seal(keys)?,
            None => bail!("{} is missing", self.history_dir.seal_path(Purpose::End).display()),
        };
        seal.check(&keys.public()).context("cannot verify the newest seal")?;
        history::verify_tail(self.packed()?, self.tail(0), seal).map(|()| seal)
    }

    /// Fails if the store is older than the volumes. Such a store would reuse their sequence
    /// numbers.
    pub fn check_volumes(&self) -> Result<()> {
        let end = self.chain()?.next_sequence;
        let start = self.history_dir.start()?;
        let packed =
            self.history_dir.volumes(start..u64::MAX)?.last().map_or(start, |it| it.records.end);
        ensure!(
            packed <= end,
            "the store is older than the volumes: it ends at record {end}, and they end at {packed}"
        );
        Ok(())
    }

    /// Signs every record that has been fsynced.
    pub fn seal(&self, keys: &SealKeys) -> Result<Seal> {
        let seal = Seal::sign(Purpose::End, self.chain()?, Timestamp::now(), keys);
        self.history_dir.put_seal(&seal).map(|()| seal)
    }

    /// Whether the tail contains a full segment, or records of a day that has ended.
    pub fn is_due_for_packing(&self, now: Timestamp) -> Result<bool> {
        let oldest = self.tail(0).find(|block| !block.as_ref().is_ok_and(Block::is_empty));
        let Some(oldest) = oldest.transpose()? else { return Ok(false) };
        Ok(self.chain()?.next_sequence.saturating_sub(oldest.first_sequence) >= SEGMENT_RECORDS
            || oldest.day() < Some(korea::date(now)))
    }

    /// Moves one segment of records that `seal` covers out of the tail. Returns the number moved.
    pub fn pack(&self, seal: &Seal, keys: &SealKeys) -> Result<u64> {
        let is_after = |block: &Block| block.end.next_sequence > seal.chain.next_sequence;
        let sealed = self.tail(0).take_while(|block| !block.as_ref().is_ok_and(is_after));
        let start = self.packed()?;
        let Some(end) = history::pack(&self.history_dir, start, sealed, keys)? else {
            return Ok(0);
        };
        let (family, key) = (self.family(HISTORY), end.next_sequence.to_be_bytes());
        let mut batch = WriteBatch::default();
        batch.delete_range_cf(family, [0; 8], key);
        batch.put_cf(family, key, end.append(&Pending::default()).0);
        self.write(batch)?;
        // The packed blocks are still in the memtable. The flush drops them without writing them
        // again.
        self.flush(&[HISTORY])?;
        Ok(end.next_sequence - start.next_sequence)
    }

    fn blocks(&self, mode: IteratorMode) -> impl Iterator<Item = Result<Block>> + use<'_> {
        self.entries(HISTORY, mode).map(|entry| {
            let (key, value) = entry?;
            let key = key[..].try_into().context("a key in the history is damaged")?;
            Block::read(u64::from_be_bytes(key), value)
        })
    }
}
