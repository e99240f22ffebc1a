//! The circuit breakers for timeouts at one address. Each operation has its own, so that one slow
//! API does not shut the provider's other APIs.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::operation::Operation;
use crate::config::BreakerConfig;
use crate::outbound::Breaker;

pub struct SlowOperations {
    config: BreakerConfig,
    /// Only the operations whose last call timed out.
    breakers: Mutex<HashMap<Operation, Breaker>>,
    /// Whether `breakers` has an entry. While nothing times out, calls take no lock.
    has_any: AtomicBool,
    is_silent: AtomicBool,
}

impl SlowOperations {
    pub fn new(config: BreakerConfig) -> Self {
        Self { config, breakers: Mutex::default(), has_any: false.into(), is_silent: false.into() }
    }

    pub fn admits(&self, operation: Operation, now: Instant) -> bool {
        !self.has_any.load(Ordering::Relaxed)
            || self.breakers.lock().get(&operation).is_none_or(|breaker| breaker.admits(now))
    }

    pub fn answered(&self, operation: Operation) {
        if self.has_any.load(Ordering::Relaxed) {
            let mut breakers = self.breakers.lock();
            breakers.remove(&operation);
            self.has_any.store(!breakers.is_empty(), Ordering::Relaxed);
            self.end_silence();
        }
    }

    /// Returns true if this timeout opens the operation's circuit breaker.
    pub fn timed_out(&self, operation: Operation, now: Instant) -> bool {
        let mut breakers = self.breakers.lock();
        let breaker = breakers.entry(operation).or_insert_with(|| Breaker::new(self.config));
        let was_open = breaker.is_open();
        breaker.failed(now);
        let opens = breaker.is_open() && !was_open;
        self.has_any.store(true, Ordering::Relaxed);
        if breakers.values().filter(|breaker| breaker.is_open()).count() > 1 {
            self.is_silent.store(true, Ordering::Relaxed);
        }
        opens
    }

    /// Whether several circuit breakers are open, and the address has answered nothing since the
    /// last timeout. Such an address is reported as down, but is still called for other operations.
    pub fn is_silent(&self) -> bool {
        self.is_silent.load(Ordering::Relaxed)
    }

    pub fn end_silence(&self) {
        self.is_silent.store(false, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_operation_opens_alone_and_two_make_the_address_silent_until_any_answer() {
        let (config, now) = (BreakerConfig::default(), Instant::now());
        let slow = SlowOperations::new(config);
        let all @ [a, b, c] = ["a", "b", "c"].map(Operation::Link);
        let open = |it| (0..=config.failures.get()).filter(|_| slow.timed_out(it, now)).count();
        let state = || (all.map(|it| slow.admits(it, now)), slow.is_silent());
        assert_eq!((open(a), state()), (1, ([false, true, true], false)));
        assert_eq!((open(b), state()), (1, ([false, false, true], true)));
        slow.answered(c);
        assert_eq!(state(), ([false, false, true], false));
        assert!(slow.admits(a, now + config.open_for));
        slow.answered(a);
        assert_eq!(state(), ([true, false, true], false));
    }
}
