//! The load: bursts of calls, as fast as they are answered or at a fixed rate.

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

/// Calls that a recipient makes with one token before it goes on to the next.
pub const BURST: u32 = 10;

#[derive(Clone, Copy)]
pub struct Load {
    pub work: Work,
    pub connections: usize,
    pub time: Duration,
    pub pace: Pace,
}

/// Rates are in calls a second, which fall due at random moments. A call's time counts from when it
/// was due, so that stalls show.
#[derive(Clone, Copy)]
pub enum Pace {
    /// Each connection calls again as soon as it is answered.
    Full,
    /// A call waits for a free connection. Any reply but a success fails the benchmark.
    Fixed(f64),
    /// A call that finds no free connection is not sent, and 503 and 429 are counted. A connection
    /// that got one stays silent for the `pause`.
    Excess { rate: f64, pause: Duration },
}

#[derive(Default)]
pub struct Outcome {
    pub per_second: f64,
    pub cpu_micros: f64,
    /// In milliseconds, sorted.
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
    /// The calls that are due, with a permit for each, and the connections that wait for one.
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
        // All connections are one task, whose budget of turns would run out at once.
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
    /// Lets the calls fall due. It never sleeps, since a timer is too coarse for that, and since on
    /// loopback a proxy would pay for waking the load's core, which over a network it does not.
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

    /// Waits for the next call's turn, and says from when its time counts. `None` at the end.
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
