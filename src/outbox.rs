//! Outbox messages and outbox entries. Every stored type here is stored by position: adding or
//! reordering a field needs a new format version.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::bounds;
use crate::ids::{ConsentId, OrgCode};
use crate::stats::Report;
use crate::time::backoff;

/// Identifies what to send. The content is built from the store when the message is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OutboxMessage {
    Statistics(Report),
    Withdrawal { provider: OrgCode, consent: ConsentId },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Destination {
    Portal,
    Provider(OrgCode),
}

/// A message with its retry state. The outbox has at most one entry for each message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OutboxEntry {
    pub message: OutboxMessage,
    pub posted_at: Timestamp,
    pub failures: u32,
    pub next_try: Timestamp,
    pub last_error: Option<String>,
}

/// The outbox entries that wait for one destination, counted up to a limit.
pub struct Backlog {
    pub destination: Destination,
    pub letters: usize,
    pub oldest: Timestamp,
    pub last_error: Option<String>,
}

impl OutboxMessage {
    pub fn destination(self) -> Destination {
        match self {
            Self::Statistics(_) => Destination::Portal,
            Self::Withdrawal { provider, .. } => Destination::Provider(provider),
        }
    }
}

impl OutboxEntry {
    pub fn new(message: OutboxMessage, now: Timestamp) -> Self {
        Self { message, posted_at: now, failures: 0, next_try: now, last_error: None }
    }

    /// A wait longer than any backoff means that the clock has been set back.
    pub fn is_due(&self, now: Timestamp) -> bool {
        self.failures == 0
            || self.next_try <= now
            || self.next_try > now + bounds::OUTBOX_RETRY_WAIT
    }

    pub fn failed(&self, error: String, now: Timestamp) -> Self {
        let failures = self.failures.saturating_add(1);
        let next_try = now + backoff::after(failures, bounds::OUTBOX_RETRY_WAIT);
        Self { failures, next_try, last_error: Some(error), ..*self }
    }
}

impl fmt::Display for OutboxMessage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Statistics(Report { provider, week, transfers }) => {
                let transfers = format!("{transfers:?}").to_lowercase();
                write!(f, "the statistics of {provider} for {week} ({transfers})")
            }
            Self::Withdrawal { consent, .. } => write!(f, "the withdrawal of consent {consent}"),
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Portal => f.pad("portal"),
            Self::Provider(code) => code.fmt(f),
        }
    }
}
