//! Notices steps of the wall clock, and keeps one forward from deleting anything before its time.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};

use crate::bounds;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

static START: LazyLock<(Timestamp, Instant)> = LazyLock::new(|| (Timestamp::now(), Instant::now()));

/// The time by which things expire for good: no later than it would be, had the clock never stepped.
pub fn for_deleting() -> Timestamp {
    unstepped().min(Timestamp::now())
}

pub async fn watch() {
    let mut lead = SignedDuration::ZERO;
    loop {
        let before = std::mem::replace(&mut lead, unstepped().duration_until(Timestamp::now()));
        let step = lead - before;
        if step.unsigned_abs() >= bounds::CLOCK_STEP {
            tracing::warn!(
                seconds = step.as_secs(),
                since_start = lead.as_secs(),
                "the clock has stepped; tokens follow it, but nothing is deleted sooner until a restart"
            );
        }
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}

fn unstepped() -> Timestamp {
    let (time, instant) = *START;
    time + instant.elapsed()
}
