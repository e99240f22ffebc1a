//! The relay's state, for Prometheus, the console and `mydata-relay status`.

mod disks;
mod gauges;
mod reading;
mod summary;
mod trend;
pub mod wording;

use std::sync::Arc;

use jiff::Timestamp;

pub use summary::Summary;
pub use trend::Point;

use crate::pki::expiry::Expiry;
use crate::relay::Relay;
use crate::{bounds, portal};
use trend::Trend;

pub struct Watch {
    pub relay: Arc<Relay>,
    /// A callback, because the listeners own the CRLs and replace them without a reload.
    crls: Box<dyn Fn() -> Vec<Expiry> + Send + Sync>,
    started_at: Timestamp,
    trend: Trend,
}

impl Watch {
    /// Starts a task that reads the counters periodically, until the runtime stops.
    pub fn start(
        relay: Arc<Relay>,
        crls: impl Fn() -> Vec<Expiry> + Send + Sync + 'static,
    ) -> Arc<Self> {
        let (crls, started_at) = (Box::new(crls), Timestamp::now());
        let watch = Arc::new(Self { relay, crls, started_at, trend: Trend::new() });
        let reader = Arc::clone(&watch);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(bounds::TREND_STEP).await;
                reader.trend.take_reading();
            }
        });
        watch
    }

    /// Updates the series that are computed only for a scrape.
    pub async fn refresh_metrics(&self) {
        let setup = self.relay.setup();
        let ((), disks) =
            tokio::join!(portal::refresh_metrics(&self.relay), disks::measure(&setup.config));
        gauges::set(&self.relay, &self.expiries(), &disks);
    }

    /// Sorted, earliest first.
    fn expiries(&self) -> Vec<Expiry> {
        let mut all = [self.relay.setup().expiries.clone(), (self.crls)()].concat();
        all.sort_by_key(|expiry| expiry.at);
        all
    }
}
