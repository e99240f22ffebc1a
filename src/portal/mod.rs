//! What the relay owes others without being asked: syncing the registry from the portal, weekly
//! statistics for it, and withdrawal notices for providers. docs/portal.md describes them.
//!
//! All that must outlive a crash is in the store. A regime supplies the wire formats, as a
//! [`Protocol`].

mod backoff;
mod letter;
mod link;
pub mod members;
mod metrics;
pub mod outbox;
mod schedule;
pub mod sync;

use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;
use bytes::Bytes;
use http::Request;
use serde_json::Value;

pub use letter::{Backlog, Destination, Envelope, Letter};
pub use link::{Link, Session};
pub use metrics::refresh_metrics;

use crate::names::{ClientId, OrgCode};
use crate::registry::{Changes, Institution, Registry, Service};
use crate::relay::{Relay, Setup};
use crate::stats::{Report, WeekFigures};

/// A regime's calls to its portal.
#[async_trait]
pub trait Protocol: Send + Sync {
    /// Asks for a token with the relay's credential. The reply is that of RFC 6749.
    fn token_request(&self, session: &Session) -> Result<Request<Bytes>>;

    /// What has changed since `mark`, or without one the whole list.
    async fn institutions(
        &self,
        session: &Session<'_>,
        mark: Option<&str>,
    ) -> Result<Changes<OrgCode, Institution>>;

    async fn services(
        &self,
        session: &Session<'_>,
        mark: Option<&str>,
    ) -> Result<Changes<ClientId, Service>>;

    fn statistics(
        &self,
        report: Report,
        figures: &WeekFigures,
        setup: &Setup,
        registry: &Registry,
    ) -> Value;

    /// Returns once the portal has accepted `body`, which [`Self::statistics`] made.
    async fn send_statistics(&self, session: &Session<'_>, body: &Value) -> Result<()>;
}

/// Starts the background work, which lasts as long as the runtime.
pub fn start(relay: &Arc<Relay>) {
    tokio::spawn(schedule::sync_registry(Arc::clone(relay)));
    tokio::spawn(schedule::queue_statistics(Arc::clone(relay)));
    tokio::spawn(schedule::keep_tally(Arc::clone(relay)));
    tokio::spawn(outbox::dispatch(Arc::clone(relay)));
}
