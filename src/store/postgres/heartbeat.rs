//! A node's heartbeat. The heartbeat proves that the node can write to the primary and has the
//! current registry, and tries to take or renew the leader's lease. This module also reports the
//! node's use of the rate limits.
//!
//! Clocks on different machines are never compared. A node measures its lease from before it sends
//! a heartbeat, and the database measures from after. So the lease expires on the node first.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::Result;
use arc_swap::ArcSwapOption;
use prometheus::IntGauge;
use tokio::time::sleep;

use super::Postgres;
use super::session::{RUNTIME, Session};
use crate::bounds::{HEARTBEAT, NODE_LEASE};
use crate::limits::Spent;
use crate::refusal::Refusal;
use crate::store::state::tables::REGISTRY_KEY;
use crate::telemetry::metrics;

/// The stored registry starts with the storage key's number and a nonce. The nonce is new at each
/// change, so this prefix serves as the registry's version.
const REGISTRY_VERSION: &str =
    "coalesce((SELECT substring(value FOR 14) FROM relay.portal WHERE key = $1), '')";

static LEADS: LazyLock<IntGauge> = LazyLock::new(|| {
    metrics::gauge("cluster_leader", "1 on the leader, the node that runs the background jobs.")
});

#[derive(Default)]
pub struct Pulse(ArcSwapOption<Result<Beat, String>>);

struct Beat {
    sent_at: Instant,
    leads: bool,
}

impl Pulse {
    pub fn write_error(&self) -> Option<String> {
        match self.0.load().as_deref() {
            Some(Ok(beat)) if beat.sent_at.elapsed() < NODE_LEASE => None,
            Some(Err(failure)) => Some(failure.clone()),
            _ => Some("PostgreSQL has not answered this node's heartbeat".to_owned()),
        }
    }

    pub fn leads(&self) -> bool {
        matches!(self.0.load().as_deref(), Some(Ok(it)) if it.leads && it.sent_at.elapsed() < NODE_LEASE)
    }
}

impl Postgres {
    /// Sends heartbeats until the store closes. Runs `load_registry` whenever the stored registry
    /// has changed.
    pub fn keep_beating<F: Future<Output = Result<(), Refusal>> + Send>(
        self: &Arc<Self>,
        load_registry: impl Fn() -> F + Send + Sync + 'static,
    ) {
        let store = Arc::clone(self);
        RUNTIME.spawn(self.closing.clone().run_until_cancelled_owned(async move {
            let (mut session, mut loaded) = (None, None);
            loop {
                let beat = async {
                    let sent_at = Instant::now();
                    let session = store.cluster.servers.keep(&mut session).await?;
                    let (leads, version) = store.beat(session, loaded.as_deref()).await?;
                    if loaded.as_ref() != Some(&version) {
                        load_registry().await?;
                        loaded = Some(version);
                    }
                    anyhow::Ok(Beat { sent_at, leads })
                };
                store.note(beat.await.map_err(|error| format!("{error:#}")));
                sleep(HEARTBEAT).await;
            }
        }));
    }

    /// Returns once every node that accepts calls has loaded the current registry.
    pub async fn spread_registry(&self) {
        let sql = format!(
            "SELECT FROM relay.nodes WHERE seen_at > now() - make_interval(secs => $2)
             AND registry IS DISTINCT FROM {REGISTRY_VERSION}"
        );
        let all_have_it = async {
            loop {
                let sql = sql.clone();
                let behind = self.cluster.run(NODE_LEASE, move |session, _| {
                    session.query(&sql, &[&REGISTRY_KEY, &NODE_LEASE.as_secs_f64()])
                });
                if behind.await.is_ok_and(|nodes| nodes.is_empty()) {
                    return;
                }
                sleep(HEARTBEAT / 4).await;
            }
        };
        // After one lease period, a node without the new registry has stopped accepting calls.
        tokio::time::timeout(NODE_LEASE, all_have_it).await.ok();
    }

    /// Adds this node's usage to the cluster's rate limit buckets. Returns the time until each
    /// bucket is full again.
    pub async fn spend(&self, spent: &[Spent]) -> Result<Vec<(String, Duration)>> {
        let (buckets, costs): (Vec<_>, Vec<_>) =
            spent.iter().map(|it| (it.bucket.clone(), it.cost.as_secs_f64())).unzip();
        let report = self.cluster.run(NODE_LEASE, move |session, _| {
            let rows = session.query(
                "INSERT INTO relay.rates AS rate
                 SELECT bucket, now() + make_interval(secs => cost)
                 FROM unnest($1::text[], $2::float8[]) AS spent (bucket, cost) ORDER BY bucket
                 ON CONFLICT (bucket) DO UPDATE
                 SET full_at = greatest(rate.full_at, now()) + (excluded.full_at - now())
                 RETURNING bucket, extract(epoch FROM full_at - now())::float8",
                &[&buckets, &costs],
            )?;
            let wait = |row: &tokio_postgres::Row| {
                Ok((row.try_get(0)?, Duration::try_from_secs_f64(row.try_get(1)?)?))
            };
            rows.iter().map(wait).collect()
        });
        report.await
    }

    /// Returns whether this node is the leader, and the registry's version.
    async fn beat(&self, session: &Session, loaded: Option<&[u8]>) -> Result<(bool, Vec<u8>)> {
        let sql = format!(
            "WITH seen AS (
                 UPDATE relay.nodes SET seen_at = now(), registry = $3 WHERE node = $2 RETURNING node
             ), led AS (
                 UPDATE relay.lead SET node = $2, until = now() + make_interval(secs => $4)
                 WHERE node = $2 OR until < now() RETURNING node
             )
             SELECT EXISTS (SELECT FROM led), {REGISTRY_VERSION}
             FROM seen JOIN relay.chains USING (node) WHERE state <> 'retired'"
        );
        let lease = NODE_LEASE.as_secs_f64();
        let rows = session.ask(&sql, &[&REGISTRY_KEY, &self.node, &loaded, &lease]).await?;
        let Some(row) = rows.first() else {
            anyhow::bail!("node {} has been retired, or is missing from the database", self.node)
        };
        Ok((row.try_get(0)?, row.try_get(1)?))
    }

    fn note(&self, beat: Result<Beat, String>) {
        let had_failed = matches!(self.pulse.0.load().as_deref(), Some(Err(_)));
        match &beat {
            Ok(_) if had_failed => tracing::info!("PostgreSQL is available again"),
            Ok(_) => {}
            Err(failure) => {
                if !had_failed {
                    tracing::error!("calls are refused until PostgreSQL answers: {failure}");
                }
                self.cluster.servers.distrust_sessions();
            }
        }
        let led = self.pulse.leads();
        self.pulse.0.store(Some(Arc::new(beat)));
        if self.pulse.leads() && !led {
            tracing::info!(node = self.node, "this node is the leader and runs the jobs");
        }
        LEADS.set(self.pulse.leads().into());
    }
}
