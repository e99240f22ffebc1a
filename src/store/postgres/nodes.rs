//! Cluster membership: how nodes join, leave and retire, and which nodes have unshipped history.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::Postgres;
use super::session::Session;
use crate::bounds::{self, NODE_LEASE};
use crate::config::{Config, PostgresConfig};
use crate::history::Purpose;
use crate::keys::store_keys::StoreKeys;
use crate::store::rocks::{Membership, Rocks};
use crate::store::state::key_checks;
use crate::store::state::tables::KEY_CHECKS;
use crate::time::korea;
use crate::{files, keys};

const LAG_POLL: Duration = Duration::from_millis(50);

/// The details that a node reports when it joins.
pub struct Joiner {
    /// The node's host and `data_dir`, shown to operators.
    pub place: String,
    /// A fingerprint of the node's key files.
    pub keys: Vec<u8>,
    pub waits_for_history: bool,
}

impl Joiner {
    pub fn new(config: &Config, postgres: &PostgresConfig, store_keys: &StoreKeys) -> Result<Self> {
        let mut digests = Vec::new();
        for kind in ["token", "storage", "seal"] {
            for (number, path) in keys::numbered(&config.keys_dir, kind)? {
                let digest = openssl::sha::sha256(files::read_bytes(&path)?.trim_ascii());
                digests.push(format!("{kind} {number} {}", hex::encode(digest)));
            }
        }
        let host = std::fs::read_to_string(Path::new("/proc/sys/kernel/hostname"));
        Ok(Self {
            place: format!("{}:{}", host.unwrap_or_default().trim(), config.data_dir.display()),
            keys: store_keys
                .fingerprint("key files", digests.iter().map(String::as_str))
                .0
                .to_vec(),
            waits_for_history: postgres.wait_for_history,
        })
    }
}

impl Session {
    /// Returns the node's id. From this point on, readers of the history wait for this node's
    /// records.
    pub(super) fn join(
        &self,
        local: &Rocks,
        joiner: &Joiner,
        store_keys: &StoreKeys,
    ) -> Result<String> {
        let known = match local.membership()? {
            Some(Membership { is_moving: false, node }) => Some(node),
            None if local.is_blank()? => None,
            _ => bail!("`data_dir` contains an embedded store: move it with `store migrate` first"),
        };
        self.upgrade()?;
        self.transaction(|| {
            self.lock("nodes", b"")?;
            self.note_keys(store_keys)?;
            let node = known.unwrap_or_else(Membership::new_id);
            let others = self.query(
                "SELECT place FROM relay.nodes WHERE node <> $1 AND keys <> $2
                 AND seen_at > now() - make_interval(secs => $3)",
                &[&node, &joiner.keys, &NODE_LEASE.as_secs_f64()],
            )?;
            if let Some(other) = others.first() {
                let place: &str = other.try_get(0)?;
                bail!("`keys_dir` does not contain the same keys as the running node at {place}");
            }
            local.set_membership(&Membership { node: node.clone(), is_moving: false })?;
            self.enrol(&node, local, joiner).map(|()| node)
        })
    }

    pub(super) fn enrol(&self, node: &str, local: &Rocks, joiner: &Joiner) -> Result<()> {
        self.query(
            "INSERT INTO relay.nodes (node, place, keys, seen_at) VALUES ($1, $2, $3, now())
             ON CONFLICT (node) DO UPDATE SET place = $2, keys = $3, seen_at = now()",
            &[&node, &joiner.place, &joiner.keys],
        )?;
        let seal = local.history_dir().seal(Purpose::Start)?;
        let start = seal.map(|seal| seal.chain).unwrap_or_default();
        let opened = self.query(
            "INSERT INTO relay.chains AS chain (node, next, link, start_seal) VALUES ($1, $2, $3, $4)
             ON CONFLICT (node) DO UPDATE SET state = 'open' WHERE chain.state <> 'retired'
             RETURNING node",
            &[&node, &start.next_sequence.cast_signed(), &&start.link[..], &seal.map(|it| it.to_string())],
        )?;
        ensure!(!opened.is_empty(), "node {node} has been retired; give it an empty `data_dir`");
        Ok(())
    }

    /// `local` must be closed. If the node's whole history has been shipped, marks the node as
    /// stopped, so that readers do not wait for it.
    pub(super) fn leave(&self, node: &str, local: &Rocks) -> Result<()> {
        self.query("UPDATE relay.nodes SET seen_at = NULL WHERE node = $1", &[&node])?;
        self.query("UPDATE relay.lead SET until = '-infinity' WHERE node = $1", &[&node])?;
        let seal = local.history_dir().seal(Purpose::End)?.context("the history has no seal")?;
        let stopped = self.query(
            "UPDATE relay.chains SET state = 'stopped', end_seal = $3
             WHERE node = $1 AND next = $2 AND state = 'open'
             AND NOT EXISTS (SELECT FROM relay.events WHERE node = $1) RETURNING node",
            &[&node, &seal.chain.next_sequence.cast_signed(), &seal.to_string()],
        )?;
        ensure!(!stopped.is_empty(), "some of this node's history is not shipped");
        Ok(())
    }

    /// A message for each node that may have unshipped records from before `until` (by default, the
    /// current time). First waits briefly for running nodes to ship their records.
    pub fn lagging(&self, until: Option<Timestamp>) -> Result<Vec<String>> {
        let now: SystemTime = self.one("SELECT now()", &[])?.try_get(0)?;
        // A record carries the call's arrival time, but is written when the call ends.
        let until = until.and_then(|until| {
            until.max(Timestamp::UNIX_EPOCH).checked_add(bounds::LONGEST_CALL).ok()
        });
        let until = until.map_or(Ok(now), SystemTime::try_from)?.min(now);
        let started = Instant::now();
        loop {
            let rows = self.query(
                "SELECT node, place, complete_at,
                     greatest(seen_at, complete_at) > now() - make_interval(secs => $2)
                 FROM relay.chains JOIN relay.nodes USING (node)
                 WHERE state = 'open' AND complete_at < $1 ORDER BY node",
                &[&until, &NODE_LEASE.as_secs_f64()],
            )?;
            if rows.iter().any(|row| row.get(3)) && started.elapsed() < bounds::LAG_WAIT {
                std::thread::sleep(LAG_POLL);
                continue;
            }
            let line = |row: &tokio_postgres::Row| {
                let (node, place): (&str, &str) = (row.try_get(0)?, row.try_get(1)?);
                let since = shown(row.try_get(2)?)?;
                Ok(format!("node {node} ({place}) has not shipped its history since {since}"))
            };
            return rows.iter().map(line).collect();
        }
    }

    /// Each node, as `store status` prints it.
    pub fn nodes(&self) -> Result<Vec<Value>> {
        let rows = self.query(
            "SELECT node, place, next, complete_at,
                 CASE WHEN state <> 'open' THEN state
                     WHEN seen_at > now() - make_interval(secs => $1) THEN 'running'
                     ELSE 'silent' END,
                 node IN (SELECT node FROM relay.lead WHERE until > now())
             FROM relay.chains JOIN relay.nodes USING (node) ORDER BY place, node",
            &[&NODE_LEASE.as_secs_f64()],
        )?;
        let node = |row: &tokio_postgres::Row| {
            Ok(json!({
                "node": row.try_get::<_, &str>(0)?,
                "place": row.try_get::<_, &str>(1)?,
                "state": row.try_get::<_, &str>(4)?,
                "runs_the_jobs": row.try_get::<_, bool>(5)?,
                "records_shipped": row.try_get::<_, i64>(2)?,
                "complete_at": shown(row.try_get(3)?)?,
            }))
        };
        rows.iter().map(node).collect()
    }

    fn note_keys(&self, store_keys: &StoreKeys) -> Result<()> {
        key_checks::check(self, store_keys).context("PostgreSQL")?;
        let (key, value) = key_checks::entry(store_keys);
        self.put_all(KEY_CHECKS.name, &[(&key, &KEY_CHECKS.encode(&key, &value, store_keys)?)])
    }
}

impl Postgres {
    /// Stops waiting for the history of a lost node. The lost node's pending events move to this
    /// node's chain.
    pub async fn retire(&self, node: String) -> Result<()> {
        let heir = self.node.clone();
        let retire = move |session: &Session, _: &StoreKeys| {
            session.transaction(|| {
                let retired = session.query(
                    "UPDATE relay.chains SET state = 'retired' WHERE node = $1 AND NOT EXISTS (
                         SELECT FROM relay.nodes
                         WHERE node = $1 AND seen_at > now() - make_interval(secs => $2))
                     RETURNING node",
                    &[&node, &NODE_LEASE.as_secs_f64()],
                )?;
                ensure!(
                    !retired.is_empty() && node != heir,
                    "`store status` shows no silent or stopped node {node}"
                );
                session.query("UPDATE relay.events SET node = $2 WHERE node = $1", &[&node, &heir])
            })
        };
        self.cluster.run(bounds::STORE_TIMEOUT, retire).await.map(drop)
    }
}

fn shown(time: SystemTime) -> Result<String> {
    Ok(korea::rfc3339(time.try_into()?))
}
