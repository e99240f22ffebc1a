//! The consents in use, decrypted.
//!
//! A shard stays locked while a miss is read, and the writer evicts after it writes and before it
//! answers. So once a change has been answered, no reader finds the consent as it was.

use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use crate::bounds;
use crate::consent::{Assets, Consent};
use crate::names::ConsentId;
use crate::refusal::Refusal;

const SHARDS: u8 = 64;
/// Roughly what a consent takes in memory, and what each asset and each provision adds.
const CONSENT_BYTES: u64 = 800;
const ASSET_BYTES: u64 = 80;
const PROVISION_BYTES: u64 = 400;

type Shard = Mutex<Cache<ConsentId, Arc<Consent>, ByMemory>>;

pub struct ConsentCache(Box<[Shard]>);

#[derive(Clone)]
struct ByMemory;

impl ConsentCache {
    pub fn new() -> Self {
        let bytes = bounds::CACHED_CONSENT_BYTES / u64::from(SHARDS);
        let consents = usize::try_from(bytes / CONSENT_BYTES).unwrap_or(usize::MAX);
        Self((0..SHARDS).map(|_| Cache::with_weighter(consents, bytes, ByMemory).into()).collect())
    }

    pub fn get(
        &self,
        id: ConsentId,
        read: impl FnOnce() -> Result<Option<Consent>, Refusal>,
    ) -> Result<Option<Arc<Consent>>, Refusal> {
        let mut shard = self.shard(id).lock();
        if let Some(consent) = shard.get(&id) {
            return Ok(Some(Arc::clone(consent)));
        }
        Ok(read()?.map(Arc::new).inspect(|consent| shard.insert(id, Arc::clone(consent))))
    }

    pub fn evict(&self, id: ConsentId) {
        self.shard(id).lock().remove(&id);
    }

    pub fn clear(&self) {
        self.0.iter().for_each(|shard| shard.lock().clear());
    }

    fn shard(&self, id: ConsentId) -> &Shard {
        &self.0[usize::from(id.0[15] % SHARDS)]
    }
}

impl Weighter<ConsentId, Arc<Consent>> for ByMemory {
    fn weight(&self, _: &ConsentId, consent: &Arc<Consent>) -> u64 {
        let assets = consent.terms.targets.iter().map(|target| match &target.assets {
            Assets::All => 0,
            Assets::Chosen(assets) => assets.len() as u64,
        });
        let provisions = consent.provisions.len() as u64;
        CONSENT_BYTES + ASSET_BYTES * assets.sum::<u64>() + PROVISION_BYTES * provisions
    }
}
