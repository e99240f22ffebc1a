//! What the relay owes others without being asked: syncing the registry from the portal, weekly
//! statistics for it, and withdrawal notices for providers. docs/operate/portal.md describes them.
//!
//! All that must outlive a crash is in the store. A regime supplies the wire formats, as a
//! [`crate::relay::PortalProtocol`].

pub mod delivery;
pub mod json;
mod metrics;
mod schedule;
pub mod sync;

use std::sync::Arc;

pub use metrics::refresh_metrics;

use crate::relay::Relay;

/// Starts the background work, which lasts as long as the runtime.
pub fn start(relay: &Arc<Relay>) {
    tokio::spawn(schedule::sync_registry(Arc::clone(relay)));
    tokio::spawn(schedule::queue_statistics(Arc::clone(relay)));
    tokio::spawn(schedule::keep_tally(Arc::clone(relay)));
    tokio::spawn(delivery::dispatch(Arc::clone(relay)));
}
