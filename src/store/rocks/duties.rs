//! [`Duties`] on RocksDB. Scans run on a thread of their own, never on the writer's.

use anyhow::Result;
use async_trait::async_trait;
use jiff::Timestamp;
use jiff::civil::Date;

use super::tables::{LAST_WEEK_QUEUED, REGISTRY};
use super::{Reader, Rocks, outbox};
use crate::bounds;
use crate::names::OrgCode;
use crate::portal::{Backlog, Destination, Envelope};
use crate::refusal::Refusal;
use crate::registry::{Change, Stored};
use crate::stats::{Week, WeekFigures};
use crate::store::Duties;
use crate::vault::Vault;

const REGISTRY_KEY: &[u8] = b"registry";

#[async_trait]
impl Duties for Rocks {
    async fn registry(&self) -> Result<Stored, Refusal> {
        Ok(self.get(&REGISTRY, REGISTRY_KEY)?.unwrap_or_default())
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
        self.get(&LAST_WEEK_QUEUED, outbox::WEEK_KEY)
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
        self.survey(move |database, vault| outbox::backlogs(database, vault, most)).await
    }

    async fn letters_due(
        &self,
        to: Destination,
        now: Timestamp,
        most: usize,
    ) -> Result<Vec<Envelope>, Refusal> {
        self.survey(move |database, vault| outbox::due(database, vault, to, now, most)).await
    }

    async fn settle_letter(&self, tried: Envelope, again: Option<Envelope>) -> Result<(), Refusal> {
        self.transact(move |batch| outbox::settle(batch, &tried, again.as_ref())).await
    }

    async fn tally(&self) -> Result<(), Refusal> {
        loop {
            let most = bounds::TALLY_RECORDS;
            let advance = self.survey(move |it, vault| it.advance_figures(vault, most)).await?;
            let counted = advance.records.end - advance.records.start;
            if counted == 0 || (self.transact(|batch| advance.save(batch)).await? && counted < most)
            {
                return Ok(());
            }
        }
    }

    async fn untallied(&self) -> Result<u64, Refusal> {
        self.survey(|database, vault| {
            let tallied = database.tallied(vault)?;
            Ok(database.chain()?.next_sequence.saturating_sub(tallied))
        })
        .await
    }

    async fn week(
        &self,
        provider: OrgCode,
        week: Week,
        today: Date,
    ) -> Result<WeekFigures, Refusal> {
        self.tally().await?;
        self.survey(move |database, vault| database.week(vault, (provider, week), today, None))
            .await
    }
}

impl Reader {
    pub fn registry(&self, vault: &Vault) -> Result<Stored> {
        Ok(self.database.get(&REGISTRY, REGISTRY_KEY, vault)?.unwrap_or_default())
    }

    pub fn last_week_queued(&self, vault: &Vault) -> Result<Option<Week>> {
        self.database.get(&LAST_WEEK_QUEUED, outbox::WEEK_KEY, vault)
    }

    pub fn backlogs(&self, vault: &Vault) -> Result<Vec<Backlog>> {
        outbox::backlogs(&self.database, vault, usize::MAX)
    }

    /// The stored figures, and the history's tail that they do not include yet.
    pub fn week(
        &self,
        vault: &Vault,
        provider: OrgCode,
        week: Week,
        today: Date,
    ) -> Result<WeekFigures> {
        let tail = self.database.advance_figures(vault, u64::MAX)?;
        self.database.week(vault, (provider, week), today, Some(tail))
    }
}
