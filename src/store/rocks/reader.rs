//! The tables, as a command reads them beside a relay that may be running.

use anyhow::Result;

use super::{Membership, Reader};
use crate::keys::store_keys::Vault;
use crate::stats::Tally;
use crate::store::state::Source;

impl Reader {
    pub fn source(&self) -> &dyn Source {
        &self.database
    }

    pub fn membership(&self, vault: &Vault) -> Result<Option<Membership>> {
        self.database.membership(vault)
    }

    /// The figures that the history's tail changes, as they would be with it.
    pub fn untallied(&self, vault: &Vault) -> Result<Tally> {
        Ok(self.database.advance_figures(vault, u64::MAX)?.sums)
    }
}
