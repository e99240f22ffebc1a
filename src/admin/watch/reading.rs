//! The counter values at one moment. The values come from the Prometheus counters, so the console
//! adds no cost to a call.

use std::collections::BTreeMap;
use std::time::Instant;

use prometheus::core::Collector;
use prometheus::proto::Metric;

use crate::telemetry::metrics::{METRICS, SECONDS};

#[derive(Clone)]
pub(super) struct Reading {
    pub at: Instant,
    /// Calls that ended before their provider was known are counted under the empty string.
    pub providers: BTreeMap<String, Counts>,
    /// By stage and reason.
    pub refusals: BTreeMap<(String, String), f64>,
    pub unrecorded: f64,
    pub strangers: f64,
    pub relay: Times,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub calls: f64,
    pub failed: f64,
    pub waits: Times,
}

/// A cumulative histogram: the number of calls within each bound of `SECONDS`, then the total.
#[derive(Clone, Copy, Default)]
pub(super) struct Times([f64; SECONDS.len() + 1]);

impl Reading {
    pub fn take() -> Self {
        let count = |metric: &Metric| metric.get_counter().get_value();
        let mut providers = BTreeMap::<String, Counts>::new();
        for metric in series(&METRICS.calls) {
            providers.entry(label(&metric, "provider")).or_default().calls += count(&metric);
        }
        for metric in series(&METRICS.failures) {
            providers.entry(label(&metric, "provider")).or_default().failed += count(&metric);
        }
        for metric in series(&METRICS.provider_seconds) {
            providers.entry(label(&metric, "provider")).or_default().waits = Times::of(&metric);
        }
        let refusal = |it: Metric| ((label(&it, "stage"), label(&it, "reason")), count(&it));
        Self {
            at: Instant::now(),
            providers,
            refusals: series(&METRICS.refusals).map(refusal).collect(),
            unrecorded: series(&METRICS.unrecorded).fold(0.0, |sum, it| sum + count(&it)),
            strangers: series(&METRICS.unidentified)
                // A browser aborts a handshake while it asks the operator to choose a certificate.
                .filter(|it| label(it, "listener") != "admin")
                .fold(0.0, |sum, it| sum + count(&it)),
            relay: series(&METRICS.relay_seconds)
                .next()
                .map(|it| Times::of(&it))
                .unwrap_or_default(),
        }
    }

    /// What has been counted since `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        let mut added = self.clone();
        for (code, counts) in &mut added.providers {
            counts.add(-1.0, &earlier.providers.get(code).copied().unwrap_or_default());
        }
        for (key, count) in &mut added.refusals {
            *count -= earlier.refusals.get(key).unwrap_or(&0.0);
        }
        added.unrecorded -= earlier.unrecorded;
        added.strangers -= earlier.strangers;
        added.relay.add(-1.0, &earlier.relay);
        added
    }

    /// The sum over all providers, including the calls that could not be recorded.
    pub fn total(&self) -> Counts {
        let (calls, failed) = (self.unrecorded, self.unrecorded);
        let mut total = Counts { calls, failed, waits: Times::default() };
        self.providers.values().for_each(|counts| total.add(1.0, counts));
        total
    }

    /// The number of refusals that are not failures.
    pub fn refused(&self) -> f64 {
        let failed: f64 = self.providers.values().map(|counts| counts.failed).sum();
        let refused = self.refusals.values().sum::<f64>() - failed;
        if refused > 0.0 { refused } else { 0.0 }
    }
}

impl Counts {
    fn add(&mut self, sign: f64, other: &Self) {
        self.calls += sign * other.calls;
        self.failed += sign * other.failed;
        self.waits.add(sign, &other.waits);
    }
}

impl Times {
    #[expect(clippy::cast_precision_loss, reason = "no count comes near 2^52")]
    fn of(metric: &Metric) -> Self {
        let histogram = metric.get_histogram();
        let mut counts = [histogram.get_sample_count() as f64; SECONDS.len() + 1];
        for (count, bucket) in counts.iter_mut().zip(histogram.get_bucket()) {
            *count = bucket.cumulative_count() as f64;
        }
        Self(counts)
    }

    fn add(&mut self, sign: f64, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(count, other)| *count += sign * other);
    }

    /// In seconds, estimated like Prometheus's `histogram_quantile`. `None` if there were no calls.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let rank = Some(share * self.0[SECONDS.len()]).filter(|rank| *rank > 0.0)?;
        let (mut low, mut below) = (0.0, 0.0);
        for (&high, count) in SECONDS.iter().zip(self.0) {
            if count >= rank {
                return Some(low + (high - low) * (rank - below) / (count - below));
            }
            (low, below) = (high, count);
        }
        Some(low)
    }
}

fn series(collector: &impl Collector) -> impl Iterator<Item = Metric> {
    collector.collect().into_iter().flat_map(|mut family| family.take_metric())
}

fn label(metric: &Metric, name: &str) -> String {
    let pair = metric.get_label().iter().find(|pair| pair.name() == name);
    pair.map(|pair| pair.value().to_owned()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use prometheus::{Histogram, HistogramOpts};

    use super::*;

    #[test]
    fn a_quantile_is_interpolated_within_its_bucket_from_the_new_calls_alone() {
        let options = HistogramOpts::new("test", "A test.").buckets(SECONDS.to_vec());
        let histogram = Histogram::with_opts(options).unwrap();
        let after = |seconds: &[f64]| {
            for seconds in seconds {
                histogram.observe(*seconds);
            }
            Times::of(&series(&histogram).next().unwrap())
        };
        assert_eq!(after(&[]).quantile(0.5), None);
        let earlier = after(&[0.0001; 100]);
        let mut times = after(&[0.6, 0.7, 0.8, 0.9, 60.0]);
        times.add(-1.0, &earlier);
        assert_eq!([0.4, 0.99].map(|share| times.quantile(share)), [Some(0.75), Some(10.0)]);
    }
}
