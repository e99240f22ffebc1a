//! The store's operations for the registry, the outbox and the statistics.
//!
//! Several relays may run these operations at once. An operation that loses a race changes nothing.

use async_trait::async_trait;
use jiff::Timestamp;
use jiff::civil::Date;

use super::Backend;
use crate::ids::OrgCode;
use crate::outbox::{Backlog, Destination, OutboxEntry};
use crate::refusal::Refusal;
use crate::registry::{Change, Stored};
use crate::stats::{Week, WeekFigures};

#[async_trait]
pub trait PortalOps: Backend {
    async fn registry(&self) -> Result<Stored, Refusal>;

    /// Returns the registry after `change`, or `None` if the change did not apply.
    async fn change_registry(&self, change: Change) -> Result<Option<Stored>, Refusal>;

    /// Each entry replaces any existing outbox entry for the same message.
    async fn post(&self, entries: Vec<OutboxEntry>) -> Result<(), Refusal>;

    async fn last_week_queued(&self) -> Result<Option<Week>, Refusal>;

    /// Adds a week's reports to the outbox and marks the week as queued. Does nothing unless `last`
    /// is still the last week queued.
    async fn queue_week(
        &self,
        last: Option<Week>,
        week: Week,
        entries: Vec<OutboxEntry>,
    ) -> Result<(), Refusal>;

    /// One backlog for each destination that has outbox entries. Each counts up to `most` entries.
    async fn backlogs(&self, most: usize) -> Result<Vec<Backlog>, Refusal>;

    /// Oldest first.
    async fn entries_due(
        &self,
        to: Destination,
        now: Timestamp,
        most: usize,
    ) -> Result<Vec<OutboxEntry>, Refusal>;

    /// Removes `tried`, or replaces it with `again`. Does nothing if the same message was posted
    /// again in the meantime.
    async fn settle_message(
        &self,
        tried: OutboxEntry,
        again: Option<OutboxEntry>,
    ) -> Result<(), Refusal>;

    /// One provider's figures for `week`, including every record that is in the history.
    async fn week(
        &self,
        provider: OrgCode,
        week: Week,
        today: Date,
    ) -> Result<WeekFigures, Refusal>;
}
