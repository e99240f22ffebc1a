//! The operations that each store carries out in its own way: those of every call, and the history's.

use std::sync::Arc;

use async_trait::async_trait;
use jiff::Timestamp;

use crate::consent::Consent;
use crate::history::{Found, Query, Record};
use crate::ids::ConsentId;
use crate::limits::{Claim, Settlement, Slot};
use crate::refusal::Refusal;

#[async_trait]
pub trait Backend: Send + Sync {
    /// Why the store cannot write now, if it cannot.
    fn write_error(&self) -> Option<String>;

    /// Whether this relay is the one that runs the portal's jobs.
    fn leads(&self) -> bool;

    async fn consent(&self, id: ConsentId) -> Result<Option<Arc<Consent>>, Refusal>;

    /// Holds a scheduled transfer's slot until [`Self::record`] settles it.
    async fn claim_slot(&self, claim: Claim) -> Result<Slot, Refusal>;

    /// Appends to the history. A slot counts as used only together with its call's record.
    async fn record(&self, record: &Record, slot: Option<Settlement>) -> Result<(), Refusal>;

    /// One page of the history, with every record that has been synced.
    async fn find(&self, query: Query) -> Result<Found, Refusal>;

    /// Finishes what is queued, and seals it. Nothing works afterwards.
    async fn close(&self);

    /// A line for each node whose records from before `until` may not all be in the history yet.
    async fn lagging(&self, until: Timestamp) -> Result<Vec<String>, Refusal>;

    /// The first of this relay's own records that retention must leave: it is not yet counted, or
    /// in a cluster not yet shipped.
    async fn retention_floor(&self) -> Result<u64, Refusal>;

    /// Counts all that is in the history into the figures.
    async fn tally(&self) -> Result<(), Refusal>;

    /// The number of records that [`Self::tally`] would count.
    async fn untallied(&self) -> Result<u64, Refusal>;
}
