//! Counts the history of all nodes into the figures. Any node or command may do so at any time.

use std::collections::BTreeMap;

use anyhow::{Result, bail};

use super::history::block;
use super::session::Session;
use crate::bounds;
use crate::keys::store_keys::StoreKeys;
use crate::stats::Tally;
use crate::store::state::figures::{Advance, TALLIED_KEY};
use crate::store::state::tables::{FIGURES, Table};
use crate::store::state::{Failure, Source};
use crate::versions::Versions;

/// For each node, the first record that the figures do not include.
pub type Counted = BTreeMap<String, u64>;

/// Stored in place of `TALLIED`, the embedded store's single position.
pub const COUNTED: Table<Counted> = Table::plain(FIGURES.name, Versions::FIRST);

impl Session {
    /// Counts every record that has been shipped.
    pub fn tally(&self, store_keys: &StoreKeys) -> Result<()> {
        let ends = self.ends()?;
        loop {
            let before = self.counted(store_keys)?;
            let (mut after, mut sums, mut room) =
                (before.clone(), Tally::default(), bounds::TALLY_RECORDS);
            for (node, end) in &ends {
                let next = after.entry(node.clone()).or_default();
                let mut parcels = self.parcels(node, *next);
                while *next < *end && room > 0 {
                    let block = parcels.next().map(|row| block(&row?)).transpose()?;
                    let Some(block) = block.filter(|block| block.first_sequence <= *next) else {
                        bail!("record {next} of node {node} is missing");
                    };
                    let skipped = usize::try_from(*next - block.first_sequence)?;
                    for record in block.decoded()?.into_iter().skip(skipped) {
                        sums.count(record);
                    }
                    room = room.saturating_sub(block.end.next_sequence - *next);
                    *next = block.end.next_sequence;
                }
            }
            if room == bounds::TALLY_RECORDS {
                return Ok(());
            }
            let advance = Advance::new(self, store_keys, before..after, sums)?;
            // This transaction records no event, so the node id can be empty.
            self.transact(store_keys, "", |batch| advance.save(batch, &COUNTED))
                .map_err(Failure::into_error)?;
        }
    }

    pub(super) fn untallied(&self, store_keys: &StoreKeys) -> Result<u64> {
        let (counted, ends) = (self.counted(store_keys)?, self.ends()?);
        Ok(ends.values().sum::<u64>().saturating_sub(counted.values().sum()))
    }

    pub(super) fn counted(&self, store_keys: &StoreKeys) -> Result<Counted> {
        Ok((self as &dyn Source).get(&COUNTED, TALLIED_KEY, store_keys)?.unwrap_or_default())
    }

    fn ends(&self) -> Result<Counted> {
        let rows = self.query("SELECT node, next FROM relay.chains", &[])?;
        rows.iter()
            .map(|row| Ok((row.try_get(0)?, row.try_get::<_, i64>(1)?.try_into()?)))
            .collect()
    }
}
