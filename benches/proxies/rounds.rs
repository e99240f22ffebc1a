//! Measures peers in alternating rounds, and prints medians with their spread.

use std::time::Duration;

use anyhow::Result;

use crate::figure::{Figure, percentile};
use crate::load::{Load, Outcome};
use crate::peers::Peer;
use crate::recipient::Recipient;

const WARM_UP: Duration = Duration::from_secs(1);

/// One peer's outcome in each round.
pub struct Rounds(Vec<Outcome>);

/// Runs `load` on each of `peers` in turn: once to warm up, then `count` times to measure. Prints a
/// line for each peer.
pub async fn compare(
    title: &str,
    peers: &[(&Recipient, &Peer)],
    load: Load,
    count: usize,
) -> Result<Vec<Rounds>> {
    let mut all: Vec<Rounds> = peers.iter().map(|_| Rounds(Vec::new())).collect();
    peers.iter().try_for_each(|(_, peer)| peer.freeze(true))?;
    for round in 0..=count {
        for ((recipient, peer), rounds) in peers.iter().zip(&mut all) {
            peer.freeze(false)?;
            if round == 0 {
                Load { time: WARM_UP, ..load }.run(recipient, peer).await?;
            } else {
                rounds.0.push(load.run(recipient, peer).await?);
            }
            peer.freeze(true)?;
        }
    }
    peers.iter().try_for_each(|(_, peer)| peer.freeze(false))?;
    println!(
        "\n{title}\n  {:8}{:>24}{:>26}{:>22}{:>22}{:>9}",
        "", "CPU µs a call", "calls a second", "p50 ms", "p99 ms", "peak MB"
    );
    for ((_, peer), rounds) in peers.iter().zip(&all) {
        let (cpu, rate, p50, p99) =
            (rounds.cpu(), rounds.rate(), rounds.latency(50), rounds.latency(99));
        println!(
            "  {:8}{cpu:>24.1}{rate:>26.0}{p50:>22.2}{p99:>22.2}{:>9.0}",
            peer.name,
            peer.megabytes("VmHWM")?
        );
    }
    Ok(all)
}

impl Rounds {
    pub fn cpu(&self) -> Figure {
        self.figure(|round| round.cpu_micros)
    }

    pub fn rate(&self) -> Figure {
        self.figure(|round| round.per_second)
    }

    pub fn latency(&self, percent: usize) -> Figure {
        self.figure(|round| percentile(&round.served, percent))
    }

    pub fn figure(&self, measure: impl Fn(&Outcome) -> f64) -> Figure {
        self.0.iter().map(measure).collect()
    }

    /// This peer's `measure` divided by `other`'s, for each round.
    pub fn over(&self, other: &Self, measure: fn(&Outcome) -> f64) -> Figure {
        self.0.iter().zip(&other.0).map(|(own, other)| measure(own) / measure(other)).collect()
    }
}
