//! Limits the concurrent calls to one provider, so that a hung provider cannot use up the capacity
//! for other providers. One API gets only a share, so that a hung API cannot use up the capacity
//! for the provider's other APIs.

use std::num::NonZeroU32;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};

use super::operation::Operation;
use crate::refusal::Refusal;

pub struct Bulkhead {
    max_concurrent: usize,
    max_queued: usize,
    permits: Semaphore,
    queue: Semaphore,
    shares: Mutex<HashMap<Operation, Share>>,
}

/// The part of the semaphore permits and of the queue that one operation may hold.
struct Share {
    permits: Arc<Semaphore>,
    queue: Arc<Semaphore>,
}

/// A call holds these semaphore permits until it ends.
pub struct Permits<'a> {
    _of_provider: SemaphorePermit<'a>,
    _of_operation: OwnedSemaphorePermit,
}

impl Bulkhead {
    pub fn new(permits: NonZeroU32, queue: u32) -> Self {
        let (max_concurrent, max_queued) = (permits.get() as usize, queue as usize);
        Self {
            max_concurrent,
            max_queued,
            permits: Semaphore::new(max_concurrent),
            queue: Semaphore::new(max_queued),
            shares: Mutex::default(),
        }
    }

    /// A scheduled call never waits in the queue, because its recipient can retry later in the
    /// week.
    pub async fn acquire(
        &self,
        operation: Operation,
        is_scheduled: bool,
        deadline: Instant,
    ) -> Result<Permits<'_>, Refusal> {
        if is_scheduled && !self.has_room_for_scheduled(operation) {
            return Err(Refusal::ProviderBusy);
        }
        let share = self.of_share(operation, |share| &share.permits);
        if let Ok(own) = share.try_acquire_owned()
            && let Ok(permit) = self.permits.try_acquire()
        {
            return Ok(Permits { _of_provider: permit, _of_operation: own });
        }
        if is_scheduled {
            return Err(Refusal::ProviderBusy);
        }
        let queue = self.of_share(operation, |share| &share.queue);
        let (Ok(_in_share), Ok(_in_queue)) = (queue.try_acquire(), self.queue.try_acquire()) else {
            return Err(Refusal::ProviderBusy);
        };
        let waiting = async {
            let own =
                self.of_share(operation, |share| &share.permits).acquire_owned().await.ok()?;
            Some(Permits { _of_provider: self.permits.acquire().await.ok()?, _of_operation: own })
        };
        timeout_at(deadline, waiting).await.ok().flatten().ok_or(Refusal::ProviderLate)
    }

    /// The last quarter of the semaphore permits is reserved for calls that a person is waiting
    /// for. While another operation holds more than half, only the last sixteenth is reserved.
    /// Otherwise one slow API would stop the scheduled calls of all APIs.
    fn has_room_for_scheduled(&self, operation: Operation) -> bool {
        let (all, free) = (self.max_concurrent, self.permits.available_permits());
        if free > all / 4 {
            return true;
        }
        let holds_most =
            |share: &Share| share_of(all) - share.permits.available_permits() > all / 2;
        free > all.div_ceil(16)
            && self.shares.lock().iter().any(|(other, it)| *other != operation && holds_most(it))
    }

    fn of_share(
        &self,
        operation: Operation,
        part: fn(&Share) -> &Arc<Semaphore>,
    ) -> Arc<Semaphore> {
        let new = || Share {
            permits: Semaphore::new(share_of(self.max_concurrent)).into(),
            queue: Semaphore::new(share_of(self.max_queued)).into(),
        };
        Arc::clone(part(self.shares.lock().entry(operation).or_insert_with(new)))
    }
}

/// Seven eighths. A limit of four or less is too small to divide.
fn share_of(limit: usize) -> usize {
    if limit <= 4 { limit } else { limit - limit.div_ceil(8) }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn one_api_leaves_room_for_the_scheduled_and_other_calls_of_another() {
        let bulkhead = Bulkhead::new(NonZeroU32::new(256).unwrap(), 0);
        let deadline = Instant::now() + Duration::from_hours(1);
        let fill = |path, is_scheduled| {
            let one = || bulkhead.acquire(Operation::Link(path), is_scheduled, deadline);
            std::iter::from_fn(|| one().now_or_never()?.ok()).collect::<Vec<_>>()
        };
        let held = [fill("a", true), fill("a", false), fill("b", true), fill("b", false)];
        assert_eq!(held.each_ref().map(Vec::len), [192, 32, 16, 16]);
        drop(held);
        assert_eq!(fill("a", false).len(), 224);
    }
}
