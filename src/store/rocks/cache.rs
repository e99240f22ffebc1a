//! A cache of the consents in use, decrypted.
//!
//! The writer evicts a consent after writing a change and before acknowledging the change. A value
//! whose read overlapped an eviction is not cached. So after a change is acknowledged, no new call
//! sees the old consent.

use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use crate::bounds;
use crate::consent::{Assets, Consent};
use crate::ids::ConsentId;

const SHARDS: u8 = 64;
/// The approximate memory for one consent, and for each of its assets and third-party consents.
const CONSENT_BYTES: u64 = 800;
const ASSET_BYTES: u64 = 80;
const THIRD_PARTY_BYTES: u64 = 400;

pub struct ConsentCache(Box<[Mutex<Shard>]>);

/// A cache miss, with the shard's eviction count at that moment.
pub struct Miss(u64);

struct Shard {
    consents: Cache<ConsentId, Arc<Consent>, ByMemory>,
    evictions: u64,
}

#[derive(Clone)]
struct ByMemory;

impl ConsentCache {
    pub fn new() -> Self {
        let bytes = bounds::CACHED_CONSENT_BYTES / u64::from(SHARDS);
        let consents = usize::try_from(bytes / CONSENT_BYTES).unwrap_or(usize::MAX);
        let shard =
            |_| Shard { consents: Cache::with_weighter(consents, bytes, ByMemory), evictions: 0 };
        Self((0..SHARDS).map(shard).map(Mutex::new).collect())
    }

    pub fn get(&self, id: ConsentId) -> Result<Arc<Consent>, Miss> {
        let shard = self.shard(id).lock();
        shard.consents.get(&id).cloned().ok_or(Miss(shard.evictions))
    }

    /// Caches `consent`, which was read after `miss`, unless the shard has had an eviction since.
    pub fn keep(&self, consent: Consent, miss: &Miss) -> Arc<Consent> {
        let consent = Arc::new(consent);
        let mut shard = self.shard(consent.id).lock();
        if shard.evictions == miss.0 {
            shard.consents.insert(consent.id, Arc::clone(&consent));
        }
        consent
    }

    pub fn evict(&self, id: ConsentId) {
        let mut shard = self.shard(id).lock();
        shard.consents.remove(&id);
        shard.evictions += 1;
    }

    pub fn clear(&self) {
        for mut shard in self.0.iter().map(Mutex::lock) {
            shard.consents.clear();
            shard.evictions += 1;
        }
    }

    fn shard(&self, id: ConsentId) -> &Mutex<Shard> {
        &self.0[usize::from(id.0[15] % SHARDS)]
    }
}

impl Weighter<ConsentId, Arc<Consent>> for ByMemory {
    fn weight(&self, _: &ConsentId, consent: &Arc<Consent>) -> u64 {
        let assets = consent.terms.targets.iter().map(|target| match &target.assets {
            Assets::All => 0,
            Assets::Chosen(assets) => assets.len() as u64,
        });
        let third_parties = consent.third_parties.len() as u64;
        CONSENT_BYTES + ASSET_BYTES * assets.sum::<u64>() + THIRD_PARTY_BYTES * third_parties
    }
}
