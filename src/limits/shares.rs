//! A node's share in a rate limit of the whole cluster.
//!
//! Each node counts what it admits, and reports that to one bucket in the database, which may go into
//! debt. While it is in debt no node admits more. So any node may use the whole rate, and together
//! they keep to it.

use std::hash::Hash;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::bounds::HEARTBEAT;
use crate::config::RateConfig;
use crate::refusal::Refusal;

pub struct Shares<K> {
    /// The time in which the bucket gains one call.
    interval: Duration,
    /// How long an empty bucket takes to fill, and some more since reports come in lumps.
    depth: Duration,
    buckets: Mutex<HashMap<K, Share>>,
}

/// What a node has taken from a bucket since its last report, as the time that it takes to refill.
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

    /// Counts a call, unless the cluster is in debt or the node's `own` bucket refuses it.
    pub fn spend(&self, key: &K, own: impl FnOnce() -> Result<(), Refusal>) -> Result<(), Refusal> {
        let mut buckets = self.buckets.lock();
        let share = buckets.entry(key.clone()).or_default();
        if let Some(retry_after) = share.debt() {
            return Err(Refusal::RateLimited { retry_after });
        }
        own().map(|()| share.unreported = share.unreported.saturating_add(1))
    }

    /// What has been spent since the last time.
    pub fn take(&self) -> Vec<(K, Duration)> {
        let mut buckets = self.buckets.lock();
        buckets.retain(|_, share| share.unreported > 0 || share.debt().is_some());
        let spent = |(key, share): (&K, &mut Share)| {
            (key.clone(), self.interval * std::mem::take(&mut share.unreported))
        };
        buckets.iter_mut().map(spent).collect()
    }

    /// Takes the database's word that a bucket will be full in `wait`.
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
