//! The relay's state, and the pipeline that every call passes through (`pipeline`).

mod attribution;
mod availability;
mod cluster;
mod context;
mod logins;
mod offer;
mod pass_through;
mod pipeline;
mod portal;
mod regime;
mod registry;
mod resident_number;
mod sequence;
mod setup;
mod signed;
mod support_token;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwap;
use jiff::Timestamp;
use tokio::sync::{Mutex, Semaphore};

pub use availability::Availability;
pub use context::CallContext;
pub use logins::unless_overtaken;
pub use pipeline::Partner;
pub use portal::client::PortalClient;
pub use portal::protocol::PortalProtocol;
pub use regime::{DataRequest, Dialect, Endpoint, Regime, Reply};
pub use setup::Setup;
pub use signed::{Signature, SignedRequest};

use crate::bounds;
use crate::config::DmzConfig;
use crate::history::Origin;
use crate::ids::TranId;
use crate::keys::store_keys::StoreKeys;
use crate::registry::Registry;
use crate::store::Store;

pub struct Relay {
    pub store: Arc<dyn Store>,
    pub store_keys: Arc<StoreKeys>,
    setup: ArcSwap<Setup>,
    registry: ArcSwap<Registry>,
    /// Locked while the registry is replaced, so that an older registry cannot overwrite a newer
    /// one.
    composing: Mutex<()>,
    /// Each call keeps a semaphore permit from its arrival until its record is written.
    in_flight: Semaphore,
    is_draining: AtomicBool,
}

impl Relay {
    pub fn new(
        setup: Setup,
        registry: Registry,
        store_keys: Arc<StoreKeys>,
        store: Arc<dyn Store>,
    ) -> Self {
        setup.take_numbers_from(&store);
        Self {
            store,
            store_keys,
            setup: ArcSwap::from_pointee(setup),
            registry: ArcSwap::from_pointee(registry),
            composing: Mutex::default(),
            in_flight: Semaphore::new(bounds::CALLS_IN_FLIGHT),
            is_draining: AtomicBool::new(false),
        }
    }

    pub fn setup(&self) -> Arc<Setup> {
        self.setup.load_full()
    }

    pub fn dmz(&self) -> Arc<DmzConfig> {
        Arc::clone(&self.setup.load().config.dmz)
    }

    pub fn registry(&self) -> Arc<Registry> {
        self.registry.load_full()
    }

    pub fn why_not_ready(&self) -> Option<String> {
        let draining = self.is_draining.load(Ordering::Relaxed);
        draining
            .then(|| "the relay is stopping".to_owned())
            .or_else(|| self.store.write_error())
            .or_else(|| {
                let awaits_portal = self.registry.load().awaits_portal;
                awaits_portal
                    .then(|| "waiting for the first registry sync from the portal".to_owned())
            })
    }

    pub fn begin_draining(&self) {
        self.is_draining.store(true, Ordering::Relaxed);
    }

    /// The origin of an event. `cause` is the transaction id of the call that led to the event.
    pub fn origin(&self, now: Timestamp, cause: Option<TranId>) -> Origin {
        Origin { now, tran_id: self.setup.load().new_tran_id(), cause }
    }
}
