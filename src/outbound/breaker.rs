//! A circuit breaker. It stops calls to a party that keeps failing, and periodically allows one
//! trial call.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Instant;

use parking_lot::Mutex;

use crate::config::BreakerConfig;

pub struct Breaker {
    config: BreakerConfig,
    failures_in_a_row: AtomicU32,
    next_trial: Mutex<Instant>,
}

impl Breaker {
    pub fn new(config: BreakerConfig) -> Self {
        Self { config, failures_in_a_row: AtomicU32::new(0), next_trial: Instant::now().into() }
    }

    pub fn is_open(&self) -> bool {
        self.failures_in_a_row.load(Ordering::Relaxed) >= self.config.failures.get()
    }

    /// Whether a call is allowed now. An open circuit breaker allows one trial call per `open_for`.
    pub fn admits(&self, now: Instant) -> bool {
        if !self.is_open() {
            return true;
        }
        let mut next_trial = self.next_trial.lock();
        let due = now >= *next_trial;
        if due {
            *next_trial = now + self.config.open_for;
        }
        due
    }

    pub fn succeeded(&self) {
        // Reading before writing avoids contention between the workers while calls succeed.
        if self.failures_in_a_row.load(Ordering::Relaxed) != 0 {
            self.failures_in_a_row.store(0, Ordering::Relaxed);
        }
    }

    pub fn failed(&self, now: Instant) {
        *self.next_trial.lock() = now + self.config.open_for;
        self.failures_in_a_row.fetch_add(1, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_opens_after_failures_in_a_row_and_closes_after_a_good_trial() {
        let config = BreakerConfig::default();
        let breaker = Breaker::new(config);
        let start = Instant::now();
        (1..config.failures.get()).for_each(|_| breaker.failed(start));
        assert!(breaker.admits(start));
        breaker.failed(start);
        assert!(!breaker.admits(start));

        let later = start + config.open_for;
        assert!(breaker.admits(later));
        assert!(!breaker.admits(later), "one trial at a time");
        breaker.succeeded();
        assert!(breaker.admits(later));
    }
}
