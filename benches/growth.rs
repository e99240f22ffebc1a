//! Measures how time and memory grow when an input is ten times its usual size. Fails if time or
//! memory grows more than twice as much as the input.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mydata_relay::bench::growth::{CASES, Case};
use peak_alloc::PeakAlloc;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

/// For ten times the input, work on an ordered map grows about 15 times, and a quadratic loop 100
/// times.
const MOST_GROWTH: f64 = 20.0;
const ROUNDS: usize = 15;

fn main() -> Result<ExitCode> {
    let mut is_linear = true;
    println!(
        "| Input | Usual size | Time, µs | At 10× | Heap, KiB | At 10× |\n|---|---|---|---|---|---|"
    );
    for case in &CASES {
        let [(time, heap), (more_time, more_heap)] = measure(case).context(case.name)?;
        let (slower, larger) = (more_time.div_duration_f64(time), more_heap / heap);
        let Case { name, usual, .. } = case;
        let micros = time.as_micros();
        println!("| {name} | {usual} | {micros} | {slower:.1}× | {heap:.1} | {larger:.1}× |");
        is_linear &= slower.max(f64::from(larger)) <= MOST_GROWTH;
    }
    Ok(if is_linear { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// For each size: the shortest time over alternating rounds, and the peak heap in KiB.
fn measure(case: &Case) -> Result<[(Duration, f32); 2]> {
    let dirs = [tempfile::tempdir()?, tempfile::tempdir()?];
    let prepare = |times: usize, dir: usize| (case.prepare)(times * case.usual, dirs[dir].path());
    let (works, mut figures) = ([prepare(1, 0)?, prepare(10, 1)?], [(Duration::MAX, 0.0); 2]);
    for _ in 0..ROUNDS {
        for (work, (time, heap)) in works.iter().zip(&mut figures) {
            HEAP.reset_peak_usage();
            let (before, started) = (HEAP.current_usage_as_kb(), Instant::now());
            work()?;
            (*time, *heap) = (started.elapsed().min(*time), HEAP.peak_usage_as_kb() - before);
        }
    }
    Ok(figures)
}
