//! Estimates whether reads come from memory or from the disk, which RocksDB cannot say in advance.
//!
//! A worker that waits for the disk delays all its calls. But when the data is in memory, handing
//! the read to another thread costs more than the read itself.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use crate::bounds;

/// The average covers roughly this many recent reads.
const READS: u32 = 16;
/// One read's time is capped at this value, because the thread may only have been preempted.
const OUTLIER_MICROS: u32 = 10 * bounds::SHORT_READ_MICROS;

/// An exponentially decaying sum, in microseconds. A race between threads loses a sample, which is
/// harmless.
#[derive(Default)]
pub struct ReadTimes(AtomicU32);

impl ReadTimes {
    pub fn note(&self, time: Duration) {
        let micros = u32::try_from(time.as_micros()).unwrap_or(u32::MAX).min(OUTLIER_MICROS);
        let sum = self.0.load(Ordering::Relaxed);
        self.0.store(sum - sum / READS + micros, Ordering::Relaxed);
    }

    pub fn are_short(&self) -> bool {
        self.0.load(Ordering::Relaxed) / READS <= bounds::SHORT_READ_MICROS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_of_slow_reads_counts_and_a_single_one_does_not() {
        let times = ReadTimes::default();
        for (reads, micros, are_short) in
            [(100, 20, true), (1, 5_000_000, true), (20, 200, false), (20, 20, true)]
        {
            (0..reads).for_each(|_| times.note(Duration::from_micros(micros)));
            assert_eq!(times.are_short(), are_short, "{reads} of {micros} µs");
        }
    }
}
