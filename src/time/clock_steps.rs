//! Detects steps of the wall clock, and prevents a forward step from deleting data too early.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};

use crate::bounds;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

static START: LazyLock<(Timestamp, Instant)> = LazyLock::new(|| (Timestamp::now(), Instant::now()));

/// The current time, for deciding what to delete permanently. This is the earlier of the wall clock
/// and the time that the clock would show without any step since startup.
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
                "tokens may expire at the wrong time, because the clock has stepped; \
                 nothing is deleted early until a restart; check NTP"
            );
        }
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}

fn unstepped() -> Timestamp {
    let (time, instant) = *START;
    time + instant.elapsed()
}
