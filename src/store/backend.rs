//! The operations that each store implements separately: the per-call and history operations.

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

    /// Whether this relay is the leader, which runs the portal jobs.
    fn leads(&self) -> bool;

    async fn consent(&self, id: ConsentId) -> Result<Option<Arc<Consent>>, Refusal>;

    /// Reserves a scheduled transfer's slot until [`Self::record`] settles the slot.
    async fn claim_slot(&self, claim: Claim) -> Result<Slot, Refusal>;

    /// Appends `record` to the history. A slot is marked as used only if the call's record is
    /// written.
    async fn record(&self, record: &Record, slot: Option<Settlement>) -> Result<(), Refusal>;

    /// One page of a look-up. The look-up covers every record that has been fsynced.
    async fn find(&self, query: Query) -> Result<Found, Refusal>;

    /// Writes the queued work and seals the history. Every later operation fails.
    async fn close(&self);

    /// A message for each node whose records from before `until` may not all be in the history yet.
    async fn lagging(&self, until: Timestamp) -> Result<Vec<String>, Refusal>;

    /// The first of this relay's own records that retention must keep. That record is not yet
    /// counted in the figures or, in a cluster, not yet shipped.
    async fn retention_floor(&self) -> Result<u64, Refusal>;

    /// Adds all uncounted records of the history to the figures.
    async fn tally(&self) -> Result<(), Refusal>;

    /// The number of records that [`Self::tally`] would count.
    async fn untallied(&self) -> Result<u64, Refusal>;
}
