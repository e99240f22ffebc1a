//! Retention in a cluster: the leader removes expired rows and the oldest weeks of the history.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use jiff::Timestamp;

use super::Postgres;
use super::history::block;
use super::session::{RUNTIME, Session};
use crate::bounds::{HEARTBEAT, POSTGRES_LONG_WAIT};
use crate::config::HistoryConfig;
use crate::history::{Listing, Purpose, Seal};
use crate::keys::store_keys::StoreKeys;
use crate::store::rocks::UPKEEP_FAILURES;
use crate::store::state::Engine;
use crate::store::state::sweep::{SWEPT_KEY, sweep};
use crate::store::state::tables::SWEPT;
use crate::time::{clock_steps, korea};

const INTERVAL: Duration = Duration::from_mins(1);

impl Postgres {
    /// Runs the sweep and retention once a minute while this node is the leader, until the store
    /// closes.
    pub fn keep_tidy(self: &Arc<Self>, config: HistoryConfig) {
        let store = Arc::clone(self);
        RUNTIME.spawn(self.closing.clone().run_until_cancelled_owned(async move {
            let failures = UPKEEP_FAILURES.with_label_values(&["cluster"]);
            loop {
                if !store.pulse.leads() {
                    tokio::time::sleep(HEARTBEAT).await;
                    continue;
                }
                let now = clock_steps::for_deleting();
                if let Err(error) = store.tidy(now, config.cutoff(now)).await {
                    failures.inc();
                    tracing::error!(task = "cluster", "upkeep failed: {error:#}");
                }
                tokio::time::sleep(INTERVAL).await;
            }
        }));
    }

    pub(super) async fn tidy(&self, now: Timestamp, cutoff: Timestamp) -> Result<()> {
        let is_new_day = self.get(&SWEPT, SWEPT_KEY).await? != Some(korea::date(now));
        let swept = sweep(self, now, cutoff).await;
        let expire = self.cluster.run(POSTGRES_LONG_WAIT, move |session, store_keys| {
            if is_new_day {
                session.script(
                    "DELETE FROM relay.slots WHERE value IS NULL AND held_until < now();
                     DELETE FROM relay.rates WHERE full_at < now()",
                )?;
            }
            session.drop_weeks(store_keys, now, cutoff)
        });
        expire.await.and(swept)
    }
}

impl Session {
    /// Drops the weeks that ended by `cutoff`, oldest first.
    fn drop_weeks(&self, store_keys: &StoreKeys, now: Timestamp, cutoff: Timestamp) -> Result<()> {
        let weeks = self.query(
            "SELECT starts FROM relay.weeks WHERE starts + interval '168 hours' <= $1 ORDER BY starts",
            &[&SystemTime::try_from(cutoff)?],
        )?;
        for week in weeks {
            let sunday: SystemTime = week.try_get(0)?;
            // A record must be counted in the statistics before it is removed.
            self.tally(store_keys)?;
            self.transaction(|| self.drop_week(store_keys, sunday, now, cutoff))?;
            let week = korea::date(sunday.try_into()?);
            tracing::info!(%week, "removed history whose retention period has ended");
        }
        Ok(())
    }

    /// Drops one week, and signs the new start of each node's history.
    fn drop_week(
        &self,
        store_keys: &StoreKeys,
        sunday: SystemTime,
        now: Timestamp,
        cutoff: Timestamp,
    ) -> Result<()> {
        let counted = self.counted(store_keys)?;
        for row in &self.query("SELECT * FROM relay.drop_week($1)", &[&sunday])? {
            let (node, block): (&str, _) = (row.try_get("node")?, block(row)?);
            ensure!(
                Listing::of(&block.decoded()?).latest < cutoff
                    && counted.get(node) >= Some(&block.end.next_sequence),
                "cannot remove an expired week: node {node} has unexpired or uncounted \
                 records in it"
            );
            let seal =
                Seal::sign(Purpose::Start, block.end, now, &store_keys.seal_keys()).to_string();
            self.query("UPDATE relay.chains SET start_seal = $2 WHERE node = $1", &[&node, &seal])?;
        }
        Ok(())
    }
}
