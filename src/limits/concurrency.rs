//! Limits the concurrent calls for one consent, asset and API. Ch. 3.3.2 forbids splitting a period
//! into simultaneous calls.

use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::num::NonZeroU32;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use parking_lot::Mutex;

use crate::catalogue::Request;
use crate::ids::ConsentId;
use crate::refusal::Refusal;

/// Small enough for the shards to stay in the CPU cache.
const SHARDS: usize = 16;

pub struct Concurrency {
    most: NonZeroU32,
    hasher: RandomState,
    /// The number of calls in progress, keyed by a seeded 64-bit hash of the consent, API and
    /// asset.
    shards: Arc<[Mutex<HashMap<u64, u32>>]>,
}

/// One call's permit. Dropping the value releases the permit.
pub struct Turn<'a> {
    shard: &'a Mutex<HashMap<u64, u32>>,
    key: u64,
}

impl Concurrency {
    pub fn new(most: NonZeroU32) -> Self {
        Self {
            most,
            hasher: RandomState::default(),
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
        }
    }

    /// Shares the counts with `old`, so that calls in progress still count after a reload.
    pub fn inherit(&mut self, old: &Self) {
        (self.hasher, self.shards) = (old.hasher.clone(), Arc::clone(&old.shards));
    }

    pub fn enter(&self, consent: ConsentId, request: &Request) -> Result<Turn<'_>, Refusal> {
        let key = self.hasher.hash_one((consent, request.api.code, request.about()));
        let shard = &self.shards[usize::from(key.to_be_bytes()[0]) % SHARDS];
        let mut calls = shard.lock();
        let calls = calls.entry(key).or_default();
        if *calls >= self.most.get() {
            return Err(Refusal::TooManyAtOnce);
        }
        *calls += 1;
        Ok(Turn { shard, key })
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if let Entry::Occupied(mut calls) = self.shard.lock().entry(self.key) {
            *calls.get_mut() -= 1;
            if *calls.get() == 0 {
                calls.remove();
            }
        }
    }
}
