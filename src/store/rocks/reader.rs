//! Read-only access to the tables for a command, while a relay may be running.

use anyhow::Result;

use super::{Membership, Reader};
use crate::keys::store_keys::StoreKeys;
use crate::stats::Tally;
use crate::store::state::Source;

impl Reader {
    pub fn source(&self) -> &dyn Source {
        &self.database
    }

    pub fn membership(&self, store_keys: &StoreKeys) -> Result<Option<Membership>> {
        self.database.membership(store_keys)
    }

    /// The figures that uncounted records affect, with those records added. Nothing is saved.
    pub fn untallied(&self, store_keys: &StoreKeys) -> Result<Tally> {
        Ok(self.database.advance_figures(store_keys, u64::MAX)?.sums)
    }
}
