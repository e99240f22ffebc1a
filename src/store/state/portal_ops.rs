//! [`PortalOps`] on any engine.

use async_trait::async_trait;
use jiff::Timestamp;
use jiff::civil::Date;

use super::tables::{LAST_WEEK_QUEUED, REGISTRY, REGISTRY_KEY};
use super::{Engine, figures, outbox};
use crate::ids::OrgCode;
use crate::outbox::{Backlog, Destination, OutboxEntry};
use crate::refusal::Refusal;
use crate::registry::{Change, Stored};
use crate::stats::{Tally, Week, WeekFigures};
use crate::store::PortalOps;

#[async_trait]
impl<E: Engine> PortalOps for E {
    async fn registry(&self) -> Result<Stored, Refusal> {
        Ok(self.get(&REGISTRY, REGISTRY_KEY).await?.unwrap_or_default())
    }

    async fn change_registry(&self, change: Change) -> Result<Option<Stored>, Refusal> {
        self.transact(move |batch| {
            let mut stored = batch.get(&REGISTRY, REGISTRY_KEY)?.unwrap_or_default();
            if !stored.apply(change) {
                return Ok(None);
            }
            batch.put(&REGISTRY, REGISTRY_KEY, &stored).map(|()| Some(stored))
        })
        .await
    }

    async fn post(&self, entries: Vec<OutboxEntry>) -> Result<(), Refusal> {
        self.transact(move |batch| outbox::post(batch, &entries)).await
    }

    async fn last_week_queued(&self) -> Result<Option<Week>, Refusal> {
        self.get(&LAST_WEEK_QUEUED, outbox::WEEK_KEY).await
    }

    async fn queue_week(
        &self,
        last: Option<Week>,
        week: Week,
        entries: Vec<OutboxEntry>,
    ) -> Result<(), Refusal> {
        self.transact(move |batch| outbox::queue_week(batch, last, week, &entries)).await
    }

    async fn backlogs(&self, most: usize) -> Result<Vec<Backlog>, Refusal> {
        self.read_blocking(move |source, store_keys| outbox::backlogs(source, store_keys, most))
            .await
    }

    async fn entries_due(
        &self,
        to: Destination,
        now: Timestamp,
        most: usize,
    ) -> Result<Vec<OutboxEntry>, Refusal> {
        self.read_blocking(move |source, store_keys| outbox::due(source, store_keys, to, now, most))
            .await
    }

    async fn settle_message(
        &self,
        tried: OutboxEntry,
        again: Option<OutboxEntry>,
    ) -> Result<(), Refusal> {
        self.transact(move |batch| outbox::settle(batch, &tried, again.as_ref())).await
    }

    async fn week(
        &self,
        provider: OrgCode,
        week: Week,
        today: Date,
    ) -> Result<WeekFigures, Refusal> {
        self.tally().await?;
        self.read_blocking(move |source, store_keys| {
            figures::week(source, store_keys, (provider, week), today, Tally::default())
        })
        .await
    }
}
