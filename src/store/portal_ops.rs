//! The store's operations for the registry, the outbox and the statistics.
//!
//! Each is safe to run from several relays at once: one that another has overtaken changes nothing.

use async_trait::async_trait;
use jiff::Timestamp;
use jiff::civil::Date;

use super::Native;
use crate::ids::OrgCode;
use crate::outbox::{Backlog, Destination, Envelope};
use crate::refusal::Refusal;
use crate::registry::{Change, Stored};
use crate::stats::{Week, WeekFigures};

#[async_trait]
pub trait Duties: Native {
    async fn registry(&self) -> Result<Stored, Refusal>;

    /// The registry after `change`, if that applied.
    async fn change_registry(&self, change: Change) -> Result<Option<Stored>, Refusal>;

    /// Each envelope replaces any that holds the same letter.
    async fn post(&self, envelopes: Vec<Envelope>) -> Result<(), Refusal>;

    async fn last_week_queued(&self) -> Result<Option<Week>, Refusal>;

    /// Posts a week's reports and marks it as queued, if `last` is still the last.
    async fn queue_week(
        &self,
        last: Option<Week>,
        week: Week,
        envelopes: Vec<Envelope>,
    ) -> Result<(), Refusal>;

    /// One for each destination that has letters, counting up to `most` of them.
    async fn backlogs(&self, most: usize) -> Result<Vec<Backlog>, Refusal>;

    /// Oldest first.
    async fn letters_due(
        &self,
        to: Destination,
        now: Timestamp,
        most: usize,
    ) -> Result<Vec<Envelope>, Refusal>;

    /// Removes `tried`, or puts `again` in its place, unless its letter was posted anew meanwhile.
    async fn settle_letter(&self, tried: Envelope, again: Option<Envelope>) -> Result<(), Refusal>;

    /// The figures of all that is in the history.
    async fn week(
        &self,
        provider: OrgCode,
        week: Week,
        today: Date,
    ) -> Result<WeekFigures, Refusal>;
}
