//! The relay's background work: the registry sync, weekly statistics for the portal, and withdrawal
//! notices for providers. See docs/operate/portal.md.
//!
//! All state that must survive a crash is in the store. Each regime supplies its wire formats as a
//! [`crate::relay::PortalProtocol`].

pub mod delivery;
pub mod json;
mod metrics;
mod schedule;
pub mod sync;

use std::sync::Arc;

pub use metrics::refresh_metrics;

use crate::relay::Relay;

/// Starts the background tasks, which run until the runtime stops.
pub fn start(relay: &Arc<Relay>) {
    tokio::spawn(schedule::sync_registry(Arc::clone(relay)));
    tokio::spawn(schedule::queue_statistics(Arc::clone(relay)));
    tokio::spawn(schedule::keep_tally(Arc::clone(relay)));
    tokio::spawn(delivery::dispatch(Arc::clone(relay)));
}
