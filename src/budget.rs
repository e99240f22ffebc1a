//! A listener's memory budget, and each caller's share of it.
//!
//! Every buffer that a caller can make the relay hold has a [`Charge`], which ends when the buffer
//! is freed. A charge that does not fit fails at once. Nothing waits for memory, so nothing can
//! deadlock on it.
//!
//! A caller may hold only a multiple of what is still free. So no number of callers fills the
//! budget completely, and a caller that holds little is refused last.

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec, IntGaugeVec};

use crate::bounds;
use crate::refusal::Refusal;
use crate::telemetry::{logging, metrics};

static ALL: Mutex<Vec<Weak<Budget>>> = Mutex::new(Vec::new());
static SIZE: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    metrics::gauges("memory_budget_bytes", "The listener's memory budget.", &["listener"])
});
static USED: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    metrics::gauges("memory_used_bytes", "The part of the memory budget in use.", &["listener"])
});
static REFUSALS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Connections, calls, bodies and replies that did not fit the memory budget.";
    metrics::counters("memory_refusals_total", help, &["listener"])
});

tokio::task_local! {
    /// The account of the call that is running. Every provider reply that the call reads is charged
    /// to this account, whichever stage asked for the reply.
    static CURRENT: Option<Arc<Account>>;
}

pub struct Budget {
    listener: &'static str,
    size: usize,
    used: AtomicUsize,
    /// Unknown callers choose the map's keys, so the map uses the standard library's keyed hasher.
    accounts: Mutex<HashMap<Holder, Weak<Account>>>,
    refusals: IntCounter,
}

/// Who counts as one caller.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Holder {
    Address(IpAddr),
    /// A certificate's serialNumber, or else its fingerprint.
    Certificate(Arc<str>),
    /// Every certificate that is not registered, or that comes from another address.
    Unregistered,
}

/// What one caller holds of a budget.
pub struct Account {
    budget: Arc<Budget>,
    holder: Holder,
    used: AtomicUsize,
}

/// What a charge is for. The number says how many times the free memory a caller may hold.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// A large body or reply. One caller can reach half of the budget.
    Payload = 1,
    /// A connection, or a call with a small body. One caller can reach two thirds.
    Call = 2,
    /// A call that is only refused and recorded. One caller can reach three quarters.
    Refusal = 3,
    /// An HTTP/2 connection's tables, which have already grown. One caller can reach four fifths.
    Tables = 4,
}

/// Bytes of a budget, until this value is dropped.
#[derive(Default)]
pub struct Charge {
    account: Option<Arc<Account>>,
    bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the listener's memory budget, or the caller's share of it, is used up")]
pub struct NoMemory;

struct Charged {
    bytes: Bytes,
    _charge: Charge,
}

impl Budget {
    pub fn new(listener: &'static str, size: usize) -> Arc<Self> {
        let refusals = REFUSALS.with_label_values(&[listener]);
        let accounts = Mutex::default();
        let budget = Arc::new(Self { listener, size, used: 0.into(), accounts, refusals });
        ALL.lock().push(Arc::downgrade(&budget));
        budget
    }

    pub fn account(self: &Arc<Self>, holder: Holder) -> Arc<Account> {
        let mut accounts = self.accounts.lock();
        if let Some(account) = accounts.get(&holder).and_then(Weak::upgrade) {
            return account;
        }
        let budget = Arc::clone(self);
        let account = Arc::new(Account { budget, holder: holder.clone(), used: 0.into() });
        accounts.insert(holder, Arc::downgrade(&account));
        account
    }

    /// Whether more is in use than one caller can hold alone.
    pub fn is_scarce(&self) -> bool {
        self.used.load(Ordering::Relaxed) > self.size - self.size / 5
    }
}

impl Account {
    pub fn charge(self: &Arc<Self>, bytes: usize, purpose: Purpose) -> Result<Charge, NoMemory> {
        self.take(bytes, purpose)?;
        Ok(Charge { account: Some(Arc::clone(self)), bytes })
    }

    /// Runs a call. [`Charge::grow_to`] and [`hold`] then charge this account.
    pub fn pays_for<F: Future>(self: Arc<Self>, call: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(Some(self), call)
    }

    fn take(&self, bytes: usize, purpose: Purpose) -> Result<(), NoMemory> {
        let budget = &self.budget;
        if bytes <= budget.size {
            let own = self.used.fetch_add(bytes, Ordering::Relaxed) + bytes;
            let all = budget.used.fetch_add(bytes, Ordering::Relaxed) + bytes;
            if own <= budget.size.saturating_sub(all).saturating_mul(purpose as usize) {
                return Ok(());
            }
            self.give_back(bytes);
        }
        budget.refusals.inc();
        if logging::may_log_unknown_caller() {
            tracing::warn!(
                listener = budget.listener,
                caller = %self.holder,
                wanted_bytes = bytes,
                caller_bytes = self.used.load(Ordering::Relaxed),
                used_bytes = budget.used.load(Ordering::Relaxed),
                max_memory_bytes = budget.size,
                "refused: {NoMemory}"
            );
        }
        Err(NoMemory)
    }

    fn give_back(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Ordering::Relaxed);
        self.budget.used.fetch_sub(bytes, Ordering::Relaxed);
    }
}

impl Charge {
    /// Covers a body or a reply of `bytes` for the running call. A small payload is already part of
    /// the call's own charge. Work outside any call has no budget.
    pub fn grow_to(&mut self, bytes: usize) -> Result<(), NoMemory> {
        if bytes <= self.bytes.max(bounds::SMALL_PAYLOAD_BYTES) {
            return Ok(());
        }
        if self.account.is_none() {
            self.account = CURRENT.try_with(Option::clone).ok().flatten();
        }
        self.raise_to(bytes, Purpose::Payload)
    }

    /// Raises the charge on the account that it already has. The charge never falls.
    pub fn raise_to(&mut self, bytes: usize, purpose: Purpose) -> Result<(), NoMemory> {
        if let Some(account) = self.account.as_ref().filter(|_| bytes > self.bytes) {
            account.take(bytes - self.bytes, purpose)?;
            self.bytes = bytes;
        }
        Ok(())
    }

    /// Like [`Self::grow_to`], for a buffer that holds `length` bytes and grows by doubling.
    pub fn grow_with(&mut self, length: usize) -> Result<(), NoMemory> {
        self.grow_to(length.saturating_mul(2))
    }

    /// The charge ends when the last reference to the returned bytes is dropped.
    pub fn attach(self, bytes: Bytes) -> Bytes {
        if self.bytes == 0 { bytes } else { Bytes::from_owner(Charged { bytes, _charge: self }) }
    }
}

/// Charges a reply's body to the running call, until the body has been sent.
pub fn hold(body: &mut Bytes) -> Result<(), NoMemory> {
    let mut charge = Charge::default();
    charge.grow_to(body.len())?;
    *body = charge.attach(std::mem::take(body));
    Ok(())
}

/// Runs work that serves all callers, such as fetching a CRL. The running call is not charged.
pub fn exempt<F: Future>(work: F) -> impl Future<Output = F::Output> {
    CURRENT.scope(None, work)
}

/// Sets the gauges. The listeners of leased lines share one label, so their values are added.
pub fn refresh_metrics() {
    let mut sums = HashMap::<_, (usize, usize)>::new();
    for budget in ALL.lock().iter().filter_map(Weak::upgrade) {
        let (size, used) = sums.entry(budget.listener).or_default();
        *size = size.saturating_add(budget.size);
        *used += budget.used.load(Ordering::Relaxed);
    }
    for (listener, (size, used)) in sums {
        SIZE.with_label_values(&[listener]).set(size.try_into().unwrap_or(i64::MAX));
        USED.with_label_values(&[listener]).set(used.try_into().unwrap_or(i64::MAX));
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if let Some(account) = &self.account {
            account.give_back(self.bytes);
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        let mut accounts = self.budget.accounts.lock();
        // The same caller may already have opened a new account.
        if accounts.get(&self.holder).is_some_and(|account| account.strong_count() == 0) {
            accounts.remove(&self.holder);
        }
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl From<NoMemory> for Refusal {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(ip) => write!(f, "{ip}"),
            Self::Certificate(name) => write!(f, "{}", name.escape_debug()),
            Self::Unregistered => f.write_str("unregistered certificates"),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn account(budget: &Arc<Budget>, number: u8) -> Arc<Account> {
        budget.account(Holder::Address([127, 0, 0, number].into()))
    }

    fn fill(account: &Arc<Account>, purpose: Purpose) -> Vec<Charge> {
        std::iter::from_fn(|| account.charge(1, purpose).ok()).collect()
    }

    #[test]
    fn one_caller_reaches_from_a_half_to_four_fifths() {
        let budget = Budget::new("test", 120);
        let purposes = [Purpose::Payload, Purpose::Call, Purpose::Refusal, Purpose::Tables];
        let held = purposes.map(|purpose| fill(&account(&budget, 1), purpose));
        assert_eq!(held.each_ref().map(Vec::len), [60, 20, 10, 6]);
        assert!(!budget.is_scarce());
        let second = fill(&account(&budget, 2), Purpose::Payload);
        assert_eq!(second.len(), 12);
        assert!(budget.is_scarce());

        drop((held, second));
        assert_eq!(budget.used.load(Ordering::Relaxed), 0);
        assert!(budget.accounts.lock().is_empty());
    }

    #[test]
    fn a_payload_is_charged_until_its_last_reference_is_dropped() {
        let budget = Budget::new("test", 100_000);
        let used = || budget.used.load(Ordering::Relaxed);
        let held = |length| {
            let mut body = Bytes::from(vec![7; length]);
            hold(&mut body).map(|()| body)
        };
        let call = async {
            let small = held(bounds::SMALL_PAYLOAD_BYTES).unwrap();
            assert_eq!((small.len(), used()), (bounds::SMALL_PAYLOAD_BYTES, 0));
            assert_eq!(held(50_001), Err(NoMemory));
            assert!(exempt(async { held(200_000) }).await.is_ok());
            held(50_000).unwrap().slice(..1)
        };
        let part = account(&budget, 1).pays_for(call).now_or_never().unwrap();
        assert_eq!((&part[..], used()), (&[7][..], 50_000));
        drop(part);
        assert_eq!(used(), 0);
    }
}
