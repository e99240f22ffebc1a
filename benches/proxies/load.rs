//! The load generator. It sends bursts of calls, at a fixed rate or as fast as they are answered.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futures_util::future::{join, try_join_all};
use tokio::sync::Semaphore;
use tokio::task::{coop, yield_now};

use crate::peers::Peer;
use crate::recipient::{Recipient, Stream, Work};
use crate::wire;

/// How many calls a recipient makes with one token before it uses the next token.
pub const BURST: u32 = 10;

#[derive(Clone, Copy)]
pub struct Load {
    pub work: Work,
    pub connections: usize,
    pub time: Duration,
    pub pace: Pace,
}

/// Rates are in calls per second, and calls are scheduled at random times. A call's latency is
/// measured from its scheduled time, so that stalls show in the results.
#[derive(Clone, Copy)]
pub enum Pace {
    /// Each connection calls again as soon as it is answered.
    Full,
    /// A call waits for a free connection. Any reply but a success fails the benchmark.
    Fixed(f64),
    /// A call is not sent if no connection is free. 503 and 429 replies are counted. After such a
    /// reply, the connection sends nothing for `pause`.
    Excess { rate: f64, pause: Duration },
}

#[derive(Default)]
pub struct Outcome {
    pub per_second: f64,
    pub cpu_micros: f64,
    /// Latencies in milliseconds, sorted.
    pub served: Vec<f64>,
    pub refused: Vec<f64>,
    pub unsent: usize,
}

/// One run, shared by its connections.
struct Run<'a> {
    recipient: &'a Recipient,
    peer: &'a Peer,
    load: Load,
    started: Instant,
    begun: Cell<usize>,
    /// `due` has the calls that are due, and `turns` has one semaphore permit for each. `free`
    /// counts the connections that wait for a permit.
    due: RefCell<VecDeque<Instant>>,
    turns: Semaphore,
    free: Cell<usize>,
    is_over: Cell<bool>,
    outcome: RefCell<Outcome>,
}

impl Load {
    pub async fn run(self, recipient: &Recipient, peer: &Peer) -> Result<Outcome> {
        self.run_on(&mut recipient.open(peer, self.connections).await?, recipient, peer).await
    }

    pub async fn run_on(
        self,
        streams: &mut [Stream],
        recipient: &Recipient,
        peer: &Peer,
    ) -> Result<Outcome> {
        let cpu_before = peer.cpu()?;
        let run = Run {
            recipient,
            peer,
            load: self,
            started: Instant::now(),
            begun: Cell::new(0),
            due: RefCell::default(),
            turns: Semaphore::new(0),
            free: Cell::new(0),
            is_over: Cell::new(false),
            outcome: RefCell::default(),
        };
        let calls = async {
            let made = try_join_all(streams.iter_mut().map(|it| run.keep_calling(it))).await;
            run.is_over.set(true);
            made
        };
        // All connections run in one task, which would use up Tokio's cooperative budget
        // immediately.
        coop::unconstrained(join(calls, run.keep_time())).await.0?;
        let cpu = peer.cpu()?.saturating_sub(cpu_before);
        let mut outcome = run.outcome.take();
        outcome.served.sort_by(f64::total_cmp);
        outcome.refused.sort_by(f64::total_cmp);
        let served = f64::from(u32::try_from(outcome.served.len())?);
        let per_second = served / run.started.elapsed().min(self.time).as_secs_f64();
        Ok(Outcome { per_second, cpu_micros: cpu.as_secs_f64() * 1e6 / served, ..outcome })
    }
}

impl Run<'_> {
    /// Releases each call at its scheduled time. This loop never sleeps, for two reasons. A timer
    /// is too coarse. Also, on loopback a proxy would spend CPU time waking the load generator's
    /// core, which does not happen over a real network.
    async fn keep_time(&self) {
        let (mut next, mut random) = (self.started, fastrand::Rng::with_seed(1));
        let end = self.started + self.load.time;
        let rate = match self.load.pace {
            Pace::Full if self.peer.shares_cores => return,
            Pace::Full => None,
            Pace::Fixed(rate) | Pace::Excess { rate, .. } => Some(rate),
        };
        while !self.is_over.get() {
            let (now, may_wait) = (Instant::now(), matches!(self.load.pace, Pace::Fixed(_)));
            while let Some(rate) = rate.filter(|_| next <= now.min(end)) {
                if may_wait || self.due.borrow().len() < self.free.get() {
                    self.due.borrow_mut().push_back(next);
                    self.turns.add_permits(1);
                } else {
                    self.outcome.borrow_mut().unsent += 1;
                }
                next += Duration::from_secs_f64(-(1.0 - random.f64()).ln() / rate);
            }
            if now > end && self.due.borrow().is_empty() {
                self.turns.close();
            }
            yield_now().await;
        }
    }

    async fn keep_calling(&self, stream: &mut Stream) -> Result<()> {
        let (work, mut reply) = (self.load.work, Vec::new());
        let burst = if [Work::Refresh, Work::Scheduled].contains(&work) { 1 } else { BURST };
        let success: &[u8] =
            if work == Work::Refresh { br#"{"token_type":"# } else { br#"{"rsp_code":"00000""# };
        loop {
            let held = self.recipient.next_held();
            for _ in 0..burst {
                let Some(due) = self.next_due().await else { return Ok(()) };
                if work == Work::Handshake {
                    *stream = self.recipient.connect(self.peer).await?;
                }
                let body = self.recipient.call(stream, work, held, &mut reply).await?;
                let millis = due.elapsed().as_secs_f64() * 1e3;
                match (wire::status(&reply), self.load.pace) {
                    (b"200", _) if reply[body..].starts_with(success) => {
                        self.outcome.borrow_mut().served.push(millis);
                    }
                    (b"429" | b"503", Pace::Excess { pause, .. }) => {
                        self.outcome.borrow_mut().refused.push(millis);
                        let left = self.load.time.saturating_sub(self.started.elapsed());
                        tokio::time::sleep(pause.min(left)).await;
                    }
                    _ => bail!("{} answered: {}", self.peer.name, String::from_utf8_lossy(&reply)),
                }
            }
        }
    }

    /// Waits until the next call is due, and returns the time from which its latency is measured.
    /// Returns `None` when the run is over.
    async fn next_due(&self) -> Option<Instant> {
        if let Pace::Full = self.load.pace {
            let begun = self.begun.replace(self.begun.get() + 1);
            let is_spent = self.load.work == Work::Scheduled && begun >= self.recipient.held.len();
            return (!is_spent && self.started.elapsed() < self.load.time).then(Instant::now);
        }
        self.free.update(|free| free + 1);
        self.turns.acquire().await.ok()?.forget();
        self.free.update(|free| free - 1);
        self.due.borrow_mut().pop_front()
    }
}
