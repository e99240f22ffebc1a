//! A provider's addresses, used round-robin. Each address has its own circuit breakers and health
//! status.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use anyhow::{Result, ensure};
use tokio::time::{Instant, timeout_at};

use super::operation::Operation;
use super::slow_operations::SlowOperations;
use crate::config::BreakerConfig;
use crate::config::address::Address;
use crate::ids::OrgCode;
use crate::outbound::{Breaker, Fault};
use crate::refusal::Refusal;

/// `T` is the connection pool for one address.
pub struct Endpoints<T> {
    all: Vec<Endpoint<T>>,
    turn: AtomicUsize,
}

pub struct Endpoint<T> {
    pub address: Address,
    pub transport: T,
    /// Counts the failures that concern every operation. `slow` counts the timeouts.
    breaker: Breaker,
    slow: SlowOperations,
    is_healthy: AtomicBool,
}

impl<T> Endpoints<T> {
    pub fn new(
        addresses: &[Address],
        breaker: BreakerConfig,
        transport: impl Fn(&Address) -> Result<T>,
    ) -> Result<Self> {
        ensure!(!addresses.is_empty(), "`endpoints` is empty; list at least one address");
        let endpoint = |address: &Address| {
            Ok(Endpoint {
                address: address.clone(),
                transport: transport(address)?,
                breaker: Breaker::new(breaker),
                slow: SlowOperations::new(breaker),
                is_healthy: AtomicBool::new(true),
            })
        };
        Ok(Self {
            all: addresses.iter().map(endpoint).collect::<Result<_>>()?,
            turn: AtomicUsize::new(0),
        })
    }

    /// Makes one call. The next address is tried only after [`Fault::Unreachable`].
    pub async fn call<'a, R, F>(
        &'a self,
        operation: Operation,
        deadline: Instant,
        exchange: impl Fn(&'a T) -> F,
    ) -> Result<R, Refusal>
    where
        F: Future<Output = Result<R, Fault>>,
    {
        let count = self.all.len();
        let first = if count == 1 { 0 } else { self.turn.fetch_add(1, Ordering::Relaxed) % count };
        // If every address fails its health check, the health check itself may be at fault. In that
        // case every address is tried.
        let any_healthy = self.all.iter().any(Endpoint::is_healthy);
        let mut cause = None;
        for endpoint in self.all[first..].iter().chain(&self.all[..first]) {
            if (any_healthy && !endpoint.is_healthy()) || !endpoint.admits(operation) {
                continue;
            }
            let address = &endpoint.address;
            let fault = match timeout_at(deadline, exchange(&endpoint.transport)).await {
                Ok(Ok(reply)) => {
                    endpoint.breaker.succeeded();
                    endpoint.slow.answered(operation);
                    return Ok(reply);
                }
                Ok(Err(fault)) => fault,
                Err(_) => {
                    endpoint.note_timeout(operation);
                    return Err(Refusal::ProviderLate);
                }
            };
            match fault {
                // `Broken` counts too: a load balancer with no backend accepts connections and then
                // drops them.
                Fault::Unreachable(_) | Fault::Broken(_) => {
                    endpoint.breaker.failed(std::time::Instant::now());
                }
                Fault::GatewayTimeout => endpoint.note_timeout(operation),
                // The other faults are not counted, because all other calls may succeed.
                Fault::Stale(_) => {}
                Fault::NoMemory(_) => return Err(Refusal::NoMemory),
                Fault::TooLarge(_) | Fault::Undecodable(_) => {
                    return Err(Refusal::Unconvertible(fault.to_string()));
                }
            }
            cause = Some(format!("{address}: {fault}"));
            if !matches!(fault, Fault::Unreachable(_)) {
                break;
            }
            // If the next address answers, no refusal reports this fault. The circuit breaker
            // limits the number of these lines.
            if count > 1 {
                tracing::warn!(%address, cause = %fault, "a provider's address is passed over");
            }
        }
        Err(Refusal::ProviderDown(
            cause.unwrap_or_else(|| "the circuit breaker is open".to_owned()),
        ))
    }

    pub fn any_up(&self) -> bool {
        self.all.iter().any(|it| it.is_healthy() && !it.breaker.is_open() && !it.slow.is_silent())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Endpoint<T>> {
        self.all.iter()
    }
}

impl<T> Endpoint<T> {
    /// Stores the result of a health check, and logs any change of health.
    pub fn note_health(&self, provider: OrgCode, failure: Option<String>) {
        let (is_healthy, address) = (failure.is_none(), &self.address);
        // When there is no traffic, the health check is the circuit breaker's trial call.
        if is_healthy && self.breaker.is_open() && self.breaker.admits(std::time::Instant::now()) {
            self.breaker.succeeded();
        }
        if is_healthy {
            self.slow.end_silence();
        }
        if self.is_healthy.swap(is_healthy, Ordering::Relaxed) == is_healthy {
            return;
        }
        if let Some(cause) = failure {
            tracing::warn!(%provider, %address, cause, "health check failed");
        } else {
            tracing::info!(%provider, %address, "health check passes again");
        }
    }

    fn admits(&self, operation: Operation) -> bool {
        let now = std::time::Instant::now();
        self.slow.admits(operation, now) && self.breaker.admits(now)
    }

    fn note_timeout(&self, operation: Operation) {
        if self.slow.timed_out(operation, std::time::Instant::now()) {
            tracing::warn!(
                address = %self.address,
                api = %operation,
                "one API keeps timing out at this address, so its circuit breaker is open"
            );
        }
    }

    fn is_healthy(&self) -> bool {
        self.is_healthy.load(Ordering::Relaxed)
    }
}
