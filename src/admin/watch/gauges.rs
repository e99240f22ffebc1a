//! The gauges that describe the current state. They are set again for each scrape.

use std::sync::LazyLock;

use jiff::Timestamp;
use prometheus::{IntGauge, IntGaugeVec};

use super::disks::Disk;
use crate::pki::expiry::{Expiry, Role};
use crate::relay::Relay;
use crate::telemetry::metrics::{gauge, gauges};

struct Gauges {
    ready: IntGauge,
    provider_up: IntGaugeVec,
    maintenance: IntGaugeVec,
    sync_interval: IntGauge,
    certificates: IntGaugeVec,
    crls: IntGaugeVec,
    disk_free: IntGaugeVec,
    disk_size: IntGaugeVec,
}

static GAUGES: LazyLock<Gauges> = LazyLock::new(|| Gauges {
    ready: gauge("ready", "1 while the relay accepts calls."),
    provider_up: gauges("provider_up", "1 while a provider can accept calls.", &["provider"]),
    maintenance: gauges("provider_maintenance", "1 in a maintenance window.", &["provider"]),
    sync_interval: gauge(
        "registry_sync_interval_seconds",
        "Configured registry sync interval; 0 without a portal.",
    ),
    certificates: gauges(
        "certificate_expiry_timestamp_seconds",
        "The earliest expiry time of the certificates in a file.",
        &["role", "key", "file"],
    ),
    crls: gauges(
        "crl_expiry_timestamp_seconds",
        "The earliest expiry time of the CRLs in a file.",
        &["file"],
    ),
    disk_free: gauges("disk_free_bytes", "Disk space available to the relay.", &["folder"]),
    disk_size: gauges("disk_size_bytes", "Total size of the disk.", &["folder"]),
});

/// `expiries` must be sorted, earliest first.
pub(super) fn set(relay: &Relay, expiries: &[Expiry], disks: &[Disk]) {
    let Gauges {
        ready,
        provider_up,
        maintenance,
        sync_interval,
        certificates,
        crls,
        disk_free,
        disk_size,
    } = &*GAUGES;
    // Drop the series of anything that a reload has removed.
    for series in [provider_up, maintenance, certificates, crls, disk_free, disk_size] {
        series.reset();
    }
    let (setup, now) = (relay.setup(), Timestamp::now());
    ready.set(relay.why_not_ready().is_none().into());
    let interval = setup.config.portal.as_ref().map(|portal| portal.sync_interval.as_secs());
    sync_interval.set(interval.unwrap_or(0).cast_signed());
    for provider in setup.providers.values() {
        let (label, is_closed) =
            ([provider.org_code.as_str()], provider.maintenance(now).is_some());
        provider_up.with_label_values(&label).set((provider.is_up() && !is_closed).into());
        maintenance.with_label_values(&label).set(is_closed.into());
    }
    for Expiry { role, key, file, at, .. } in expiries.iter().rev() {
        let file = file.display().to_string();
        let series = match role {
            Role::Crl => crls.with_label_values(&[&file]),
            _ => certificates.with_label_values(&[role.as_str(), key, &file]),
        };
        series.set(at.as_second());
    }
    for Disk { folder, free_bytes, size_bytes } in disks {
        disk_free.with_label_values(&[folder]).set(free_bytes.cast_signed());
        disk_size.with_label_values(&[folder]).set(size_bytes.cast_signed());
    }
}
