//! The store's operations for the registry, the outbox and the statistics.
//!
//! Each is safe to run from several relays at once: one that another has overtaken changes nothing.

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

    /// The registry after `change`, if that applied.
    async fn change_registry(&self, change: Change) -> Result<Option<Stored>, Refusal>;

    /// Each envelope replaces any that holds the same letter.
    async fn post(&self, entries: Vec<OutboxEntry>) -> Result<(), Refusal>;

    async fn last_week_queued(&self) -> Result<Option<Week>, Refusal>;

    /// Posts a week's reports and marks it as queued, if `last` is still the last.
    async fn queue_week(
        &self,
        last: Option<Week>,
        week: Week,
        entries: Vec<OutboxEntry>,
    ) -> Result<(), Refusal>;

    /// One for each destination that has letters, counting up to `most` of them.
    async fn backlogs(&self, most: usize) -> Result<Vec<Backlog>, Refusal>;

    /// Oldest first.
    async fn entries_due(
        &self,
        to: Destination,
        now: Timestamp,
        most: usize,
    ) -> Result<Vec<OutboxEntry>, Refusal>;

    /// Removes `tried`, or puts `again` in its place, unless its letter was posted anew meanwhile.
    async fn settle_message(
        &self,
        tried: OutboxEntry,
        again: Option<OutboxEntry>,
    ) -> Result<(), Refusal>;

    /// The figures of all that is in the history.
    async fn week(
        &self,
        provider: OrgCode,
        week: Week,
        today: Date,
    ) -> Result<WeekFigures, Refusal>;
}
