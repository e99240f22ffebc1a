//! The wait before a retry.

use std::time::Duration;

/// One second after the first failure, doubling up to `longest`. Random jitter shortens the wait by
/// up to a quarter, so that tasks that failed together do not retry together.
pub fn after(failures: u32, longest: Duration) -> Duration {
    let doubled = Duration::from_secs(2_u64.saturating_pow(failures.saturating_sub(1)));
    doubled.min(longest).mul_f64(1.0 - fastrand::f64() / 4.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_doubles_up_to_its_limit() {
        for (failures, most) in [(1, 1.0), (2, 2.0), (6, 32.0), (7, 60.0), (u32::MAX, 60.0)] {
            let wait = after(failures, Duration::from_mins(1)).as_secs_f64();
            assert!((most * 0.75..=most).contains(&wait), "{failures}: {wait}");
        }
    }
}
