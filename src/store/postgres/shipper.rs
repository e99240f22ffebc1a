//! Ships a node's history to PostgreSQL, exactly once.
//!
//! The shipped position is stored only in PostgreSQL, and advances in the same statement that adds
//! a parcel. So a lost response causes no duplicate, and records lost in a failover are shipped
//! again.
//!
//! An event is committed to `relay.events` together with its change to the tables. The shipper then
//! adds the event to the node's chain. The statement that ships the event's parcel also deletes the
//! event from `relay.events`.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwapOption;
use prometheus::IntGauge;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::Cluster;
use super::events;
use super::session::{RUNTIME, Session};
use crate::bounds;
use crate::history::{Chain, Kind, PARCEL_RECORDS, Parcel, Purpose, Seal, StoredRecord};
use crate::refusal::Refusal;
use crate::store::rocks::Rocks;
use crate::store::state::Engine;
use crate::telemetry::metrics;
use crate::time::korea;

const SHIP: &str = "
    WITH moved AS (
        UPDATE relay.chains SET next = $3, link = $4, filed = $5
        WHERE node = $1 AND next = $2 AND state <> 'retired' RETURNING node
    ), chained AS (
        DELETE FROM relay.events WHERE node IN (SELECT node FROM moved) AND digest = ANY($10)
    )
    INSERT INTO relay.history (node, next, filed, earliest, latest, keys, block)
    SELECT node, $3, $5, $6, $7, $8, $9 FROM moved RETURNING id";

static SHIPPED_AT: LazyLock<IntGauge> = LazyLock::new(|| {
    metrics::gauge(
        "history_shipped_timestamp_seconds",
        "Unix time at which this node last finished shipping its history to PostgreSQL.",
    )
});

pub struct Shipper {
    cluster: Arc<Cluster>,
    local: Arc<Rocks>,
    node: String,
    wanted: Notify,
    rounds_begun: AtomicU64,
    /// The last round that has ended, and the last round that succeeded.
    rounds_ended: watch::Sender<(u64, u64)>,
    is_finishing: AtomicBool,
    shipped: AtomicU64,
    failure: ArcSwapOption<String>,
}

/// Where the node's chain ends in PostgreSQL.
struct End {
    chain: Chain,
    filed: SystemTime,
    /// The week whose partition is known to exist.
    open_week: Option<jiff::civil::Date>,
}

impl Shipper {
    /// Blocks until a first round has run. That round also verifies that the node and PostgreSQL
    /// have the same history.
    pub fn start(cluster: Arc<Cluster>, local: Arc<Rocks>, node: String) -> Result<Arc<Self>> {
        let shipper = Arc::new(Self {
            cluster,
            local,
            node,
            wanted: Notify::new(),
            rounds_begun: AtomicU64::new(0),
            rounds_ended: watch::Sender::new((0, 0)),
            is_finishing: AtomicBool::new(false),
            shipped: AtomicU64::new(0),
            failure: ArcSwapOption::empty(),
        });
        shipper.round(&*shipper.cluster.session()?, &mut None)?;
        let own = Arc::clone(&shipper);
        let thread = std::thread::Builder::new().name("shipper".into()).spawn(move || own.run());
        thread.context("cannot start the shipper").map(|_| shipper)
    }

    /// The first record that PostgreSQL does not have.
    pub fn shipped(&self) -> u64 {
        self.shipped.load(Ordering::Relaxed)
    }

    pub fn write_error(&self) -> Option<String> {
        self.failure.load().as_deref().cloned()
    }

    /// Returns once PostgreSQL has every record that was fsynced before this function was called.
    pub async fn flush(&self) -> Result<(), Refusal> {
        let round = self.rounds_begun.load(Ordering::SeqCst) + 1;
        let mut ended = self.rounds_ended.subscribe();
        self.wanted.notify_one();
        match timeout(bounds::STORE_TIMEOUT, ended.wait_for(|(last, _)| *last >= round)).await {
            Ok(Ok(rounds)) if rounds.1 >= round => Ok(()),
            _ => Err(Refusal::StoreUnavailable),
        }
    }

    /// Tries to ship the remaining records, and then stops the shipper.
    pub async fn finish(&self) {
        self.flush().await.ok();
        self.is_finishing.store(true, Ordering::SeqCst);
        self.wanted.notify_one();
    }

    fn run(&self) {
        let (mut kept, mut open_week, mut failing_since) = (None, None, None);
        loop {
            RUNTIME
                .block_on(async { timeout(bounds::HEARTBEAT, self.wanted.notified()).await.ok() });
            if self.is_finishing.load(Ordering::SeqCst) {
                return;
            }
            let round = self.rounds_begun.fetch_add(1, Ordering::SeqCst) + 1;
            let session = RUNTIME.block_on(self.cluster.servers.keep(&mut kept));
            match session.and_then(|session| self.round(session, &mut open_week)) {
                Ok(()) => {
                    failing_since = None;
                    self.failure.store(None);
                    self.rounds_ended.send_replace((round, round));
                }
                Err(_) if self.is_finishing.load(Ordering::SeqCst) => return,
                Err(error) => {
                    let failure = format!("the history cannot be shipped: {error:#}");
                    let since = failing_since.get_or_insert_with(|| {
                        tracing::warn!("{failure}");
                        Instant::now()
                    });
                    if since.elapsed() > bounds::UNSHIPPED_TIME {
                        self.failure.store(Some(Arc::new(failure)));
                    }
                    self.rounds_ended.send_modify(|(ended, _)| *ended = round);
                }
            }
        }
    }

    fn round(&self, session: &Session, open_week: &mut Option<jiff::civil::Date>) -> Result<()> {
        let row = session.one(
            "SELECT now(), next, link, filed, EXISTS (SELECT FROM relay.events WHERE node = $1)
             FROM relay.chains WHERE node = $1",
            &[&self.node],
        )?;
        let (began, has_events): (SystemTime, bool) = (row.try_get(0)?, row.try_get(4)?);
        let chain = Chain {
            next_sequence: row.try_get::<_, i64>(1)?.try_into()?,
            link: row.try_get::<_, &[u8]>(2)?.try_into()?,
        };
        let mut end = End { chain, filed: row.try_get(3)?, open_week: open_week.take() };
        // Read the seal first, so that it covers only records that are shipped when this round
        // ends.
        let seal = self.local.history_dir().seal(Purpose::End)?.as_ref().map(Seal::to_string);
        if has_events {
            self.chain_events(session, &mut end)?;
        }
        self.ship_all(session, &mut end)?;
        session.query(
            "UPDATE relay.chains SET complete_at = $2, end_seal = $3 WHERE node = $1 AND state = 'open'",
            &[&self.node, &began, &seal],
        )?;
        *open_week = end.open_week;
        self.shipped.store(end.chain.next_sequence, Ordering::Relaxed);
        SHIPPED_AT.set(jiff::Timestamp::now().as_second());
        Ok(())
    }

    fn chain_events(&self, session: &Session, end: &mut End) -> Result<()> {
        loop {
            // Wait for all earlier writes, and ship them. Any event still in `relay.events` after
            // that is not in the chain yet.
            RUNTIME.block_on(self.local.transact(|_| Ok(())))?;
            self.ship_all(session, end)?;
            let sql = format!(
                "SELECT record FROM relay.events WHERE node = $1 ORDER BY id LIMIT {}",
                bounds::SHIPPING_STEP
            );
            let event =
                |row: &tokio_postgres::Row| events::record_in(row.try_get(0)?).map(<[u8]>::to_vec);
            let events: Vec<_> =
                session.query(&sql, &[&self.node])?.iter().map(event).collect::<Result<_>>()?;
            let are_all = events.len() < bounds::SHIPPING_STEP;
            RUNTIME.block_on(self.local.transact(|batch| {
                for event in events {
                    batch.record_encoded(&event);
                }
                Ok(())
            }))?;
            if are_all {
                return Ok(());
            }
        }
    }

    /// Ships every record that has been fsynced so far.
    fn ship_all(&self, session: &Session, end: &mut End) -> Result<()> {
        let own = self.local.chain()?;
        let other_history = || {
            format!(
                "PostgreSQL has a different history for node {}: `data_dir` was copied or restored; \
                 use a new, empty `data_dir`, and retire the old node",
                self.node
            )
        };
        while end.chain.next_sequence < own.next_sequence {
            let first = end.chain.next_sequence;
            let last = own.next_sequence.min(first + bounds::SHIPPING_STEP as u64);
            let (records, mut reached) = (self.local.records(first..last)?, end.chain);
            let pack = |records| {
                let parcel = Parcel::pack(reached, records)?;
                reached = parcel.end;
                Ok((parcel, records))
            };
            let parcels: Vec<_> =
                records.chunks(PARCEL_RECORDS).map(pack).collect::<Result<_>>()?;
            ensure!(last < own.next_sequence || reached == own, other_history());
            for (parcel, records) in parcels {
                self.ship(session, end, &parcel, records)?;
            }
        }
        ensure!(end.chain == own, other_history());
        Ok(())
    }

    fn ship(
        &self,
        session: &Session,
        end: &mut End,
        parcel: &Parcel,
        records: &[StoredRecord],
    ) -> Result<()> {
        let listing = &parcel.listing;
        let (earliest, latest): (SystemTime, SystemTime) =
            (listing.earliest.try_into()?, listing.latest.try_into()?);
        let filed = end.filed.max(latest);
        let week = Some(korea::week_start(korea::date(filed.try_into()?)));
        if end.open_week != week {
            session.query("SELECT FROM relay.open_week($1)", &[&filed])?;
            end.open_week = week;
        }
        let events = records.iter().filter(|stored| stored.record.kind != Kind::Call);
        let events: Vec<_> =
            events.map(|event| events::digest(&events::row_of(&event.bytes))).collect();
        let [first, next] = [end.chain, parcel.end].map(|chain| chain.next_sequence.cast_signed());
        let link = &parcel.end.link[..];
        let added = session.query(
            SHIP,
            &[
                &self.node,
                &first,
                &next,
                &link,
                &filed,
                &earliest,
                &latest,
                &listing.keys,
                &parcel.bytes,
                &events,
            ],
        )?;
        ensure!(
            !added.is_empty(),
            "node {} is retired, or its shipped position in PostgreSQL changed unexpectedly",
            self.node
        );
        (end.chain, end.filed) = (parcel.end, filed);
        Ok(())
    }
}
