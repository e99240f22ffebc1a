//! Moves an embedded store's tables to PostgreSQL, in one transaction. The store's `data_dir`
//! becomes the cluster's first node. That node ships its history the next time it is opened.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use super::figures::{COUNTED, Counted};
use super::session::{RUNTIME, Session};
use super::{Cluster, Joiner, schema};
use crate::bounds;
use crate::store::Backend;
use crate::store::rocks::{Membership, Rocks};
use crate::store::state::figures::TALLIED_KEY;
use crate::store::state::sweep::SWEPT_KEY;
use crate::store::state::tables::SWEPT;

/// Returns the number of rows copied to each table. Safe to run again after a failure. Blocks.
pub fn migrate(
    cluster: &Arc<Cluster>,
    local: &Rocks,
    joiner: &Joiner,
) -> Result<Vec<(&'static str, usize)>> {
    let node = match local.membership()? {
        Some(Membership { node, is_moving: true }) => node,
        Some(Membership { node, .. }) => bail!("`data_dir` is already node {node} of a cluster"),
        None => Membership::new_id(),
    };
    let counted = Counted::from([(node.clone(), RUNTIME.block_on(local.retention_floor())?)]);
    let session = cluster.session()?;
    session.upgrade()?;
    let copied = session.transaction(|| {
        session.lock("nodes", b"")?;
        let nodes = session.query("SELECT node FROM relay.chains", &[])?;
        // An earlier run committed, but stopped before it received the confirmation.
        if nodes.iter().any(|row| row.get::<_, &str>(0) == node) {
            return Ok(Vec::new());
        }
        ensure!(nodes.is_empty(), "the database already has nodes; migrate into an empty one");
        // Copy only the day of the last sweep. The rest of that column family belongs to this node.
        if let Some(day) = local.with_tables(|tables| tables.fetch(SWEPT.name, SWEPT_KEY))? {
            session.put_all(SWEPT.name, &[(SWEPT_KEY, &day)])?;
        }
        let families = schema::families().filter(|family| *family != SWEPT.name);
        let copied = families.map(|family| Ok((family, copy(&session, local, family)?)));
        let copied = copied.collect::<Result<Vec<_>>>()?;
        let counted = COUNTED.encode(TALLIED_KEY, &counted, &cluster.store_keys)?;
        session.put_all(COUNTED.name, &[(TALLIED_KEY, &counted)])?;
        session.enrol(&node, local, joiner)?;
        // Set before the commit, so that the embedded tables cannot serve calls while the cluster's
        // tables do.
        local.set_membership(&Membership { node: node.clone(), is_moving: true })?;
        Ok(copied)
    })?;
    local.set_membership(&Membership { node, is_moving: false })?;
    Ok(copied)
}

fn copy(session: &Session, local: &Rocks, family: &str) -> Result<usize> {
    local.with_tables(|tables| {
        let (mut entries, mut rows) = (tables.entries_from(family, b""), 0);
        loop {
            let step =
                entries.by_ref().take(bounds::POSTGRES_KEYS_AT_ONCE).collect::<Result<Vec<_>>>()?;
            if step.is_empty() {
                return Ok(rows);
            }
            rows += step.len();
            let step: Vec<_> = step.iter().map(|(key, value)| (&**key, &**value)).collect();
            session.put_all(family, &step)?;
        }
    })
}
