//! The series that show the portal link and the outbox lagging or failing.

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
    sync_failures: counter("registry_sync_failures_total", "Syncs that were not applied."),
    deliveries: counters(
        "outbox_deliveries_total",
        "Attempts to deliver statistics and withdrawal notices.",
        &["destination", "outcome"],
    ),
    synced_at: gauge("registry_synced_timestamp_seconds", "When the last sync was applied."),
    rejected: gauge("registry_rejected_entries", "Entries from the portal that stand rejected."),
    blocks: gauge("registry_blocks", "Institutions and services under an emergency block."),
    letters: gauges("outbox_letters", "Letters that wait in the outbox.", &["destination"]),
    lag: gauges("outbox_lag_seconds", "The age of the oldest of them.", &["destination"]),
    untallied: gauge("statistics_lag_records", "Records that the figures do not include yet."),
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

/// For a scrape. The series keep their values if the store cannot be read, which it reports itself.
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
