//! The timeout, circuit breaker and concurrency limit for one service of one CA.

use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use crate::config::CallsConfig;
use crate::outbound::Breaker;
use crate::refusal::signature::{Failure, Reason};

pub struct CaGuard {
    timeout: Duration,
    breaker: Breaker,
    slots: Semaphore,
    /// The reason to report when the service does not answer.
    silence: Reason,
}

impl CaGuard {
    pub fn new(config: CallsConfig, silence: Reason) -> Self {
        Self {
            timeout: config.timeout,
            breaker: Breaker::new(config.breaker),
            slots: Semaphore::new(config.max_concurrent.get().into()),
            silence,
        }
    }

    /// Only a missing answer counts as a failure for the circuit breaker. An error answer may
    /// concern only one request, and must not block other subjects.
    pub async fn call<T>(
        &self,
        exchange: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let _slot = (self.slots.try_acquire()).map_err(|_| {
            Reason::Busy.because("calls to the CA have reached `calls.max_concurrent`")
        })?;
        self.silence.unless(self.breaker.admits(Instant::now()), "the circuit breaker is open")?;
        let result = tokio::time::timeout(self.timeout, exchange).await.unwrap_or_else(|_| {
            Err(self.silence.because(format_args!("no answer in {:?}", self.timeout)))
        });
        match &result {
            Err(failure) if failure.reason == self.silence => self.breaker.failed(Instant::now()),
            _ => self.breaker.succeeded(),
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::*;

    #[tokio::test]
    async fn silence_opens_the_breaker_and_a_refusal_does_not() {
        let config = CallsConfig { timeout: Duration::from_millis(1), ..CallsConfig::default() };
        let guard = CaGuard::new(config, Reason::CaUnreachable);
        for _ in 0..config.breaker.failures.get() {
            guard.call::<()>(ready(Err(Reason::CaRejected.because("no")))).await.unwrap_err();
        }
        guard.call(ready(Ok(()))).await.unwrap();
        for _ in 0..config.breaker.failures.get() {
            assert!(guard.call::<()>(pending()).await.unwrap_err().detail.contains("no answer"));
        }
        assert!(guard.call(ready(Ok(()))).await.unwrap_err().detail.contains("breaker"));
    }
}
