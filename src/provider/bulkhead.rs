//! Limits the concurrent calls to one provider, so that a hung provider cannot use up the capacity
//! for other providers.

use std::num::NonZeroU32;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};

use crate::refusal::Refusal;

pub struct Bulkhead {
    permits: Semaphore,
    queue: Semaphore,
    /// The last quarter of the semaphore permits is reserved for calls that a person is waiting
    /// for.
    kept_for_people: usize,
}

impl Bulkhead {
    pub fn new(permits: NonZeroU32, queue: u32) -> Self {
        let permits = permits.get() as usize;
        Self {
            permits: Semaphore::new(permits),
            queue: Semaphore::new(queue as usize),
            kept_for_people: permits / 4,
        }
    }

    /// A scheduled call never waits in the queue, because its recipient can retry later in the
    /// week.
    pub async fn acquire(
        &self,
        is_scheduled: bool,
        deadline: Instant,
    ) -> Result<SemaphorePermit<'_>, Refusal> {
        if is_scheduled && self.permits.available_permits() <= self.kept_for_people {
            return Err(Refusal::ProviderBusy);
        }
        if let Ok(permit) = self.permits.try_acquire() {
            return Ok(permit);
        }
        let _waiting =
            self.queue.try_acquire().ok().filter(|_| !is_scheduled).ok_or(Refusal::ProviderBusy)?;
        timeout_at(deadline, self.permits.acquire())
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or(Refusal::ProviderLate)
    }
}
