//! What Prometheus scrapes. docs/reference/metrics.md explains each series.
//!
//! Every label value comes from the configuration, the catalogue or the code, never from a caller.
//! `normalise::tally` also takes a bounded number of field names from providers.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
};

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

pub const SECONDS: &[f64] =
    &[0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

pub struct Metrics {
    pub calls: IntCounterVec,
    pub refusals: IntCounterVec,
    pub failures: IntCounterVec,
    pub unidentified: IntCounterVec,
    pub unrecorded: IntCounter,
    pub exempt_calls: IntCounterVec,
    pub token_reuse: IntCounter,
    pub relay_seconds: Histogram,
    pub provider_seconds: HistogramVec,
    pub connections: IntGaugeVec,
    pub sync_seconds: Histogram,
    pub records: IntCounter,
    pub log_lines_dropped: IntCounter,
}

impl Metrics {
    fn new() -> Self {
        Self {
            calls: counters(
                "calls_total",
                "Calls by identified institutions.",
                &["provider", "api", "rsp_code"],
            ),
            refusals: counters(
                "refusals_total",
                "Refused calls by identified institutions.",
                &["stage", "reason"],
            ),
            failures: counters(
                "failures_total",
                "Refusals caused by a fault of the relay or of a system behind the relay.",
                &["provider"],
            ),
            unidentified: counters(
                "unidentified_total",
                "Connections and calls from unknown callers.",
                &["listener", "reason"],
            ),
            unrecorded: counter(
                "unrecorded_total",
                "Calls refused because they could not be recorded.",
            ),
            exempt_calls: counters(
                "leased_line_calls_total",
                "Calls over leased lines, which are exempt from mTLS.",
                &["institution"],
            ),
            token_reuse: counter(
                "token_reuse_total",
                "Rotated refresh tokens that were used again.",
            ),
            relay_seconds: histogram(
                "relay_seconds",
                "A call's time in the relay, including fsync and excluding the provider.",
            ),
            provider_seconds: registered(HistogramVec::new(
                seconds("provider_seconds", "Time that a call waits for its provider."),
                &["provider"],
            )),
            connections: gauges("connections", "Open connections.", &["listener"]),
            sync_seconds: histogram("store_sync_seconds", "Time to write and fsync one batch."),
            records: counter("history_records_total", "History records written and fsynced."),
            log_lines_dropped: counter(
                "log_lines_dropped_total",
                "Log lines dropped because the log's reader was too slow.",
            ),
        }
    }
}

/// Every series, in Prometheus's text format.
pub fn render() -> prometheus::Result<String> {
    prometheus::TextEncoder::new().encode_to_string(&prometheus::gather())
}

pub fn counter(name: &str, help: &str) -> IntCounter {
    registered(IntCounter::with_opts(named(name, help)))
}

pub fn counters(name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
    registered(IntCounterVec::new(named(name, help), labels))
}

pub fn gauge(name: &str, help: &str) -> IntGauge {
    registered(IntGauge::with_opts(named(name, help)))
}

pub fn gauges(name: &str, help: &str, labels: &[&str]) -> IntGaugeVec {
    registered(IntGaugeVec::new(named(name, help), labels))
}

pub fn histogram(name: &str, help: &str) -> Histogram {
    registered(Histogram::with_opts(seconds(name, help)))
}

fn seconds(name: &str, help: &str) -> HistogramOpts {
    HistogramOpts::from(named(name, help)).buckets(SECONDS.to_vec())
}

fn named(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("mydata_relay")
}

fn registered<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    let register = |metric: M| prometheus::register(Box::new(metric.clone())).map(|()| metric);
    metric.and_then(register).expect("each metric has a valid name of its own")
}
