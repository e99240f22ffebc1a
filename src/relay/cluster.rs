//! Keeps a node's in-memory registry and rate limits consistent with the cluster.

use std::sync::Arc;
use std::time::Instant;

use super::Relay;
use crate::bounds::{HEARTBEAT, NODE_LEASE};
use crate::store::postgres::Postgres;

impl Relay {
    /// Starts the background tasks, which run as long as the runtime.
    ///
    /// Waits for the first heartbeat, because the node is not ready before it and callers may have
    /// been queuing during a restart.
    pub async fn follow(self: &Arc<Self>, cluster: &Arc<Postgres>) {
        let relay = Arc::clone(self);
        cluster.keep_beating(move || {
            let relay = Arc::clone(&relay);
            async move { relay.refresh_registry().await }
        });
        cluster.keep_tidy(self.setup().config.history.clone());
        tokio::spawn(Arc::clone(self).share_rates(Arc::clone(cluster)));
        let started = Instant::now();
        while self.store.write_error().is_some() && started.elapsed() < NODE_LEASE {
            tokio::time::sleep(HEARTBEAT / 25).await;
        }
    }

    async fn share_rates(self: Arc<Self>, cluster: Arc<Postgres>) {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            let setup = self.setup();
            let (spent, receipt) = setup.limits.rates().report();
            if spent.is_empty() || self.store.write_error().is_some() {
                continue;
            }
            match cluster.spend(&spent).await {
                Ok(waits) => receipt.settle(waits),
                Err(error) => tracing::warn!(
                    "the cluster may exceed its rate limits: cannot report usage to \
                     PostgreSQL: {error:#}"
                ),
            }
        }
    }
}
