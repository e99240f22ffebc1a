//! Schedules the background jobs. Each job compares the clock with the job's last run. So a job
//! that was missed, because the relay was down or the clock jumped, runs as soon as possible. In a
//! cluster, only the leader runs the jobs.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use jiff::civil::Time;
use tokio::time::sleep;

use super::sync;
use crate::bounds;
use crate::outbox::{OutboxEntry, OutboxMessage};
use crate::relay::Relay;
use crate::stats::{Transfers, Week};
use crate::time::{backoff, korea};

/// How often the clock and the outbox are polled.
pub const TICK: Duration = Duration::from_millis(500);

/// Runs a registry sync at startup, because the portal's lists may have changed while the relay was
/// down. Then runs a registry sync at every `sync_interval`.
pub async fn sync_registry(relay: Arc<Relay>) {
    let (mut last, mut failures) = (None::<Timestamp>, 0);
    loop {
        let now = Timestamp::now();
        let interval = relay.setup().config.portal.as_ref().map(|portal| portal.sync_interval);
        let has_passed =
            |interval| last.is_none_or(|last| now.duration_since(last).unsigned_abs() >= interval);
        if relay.store.leads() && interval.is_some_and(has_passed) {
            match sync::run(&relay, false).await {
                Ok(_) => (last, failures) = (Some(now), 0),
                Err(error) => {
                    tracing::warn!(
                        "the registry may be out of date, because the registry sync failed: {error:#}"
                    );
                    failures += 1;
                    sleep(backoff::after(failures, bounds::REGISTRY_RETRY_WAIT)).await;
                }
            }
        }
        sleep(TICK).await;
    }
}

/// Puts each week's reports into the outbox, once.
pub async fn queue_statistics(relay: Arc<Relay>) {
    loop {
        let at = relay.setup().config.portal.as_ref().map(|portal| portal.statistics_at);
        if let Some(at) = at.filter(|_| relay.store.leads())
            && let Err(error) = queue_weeks_due(&relay, at).await
        {
            tracing::warn!("the week's statistics are not queued yet: {error:#}");
            sleep(bounds::STORE_TIMEOUT).await;
        }
        sleep(TICK).await;
    }
}

/// Counts new history records regularly, so that `stats show` has few records left to count.
pub async fn keep_tally(relay: Arc<Relay>) {
    loop {
        if relay.store.leads()
            && let Err(refusal) = relay.store.tally().await
        {
            tracing::warn!("the statistics are behind the history: {refusal}");
        }
        sleep(bounds::TALLY_INTERVAL).await;
    }
}

async fn queue_weeks_due(relay: &Relay, at: Time) -> Result<()> {
    loop {
        let (now, last) = (Timestamp::now(), relay.store.last_week_queued().await?);
        // No statistics are due for the weeks before a portal was first configured.
        let just_ended = Week::containing(korea::date(now)).plus(-1);
        // A last queued week in the future comes from a wrong clock. Reset the stored week, or the
        // real weeks would not be queued.
        let Some(queued) = last.filter(|last| *last <= just_ended.plus(1)) else {
            return Ok(relay.store.queue_week(last, just_ended, Vec::new()).await?);
        };
        let week = queued.plus(1).max(just_ended.plus(-bounds::STATISTICS_WEEKS));
        if week > Week::due(now, at) {
            return Ok(());
        }
        let providers: Vec<_> = relay.setup().config.providers.keys().copied().collect();
        let reports = week.reports(&providers, Transfers::BOTH).into_iter();
        let entries =
            reports.map(|report| OutboxEntry::new(OutboxMessage::Statistics(report), now));
        relay.store.queue_week(last, week, entries.collect()).await?;
        tracing::info!(inquiry_date = %week, "the week's statistics are queued");
    }
}
