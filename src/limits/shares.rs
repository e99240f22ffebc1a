//! A node's share of a cluster-wide rate limit.
//!
//! Each node counts the calls that it admits, and reports the count to a shared bucket in the
//! database. The shared bucket may go below zero, which is called debt. While the bucket is in
//! debt, no node admits a call. So any one node may use the whole rate, and the total stays within
//! the rate.

use std::hash::Hash;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::bounds::HEARTBEAT;
use crate::config::RateConfig;
use crate::refusal::Refusal;

pub struct Shares<K> {
    /// The time that the bucket takes to refill by one call.
    interval: Duration,
    /// The time that an empty bucket takes to fill, plus a margin because reports arrive in
    /// batches.
    depth: Duration,
    buckets: Mutex<HashMap<K, Share>>,
}

/// What a node has used of a bucket since its last report, expressed as the time to refill it.
pub struct Spent {
    pub bucket: String,
    pub cost: Duration,
}

#[derive(Default)]
struct Share {
    unreported: u32,
    in_debt_until: Option<Instant>,
}

impl<K: Clone + Eq + Hash> Shares<K> {
    pub fn new(config: &RateConfig) -> Self {
        let interval = Duration::from_secs(1) / config.per_second.get();
        let depth = interval * config.burst.unwrap_or(config.per_second).get() + 2 * HEARTBEAT;
        Self { interval, depth, buckets: Mutex::default() }
    }

    /// Counts a call, unless the shared bucket is in debt or the node's `own` bucket refuses it.
    pub fn spend(&self, key: &K, own: impl FnOnce() -> Result<(), Refusal>) -> Result<(), Refusal> {
        let mut buckets = self.buckets.lock();
        let share = buckets.entry(key.clone()).or_default();
        if let Some(retry_after) = share.debt() {
            return Err(Refusal::RateLimited { retry_after });
        }
        own().map(|()| share.unreported = share.unreported.saturating_add(1))
    }

    /// Returns each bucket's usage since the previous report, and resets the counts.
    pub fn take(&self) -> Vec<(K, Duration)> {
        let mut buckets = self.buckets.lock();
        buckets.retain(|_, share| share.unreported > 0 || share.debt().is_some());
        let spent = |(key, share): (&K, &mut Share)| {
            (key.clone(), self.interval * std::mem::take(&mut share.unreported))
        };
        buckets.iter_mut().map(spent).collect()
    }

    /// Records the database's answer that a bucket will be full after `wait`.
    pub fn note(&self, key: K, wait: Duration) {
        let until = wait.checked_sub(self.depth).map(|debt| Instant::now() + debt);
        self.buckets.lock().entry(key).or_default().in_debt_until = until;
    }
}

impl Share {
    fn debt(&self) -> Option<Duration> {
        self.in_debt_until?.checked_duration_since(Instant::now())
    }
}
