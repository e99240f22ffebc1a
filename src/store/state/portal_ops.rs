//! [`Duties`] on any engine.

use async_trait::async_trait;
use jiff::Timestamp;
use jiff::civil::Date;

use super::tables::{LAST_WEEK_QUEUED, REGISTRY, REGISTRY_KEY};
use super::{Engine, figures, outbox};
use crate::ids::OrgCode;
use crate::outbox::{Backlog, Destination, Envelope};
use crate::refusal::Refusal;
use crate::registry::{Change, Stored};
use crate::stats::{Tally, Week, WeekFigures};
use crate::store::Duties;

#[async_trait]
impl<E: Engine> Duties for E {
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

    async fn post(&self, envelopes: Vec<Envelope>) -> Result<(), Refusal> {
        self.transact(move |batch| outbox::post(batch, &envelopes)).await
    }

    async fn last_week_queued(&self) -> Result<Option<Week>, Refusal> {
        self.get(&LAST_WEEK_QUEUED, outbox::WEEK_KEY).await
    }

    async fn queue_week(
        &self,
        last: Option<Week>,
        week: Week,
        envelopes: Vec<Envelope>,
    ) -> Result<(), Refusal> {
        self.transact(move |batch| outbox::queue_week(batch, last, week, &envelopes)).await
    }

    async fn backlogs(&self, most: usize) -> Result<Vec<Backlog>, Refusal> {
        self.survey(move |source, vault| outbox::backlogs(source, vault, most)).await
    }

    async fn letters_due(
        &self,
        to: Destination,
        now: Timestamp,
        most: usize,
    ) -> Result<Vec<Envelope>, Refusal> {
        self.survey(move |source, vault| outbox::due(source, vault, to, now, most)).await
    }

    async fn settle_letter(&self, tried: Envelope, again: Option<Envelope>) -> Result<(), Refusal> {
        self.transact(move |batch| outbox::settle(batch, &tried, again.as_ref())).await
    }

    async fn week(
        &self,
        provider: OrgCode,
        week: Week,
        today: Date,
    ) -> Result<WeekFigures, Refusal> {
        self.tally().await?;
        self.survey(move |source, vault| {
            figures::week(source, vault, (provider, week), today, Tally::default())
        })
        .await
    }
}
