//! Measures each worker's lag: how long a ready task waits before it runs.

use std::cell::Cell;
use std::time::{Duration, Instant};

const READING_PAUSE: Duration = Duration::from_millis(50);
/// The lag is the minimum of this many readings, so that a burst or a single stall does not count
/// as overload.
const READINGS: usize = 4;

thread_local! {
    static LAG: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

pub fn of_this_worker() -> Duration {
    LAG.get()
}

/// Never returns. Must be spawned, so that it is scheduled in the same way as the calls' tasks.
pub async fn watch() {
    let mut readings = [Duration::ZERO; READINGS];
    for turn in (0..READINGS).cycle() {
        tokio::time::sleep(READING_PAUSE).await;
        let ready = Instant::now();
        tokio::task::yield_now().await;
        readings[turn] = ready.elapsed();
        LAG.set(readings.into_iter().min().unwrap_or_default());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn it_rises_while_other_tasks_hold_the_worker_and_falls_afterwards() {
        const TURN: Duration = Duration::from_millis(30);
        let until = async |holds: fn(Duration) -> bool| {
            let wait = async {
                while !holds(of_this_worker()) {
                    tokio::time::sleep(READING_PAUSE).await;
                }
            };
            tokio::time::timeout(Duration::from_mins(1), wait).await.unwrap();
        };
        tokio::spawn(watch());
        let busy = [(); 2].map(|()| {
            tokio::spawn(async {
                loop {
                    std::thread::sleep(TURN);
                    tokio::task::yield_now().await;
                }
            })
        });
        until(|lag| lag >= TURN).await;
        for task in busy {
            task.abort();
        }
        until(|lag| lag < TURN).await;
    }
}
