//! Opens the configured store: RocksDB alone, or PostgreSQL with a local RocksDB for the history.

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::postgres::{Cluster, Joiner, Postgres};
use super::rocks::{Membership, Rocks};
use super::{Backend, Store};
use crate::config::{Config, PostgresConfig};
use crate::keys::store_keys::StoreKeys;

#[derive(Clone)]
pub struct Storage {
    store: Arc<dyn Store>,
    /// In a cluster, the local store is used only for this node's history.
    pub local: Arc<Rocks>,
    pub cluster: Option<Arc<Postgres>>,
}

/// What to do if the history does not match its last seal.
#[derive(Clone, Copy)]
pub enum BrokenSeal {
    Refuse,
    Reseal,
}

impl Storage {
    /// Opens the store in `data_dir`. Fails if that store or the cluster's schema is from a later
    /// release. Blocks.
    pub fn open_local(
        data_dir: &Path,
        cluster: Option<&PostgresConfig>,
        store_keys: &Arc<StoreKeys>,
        broken_seal: BrokenSeal,
    ) -> Result<Rocks> {
        // Check the schema first, because opening RocksDB writes to `data_dir`. Use a new thread,
        // because the check blocks and the caller may be inside an async runtime.
        let check = || super::postgres::settle_version(cluster);
        let checked = std::thread::scope(|scope| scope.spawn(check).join());
        checked.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        match broken_seal {
            BrokenSeal::Refuse => Rocks::open(data_dir, Arc::clone(store_keys)),
            BrokenSeal::Reseal => Rocks::open_and_reseal(data_dir, Arc::clone(store_keys)),
        }
    }

    pub async fn open(local: Rocks, config: &Config, store_keys: &Arc<StoreKeys>) -> Result<Self> {
        let local = Arc::new(local);
        let open = async {
            let Some(postgres) = &config.postgres else {
                return expect_embedded(local.membership()?.as_ref()).map(|()| None);
            };
            let joiner = Joiner::new(config, postgres, store_keys)?;
            let cluster = Cluster::new(postgres, Arc::clone(store_keys))?;
            let node = Postgres::open(cluster, Arc::clone(&local), joiner).await;
            node.map(|node| Some(Arc::new(node))).context("cannot join the cluster")
        };
        match open.await {
            Ok(Some(node)) => Ok(Self { store: node.clone(), local, cluster: Some(node) }),
            Ok(None) => Ok(Self { store: local.clone(), local, cluster: None }),
            Err(error) => {
                local.close().await;
                Err(error)
            }
        }
    }

    pub fn store(&self) -> Arc<dyn Store> {
        Arc::clone(&self.store)
    }
}

impl Deref for Storage {
    type Target = dyn Store;

    fn deref(&self) -> &Self::Target {
        &*self.store
    }
}

/// Refuses a cluster node's `data_dir`. Its local tables lack every withdrawal since the node
/// joined.
pub(super) fn expect_embedded(membership: Option<&Membership>) -> Result<()> {
    ensure!(
        membership.is_none(),
        "`data_dir` belongs to a node in a cluster, so the configuration needs `[postgres]`"
    );
    Ok(())
}
