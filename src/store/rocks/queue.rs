//! Gathers work into batches for the writer, and tells each caller when its batch is fsynced.
//!
//! Waking a task on another thread costs a system call. So each worker has one task that waits for
//! a batch, and that task wakes the worker's own calls.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use arc_swap::ArcSwapOption;
use parking_lot::{Condvar, Mutex};
use thread_local::ThreadLocal;
use tokio::sync::watch;

use crate::bounds;
use crate::history::Pending;
use crate::refusal::Refusal;
use crate::store::state::Transaction;

pub type Job = Box<dyn FnOnce(&mut Transaction) + Send>;

pub struct Queue {
    /// The batch that accepts work. `None` once the queue is closed and empty.
    open: Mutex<Option<Batch>>,
    work_waits: Condvar,
    /// For each thread, the number and the ticket of the last batch that the thread joined.
    joined: ThreadLocal<RefCell<Option<(u64, Ticket)>>>,
    last_finished: AtomicU64,
    last_overdue: AtomicU64,
    failure: ArcSwapOption<String>,
}

pub struct Batch {
    pub records: Pending,
    pub jobs: Vec<Job>,
    number: u64,
    /// Whether a worker has marked the batch as ready for the writer. More work may still join the
    /// batch until the writer takes it.
    is_due: bool,
    is_last: bool,
    synced: watch::Sender<bool>,
}

/// Becomes true when a batch is fsynced. The channel's sender is dropped if the write fails.
#[derive(Clone)]
pub struct Ticket(watch::Receiver<bool>);

/// The handle through which the writer must report a batch's result.
pub struct Outcome<'a> {
    queue: &'a Queue,
    number: u64,
    synced: watch::Sender<bool>,
}

impl Queue {
    pub fn new() -> Self {
        Self {
            open: Mutex::new(Some(Batch::numbered(1))),
            work_waits: Condvar::new(),
            joined: ThreadLocal::new(),
            last_finished: AtomicU64::new(0),
            last_overdue: AtomicU64::new(0),
            failure: ArcSwapOption::empty(),
        }
    }

    pub fn write_error(&self) -> Option<String> {
        let stalled =
            self.last_overdue.load(Ordering::Relaxed) > self.last_finished.load(Ordering::Relaxed);
        let failure = self.failure.load().as_deref().cloned();
        failure
            .or_else(|| stalled.then(|| "a write to the store has not finished in time".to_owned()))
    }

    /// Lets `add` put work into the open batch.
    pub fn submit(self: &Arc<Self>, add: impl FnOnce(&mut Batch)) -> Result<Ticket, Refusal> {
        if self.write_error().is_some() {
            return Err(Refusal::StoreUnavailable);
        }
        let mut joined = self.joined.get_or_default().borrow_mut();
        let mut open = self.open.lock();
        let batch = open.as_mut().filter(|batch| batch.size() < bounds::WRITE_QUEUE);
        let batch = batch.ok_or(Refusal::StoreUnavailable)?;
        add(batch);
        if let Some((_, ticket)) = joined.as_ref().filter(|(number, _)| *number == batch.number) {
            return Ok(ticket.clone());
        }
        let (number, from_writer) = (batch.number, Ticket(batch.synced.subscribe()));
        drop(open);
        let (to_calls, ticket) = watch::channel(false);
        let (queue, joined_at) = (Arc::clone(self), Instant::now());
        tokio::spawn(async move {
            queue.gather(number, joined_at).await;
            queue.pass_on(number, from_writer, to_calls).await;
        });
        Ok(joined.insert((number, Ticket(ticket))).1.clone())
    }

    async fn pass_on(&self, number: u64, from_writer: Ticket, to_calls: watch::Sender<bool>) {
        match tokio::time::timeout(bounds::STORE_TIMEOUT, from_writer.synced()).await {
            Ok(synced) => _ = to_calls.send_replace(synced.is_ok()),
            Err(_) => {
                if self.last_overdue.fetch_max(number, Ordering::Relaxed) < number {
                    tracing::error!(
                        "calls are refused until a write finishes: the store has stalled"
                    );
                }
            }
        }
    }

    /// Hands a batch to the writer once the batch has stopped growing. An fsync costs as much CPU
    /// as several calls, so waiting for calls that are about to join saves CPU. A lone call is not
    /// delayed.
    async fn gather(&self, number: u64, joined_at: Instant) {
        let mut size = 0;
        while let Some(larger) = self.size_of(number).filter(|now| *now > size)
            && joined_at.elapsed() < bounds::FSYNC_GATHERING
        {
            size = larger;
            // Returns after the worker has polled its sockets and run the tasks that became ready.
            tokio::task::yield_now().await;
        }
        if let Some(batch) = self.open.lock().as_mut().filter(|batch| batch.number == number) {
            batch.is_due = true;
        }
        self.work_waits.notify_one();
    }

    /// `None` once the writer has taken batch `number`.
    fn size_of(&self, number: u64) -> Option<usize> {
        self.open.lock().as_ref().filter(|batch| batch.number == number).map(Batch::size)
    }

    /// Waits for work, and opens the next batch. `None` once the queue is closed and empty.
    pub fn take(&self) -> Option<(Pending, Vec<Job>, Outcome<'_>)> {
        let mut open = self.open.lock();
        self.work_waits.wait_while(&mut open, |open| {
            open.as_ref().is_some_and(|batch| !batch.is_due && !batch.is_last)
        });
        let Batch { records, jobs, number, is_last, synced, .. } = open.take()?;
        *open = (!is_last).then(|| Batch::numbered(number + 1));
        Some((records, jobs, Outcome { queue: self, number, synced }))
    }

    pub fn set_failure(&self, failure: Option<String>) {
        self.failure.store(failure.map(Arc::new));
    }

    pub fn close(&self) {
        if let Some(batch) = self.open.lock().as_mut() {
            batch.is_last = true;
        }
        self.work_waits.notify_one();
    }

    pub fn is_closing(&self) -> bool {
        self.open.lock().as_ref().is_none_or(|batch| batch.is_last)
    }

    /// Fails the queued work without writing it.
    pub fn refuse_waiting(&self) {
        if let Some(batch) = self.open.lock().as_mut() {
            self.last_finished.store(batch.number, Ordering::Relaxed);
            *batch = Batch { is_last: batch.is_last, ..Batch::numbered(batch.number + 1) };
        }
    }
}

impl Batch {
    fn numbered(number: u64) -> Self {
        Self {
            records: Pending::default(),
            jobs: Vec::new(),
            number,
            is_due: false,
            is_last: false,
            synced: watch::Sender::new(false),
        }
    }

    fn size(&self) -> usize {
        self.records.count() as usize + self.jobs.len()
    }
}

impl Ticket {
    pub async fn synced(mut self) -> Result<(), Refusal> {
        self.0.wait_for(|synced| *synced).await.map(drop).map_err(|_| Refusal::StoreUnavailable)
    }
}

impl Outcome<'_> {
    pub fn tell(self, is_synced: bool) {
        self.queue.last_finished.store(self.number, Ordering::Relaxed);
        self.synced.send_replace(is_synced);
    }
}
