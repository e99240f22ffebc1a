//! The store that a configuration asks for: RocksDB alone, or PostgreSQL with RocksDB under it.

use std::ops::Deref;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::postgres::{Cluster, Joiner, Postgres};
use super::rocks::{Membership, Rocks};
use super::{Backend, Store};
use crate::config::Config;
use crate::keys::store_keys::StoreKeys;

#[derive(Clone)]
pub struct Storage {
    store: Arc<dyn Store>,
    /// In a cluster it has this node's history, and nothing else.
    pub local: Arc<Rocks>,
    pub cluster: Option<Arc<Postgres>>,
}

impl Storage {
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

/// A node's own tables know of no withdrawal since it joined.
pub(super) fn expect_embedded(membership: Option<&Membership>) -> Result<()> {
    ensure!(
        membership.is_none(),
        "`data_dir` is that of a node in a cluster, so the configuration needs `[postgres]`"
    );
    Ok(())
}
