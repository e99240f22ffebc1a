//! Looks up and verifies the history of all nodes.
//!
//! A record's position in the cluster's history is its parcel's id times 512, plus the record's
//! position within the parcel.

use std::ops::ControlFlow;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use tokio_postgres::Row;

use super::session::Session;
use crate::bounds;
use crate::history::{
    self, Block, Filter, Found, Listing, PARCEL_RECORDS, Parcel, Purpose, Query, Record, Report,
    Seal,
};
use crate::keys::seal::PublicKeys;

const PARCELS_AT_ONCE: usize = 32;
const PLACES: u64 = PARCEL_RECORDS as u64;

impl Session {
    pub(super) fn find(&self, query: &Query) -> Result<Found> {
        Found::gather(query, |visit| self.search(query.start, &query.filter, visit))
    }

    /// Visits the records that match `filter`, from `start` on, in the order of shipping. Returns
    /// what could not be read, and the nodes whose records may be missing.
    pub fn search(
        &self,
        start: u64,
        filter: &Filter,
        mut visit: impl FnMut(u64, Record) -> Result<ControlFlow<()>>,
    ) -> Result<Vec<String>> {
        let mut faults = self.lagging(filter.until)?;
        let keys = Listing::keys_of(filter);
        // Few parcels have such a key, so `+ 0` below stops the planner from using the index on
        // `id`.
        let is_rare =
            filter.tran_id.is_some() || filter.consent.is_some() || filter.subject.is_some();
        let sql = format!(
            "SELECT id, next, block FROM relay.history
             WHERE id >= $1 AND filed >= $2 AND latest >= $2 AND earliest < $3 AND {}
             ORDER BY id {} LIMIT {PARCELS_AT_ONCE}",
            if keys.is_empty() { "cardinality($4::integer[]) = 0" } else { "keys @> $4" },
            if is_rare { "+ 0" } else { "" },
        );
        let period = [filter.from.unwrap_or_default(), filter.until.unwrap_or(Timestamp::MAX)];
        let [from, until] =
            period.map(|time| SystemTime::try_from(time.max(Timestamp::UNIX_EPOCH)));
        let (from, until) = (from?, until?);
        let mut next = (start / PLACES).cast_signed();
        loop {
            let rows = self.query(&sql, &[&next, &from, &until, &keys])?;
            for row in &rows {
                let id: i64 = row.try_get("id")?;
                next = id + 1;
                let records =
                    block(row).and_then(|block| block.decoded()).unwrap_or_else(|error| {
                        if faults.len() < bounds::HISTORY_FAULTS {
                            faults.push(format!("parcel {id}: {error:#}"));
                        }
                        Vec::new()
                    });
                for (record, place) in records.into_iter().zip(id.cast_unsigned() * PLACES..) {
                    if place >= start && filter.admits(&record) && visit(place, record)?.is_break()
                    {
                        return Ok(faults);
                    }
                }
            }
            if rows.len() < PARCELS_AT_ONCE {
                return Ok(faults);
            }
        }
    }

    /// Recomputes each node's chain, and verifies the chain against that node's seals.
    pub fn verify(&self, keys: &PublicKeys) -> Result<Vec<(String, Report)>> {
        let chains = self.query(
            "SELECT node, next, start_seal, end_seal FROM relay.chains ORDER BY node",
            &[],
        )?;
        let stray = "SELECT id FROM relay.history WHERE node NOT IN (SELECT node FROM relay.chains) LIMIT 1";
        if let Some(row) = self.query(stray, &[])?.first() {
            bail!("parcel {} is in no node's chain", row.try_get::<_, i64>(0)?);
        }
        let verify = |row: &Row| {
            let node: String = row.try_get("node")?;
            let report =
                self.verify_chain(&node, row, keys).with_context(|| format!("node {node}"))?;
            Ok((node, report))
        };
        chains.iter().map(verify).collect()
    }

    /// The parcels of `node` that end after record `after`, in order.
    pub(super) fn parcels<'a>(
        &'a self,
        node: &'a str,
        after: u64,
    ) -> impl Iterator<Item = Result<Row>> + 'a {
        let sql = format!(
            "SELECT id, next, filed, earliest, latest, keys, block FROM relay.history
             WHERE node = $1 AND next > $2 ORDER BY next LIMIT {PARCELS_AT_ONCE}"
        );
        let mut after = Some(after.cast_signed());
        let pages = std::iter::from_fn(move || match self.query(&sql, &[&node, &after.take()?]) {
            Ok(rows) => {
                after = rows.get(PARCELS_AT_ONCE - 1).map(|last| last.get("next"));
                Some(rows.into_iter().map(Ok).collect())
            }
            Err(error) => Some(vec![Err(error)]),
        });
        pages.flatten()
    }

    fn verify_chain(&self, node: &str, chain: &Row, keys: &PublicKeys) -> Result<Report> {
        let seal = |purpose: Purpose| {
            let column = format!("{}_seal", purpose.as_str());
            let read = |text: &str| {
                let seal: Seal = text.parse()?;
                ensure!(
                    seal.purpose == purpose,
                    "the seal has the wrong purpose (`start` or `end`)"
                );
                seal.check(keys).map(|()| seal)
            };
            chain.try_get::<_, Option<&str>>(&*column)?.map(read).transpose().context(column)
        };
        let (start, end) = (seal(Purpose::Start)?, seal(Purpose::End)?);
        let start = start.map(|seal| seal.chain).unwrap_or_default();
        let shipped: u64 = chain.try_get::<_, i64>("next")?.try_into()?;
        // The verifier would skip an extra, overlapping parcel, but look-ups would still return it.
        let mut reached = start.next_sequence;
        let blocks = self.parcels(node, reached).map(|row| {
            let block = listed_block(&row?)?;
            ensure!(block.first_sequence >= reached, "a parcel overlaps the previous parcel");
            reached = block.end.next_sequence;
            Ok(block)
        });
        let mut report = history::verify_blocks(start, blocks, end.into_iter().collect());
        let spare = self.query(
            "SELECT next FROM relay.history WHERE node = $1
             GROUP BY next HAVING count(*) > 1 OR next <= $2 LIMIT 1",
            &[&node, &start.next_sequence.cast_signed()],
        )?;
        if let Some(row) = spare.first() {
            let next: i64 = row.try_get(0)?;
            report.faults.push(format!("there is an extra parcel before record {next}"));
        }
        if report.faults.is_empty() && report.records.end < shipped {
            report.faults.push(format!(
                "the chain ends at record {}, but {shipped} records were shipped",
                report.records.end
            ));
        }
        if end.is_none() && shipped > start.next_sequence {
            report.faults.push("the chain has no seal".to_owned());
        }
        Ok(report)
    }
}

pub fn block(row: &Row) -> Result<Block> {
    Parcel::unpack(row.try_get::<_, i64>("next")?.try_into()?, row.try_get("block")?)
}

/// Also verifies the parcel's search columns. With changed columns, a parcel would be intact but
/// hidden from look-ups.
fn listed_block(row: &Row) -> Result<Block> {
    let block = block(row)?;
    let time = |column| anyhow::Ok(Timestamp::try_from(row.try_get::<_, SystemTime>(column)?)?);
    let listed = Listing {
        earliest: time("earliest")?,
        latest: time("latest")?,
        keys: row.try_get("keys")?,
    };
    ensure!(
        listed == Listing::of(&block.decoded()?) && time("filed")? >= listed.latest,
        "parcel {} is not listed under its records' times and keys",
        row.try_get::<_, i64>("id")?
    );
    Ok(block)
}
