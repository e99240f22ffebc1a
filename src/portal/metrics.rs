//! The metrics that show delays and failures of the portal link and the outbox.

use std::sync::LazyLock;
use std::time::Duration;

use jiff::Timestamp;
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec};

use crate::bounds;
use crate::outbox::Destination;
use crate::refusal::Refusal;
use crate::relay::Relay;
use crate::telemetry::metrics::{counter, counters, gauge, gauges};

const SCRAPE_WAIT: Duration = Duration::from_secs(1);

pub static PORTAL: LazyLock<Series> = LazyLock::new(|| Series {
    sync_failures: counter("registry_sync_failures_total", "Registry syncs that failed."),
    deliveries: counters(
        "outbox_deliveries_total",
        "Attempts to deliver statistics and withdrawal notices.",
        &["destination", "outcome"],
    ),
    synced_at: gauge(
        "registry_synced_timestamp_seconds",
        "When the last registry sync was applied.",
    ),
    rejected: gauge("registry_rejected_entries", "Portal entries that are currently rejected."),
    blocks: gauge("registry_blocks", "Institutions and services under an emergency block."),
    letters: gauges("outbox_letters", "Messages waiting in the outbox.", &["destination"]),
    lag: gauges("outbox_lag_seconds", "Age of the oldest outbox message.", &["destination"]),
    untallied: gauge(
        "statistics_lag_records",
        "History records not yet counted in the statistics.",
    ),
});

pub struct Series {
    pub sync_failures: IntCounter,
    pub deliveries: IntCounterVec,
    synced_at: IntGauge,
    rejected: IntGauge,
    blocks: IntGauge,
    letters: IntGaugeVec,
    lag: IntGaugeVec,
    untallied: IntGauge,
}

/// Updates the metrics for a scrape. If the store cannot be read, the metrics keep their values,
/// and the store reports the error.
pub async fn refresh_metrics(relay: &Relay) {
    tokio::time::timeout(SCRAPE_WAIT, refresh(relay)).await.ok();
}

async fn refresh(relay: &Relay) -> Result<(), Refusal> {
    let count = |number: usize| i64::try_from(number).unwrap_or(i64::MAX);
    let stored = relay.store.registry().await?;
    PORTAL.synced_at.set(stored.synced_at.map_or(0, Timestamp::as_second));
    PORTAL.rejected.set(count(stored.rejections().len()));
    PORTAL.blocks.set(count(stored.blocks.len()));
    PORTAL.untallied.set(relay.store.untallied().await?.cast_signed());

    let backlogs = relay.store.backlogs(bounds::OUTBOX_ENTRIES_COUNTED).await?;
    let set = |to: Destination, letters, seconds| {
        PORTAL.letters.with_label_values(&[to.to_string()]).set(letters);
        PORTAL.lag.with_label_values(&[to.to_string()]).set(seconds);
    };
    PORTAL.letters.reset();
    PORTAL.lag.reset();
    set(Destination::Portal, 0, 0);
    for backlog in backlogs {
        let age = Timestamp::now().duration_since(backlog.oldest).as_secs().max(0);
        set(backlog.destination, count(backlog.letters), age);
    }
    Ok(())
}
