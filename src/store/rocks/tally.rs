//! Counts this store's own history into the figures.

use std::ops::ControlFlow::{Break, Continue};

use anyhow::Result;

use super::database::Database;
use crate::keys::store_keys::StoreKeys;
use crate::stats::Tally;
use crate::store::state::figures::{Advance, TALLIED_KEY};
use crate::store::state::tables::TALLIED;

impl Database {
    /// The first record that the stored figures do not include.
    pub fn tallied(&self, store_keys: &StoreKeys) -> Result<u64> {
        Ok(self.get(&TALLIED, TALLIED_KEY, store_keys)?.unwrap_or(0))
    }

    /// Counts the next `most` records, or fewer if the history ends first.
    pub fn advance_figures(&self, store_keys: &StoreKeys, most: u64) -> Result<Advance<u64>> {
        let first = self.tallied(store_keys)?;
        let (mut sums, mut next) = (Tally::default(), first);
        self.records_from(first, |sequence, record, _| {
            sums.count(record);
            next = sequence + 1;
            Ok(if next - first < most { Continue(()) } else { Break(()) })
        })?;
        Advance::new(self, store_keys, first..next, sums)
    }
}
