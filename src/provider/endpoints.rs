//! A provider's addresses, used round-robin. Each address has its own circuit breaker and health
//! status.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use anyhow::{Result, ensure};
use tokio::time::{Instant, timeout_at};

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
    breaker: Breaker,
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
            let (transport, breaker) = (transport(address)?, Breaker::new(breaker));
            Ok(Endpoint {
                address: address.clone(),
                transport,
                breaker,
                is_healthy: AtomicBool::new(true),
            })
        };
        Ok(Self {
            all: addresses.iter().map(endpoint).collect::<Result<_>>()?,
            turn: AtomicUsize::new(0),
        })
    }

    /// Makes one call. The next address is tried only if nothing has been sent yet.
    pub async fn call<'a, R, F>(
        &'a self,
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
            if (any_healthy && !endpoint.is_healthy())
                || !endpoint.breaker.admits(std::time::Instant::now())
            {
                continue;
            }
            let address = &endpoint.address;
            let outcome = timeout_at(deadline, exchange(&endpoint.transport)).await;
            match &outcome {
                Ok(Ok(_)) => endpoint.breaker.succeeded(),
                // Not counted as a failure: one reply may be too large while all other calls
                // succeed.
                Ok(Err(Fault::TooLarge(_) | Fault::NoMemory(_))) => {}
                // `Broken` counts too: a load balancer with no backend accepts connections and then
                // drops them.
                Ok(Err(Fault::Unreachable(_) | Fault::Broken(_))) | Err(_) => {
                    endpoint.breaker.failed(std::time::Instant::now());
                }
            }
            match outcome.map_err(|_| Refusal::ProviderLate)? {
                Ok(reply) => return Ok(reply),
                Err(fault @ Fault::Unreachable(_)) => cause = Some(format!("{address}: {fault}")),
                Err(fault @ Fault::Broken(_)) => {
                    return Err(Refusal::ProviderDown(format!("{address}: {fault}")));
                }
                Err(Fault::NoMemory(_)) => return Err(Refusal::NoMemory),
                Err(fault @ Fault::TooLarge(_)) => {
                    return Err(Refusal::Unconvertible(fault.to_string()));
                }
            }
        }
        Err(Refusal::ProviderDown(
            cause.unwrap_or_else(|| "the circuit breaker is open".to_owned()),
        ))
    }

    pub fn any_up(&self) -> bool {
        self.all.iter().any(|endpoint| endpoint.is_healthy() && !endpoint.breaker.is_open())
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
        if self.is_healthy.swap(is_healthy, Ordering::Relaxed) == is_healthy {
            return;
        }
        if let Some(cause) = failure {
            tracing::warn!(%provider, %address, cause, "health check failed");
        } else {
            tracing::info!(%provider, %address, "health check passes again");
        }
    }

    fn is_healthy(&self) -> bool {
        self.is_healthy.load(Ordering::Relaxed)
    }
}
