//! The slots of scheduled transfers in a cluster. A call reserves its slot's row until the call
//! settles the slot.
//!
//! A reservation expires, so that a dead node cannot keep a slot. If another node has taken the
//! slot in the meantime, the call cannot settle the slot, and the call's data is not sent.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use parking_lot::Mutex;

use super::Cluster;
use super::batcher::{Batcher, Found, Statement};
use super::session::RUNTIME;
use crate::bounds;
use crate::keys::store_keys::{Fingerprint, StoreKeys};
use crate::limits::{Claim, Settlement, Slot};
use crate::refusal::Refusal;
use crate::store::state::Failure;
use crate::store::state::tables::SLOTS;

const BUSY: Refusal = Refusal::QuotaUsed { retry_after: Duration::ZERO };

pub struct Slots {
    /// The slots reserved by this node's calls. A row's reservation only excludes other nodes.
    under_way: Mutex<HashSet<Fingerprint>>,
    claims: Batcher<Slot>,
    settlements: Batcher<Slot>,
    store_keys: Arc<StoreKeys>,
}

impl Slots {
    /// `node` is hexadecimal, so it is safe to embed in SQL.
    pub fn start(cluster: &Arc<Cluster>, node: &str) -> Self {
        let _context = RUNTIME.enter();
        let batcher = |sql, writes| {
            Batcher::start(Arc::clone(cluster), Statement { table: &SLOTS, sql, writes })
        };
        let claim = format!(
            "INSERT INTO relay.slots AS slot (key, holder, held_until)
             SELECT unnest($1::bytea[]), '{node}', now() + interval '{} s'
             ON CONFLICT (key) DO UPDATE SET holder = excluded.holder, held_until = excluded.held_until
             WHERE slot.holder IS NULL OR slot.holder = excluded.holder OR slot.held_until < now()
             RETURNING key, value",
            bounds::SLOT_HOLD.as_secs()
        );
        // `ANY` prevents a full table scan by a plan that was made while the table was empty.
        let settle = format!(
            "UPDATE relay.slots AS slot SET value = coalesce(given.value, slot.value), holder = NULL
             FROM unnest($1::bytea[], $2::bytea[]) AS given (key, value)
             WHERE slot.key = ANY($1) AND slot.key = given.key AND slot.holder = '{node}'
             RETURNING slot.key, slot.value"
        );
        Self {
            under_way: Mutex::default(),
            claims: batcher(claim, false),
            settlements: batcher(settle, true),
            store_keys: Arc::clone(&cluster.store_keys),
        }
    }

    pub async fn claim(&self, claim: Claim) -> Result<Slot, Refusal> {
        let key = claim.key;
        if !self.under_way.lock().insert(key) {
            return Err(BUSY);
        }
        let stored = match self.claims.ask(key.0, None).await {
            Ok(Found::Value(slot)) => Some(*slot),
            Ok(Found::NoValue) => None,
            not_held => {
                self.under_way.lock().remove(&key);
                return not_held.and(Err(BUSY));
            }
        };
        let slot = claim.against(stored);
        if slot.is_err() {
            self.settle(Settlement { key, used: None }).await?;
        }
        slot
    }

    /// Fails only if the slot was used and the use may not have been stored.
    pub async fn settle(&self, Settlement { key, used }: Settlement) -> Result<(), Refusal> {
        let store = async {
            let value = used.map(|slot| SLOTS.encode(&key.0, &slot, &self.store_keys)).transpose();
            match self.settlements.ask(key.0, value.map_err(Failure::from)?).await? {
                Found::NoRow => Err(Refusal::StoreUnavailable),
                _ => Ok(()),
            }
        };
        let stored = store.await;
        self.under_way.lock().remove(&key);
        if used.is_some() { stored } else { Ok(()) }
    }
}
