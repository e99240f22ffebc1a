//! The threads that do public-key work, so that no data call waits behind an RSA operation.

use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::refusal::signature::{Failure, Reason};

/// When the CPU is saturated, a worker gets about three times the CPU time of a verifier thread.
const NICENESS: i32 = 5;

type Job = Box<dyn FnOnce() + Send>;

/// The threads end when the last clone is dropped.
#[derive(Clone)]
pub struct VerifierThreads {
    queue: SyncSender<Job>,
}

impl VerifierThreads {
    pub fn start(threads: usize, max_queued: usize) -> std::io::Result<Self> {
        let (queue, jobs) = sync_channel::<Job>(max_queued);
        let jobs = Arc::new(Mutex::new(jobs));
        for _ in 0..threads {
            let jobs = Arc::clone(&jobs);
            std::thread::Builder::new().name("signatures".into()).spawn(move || {
                // On Linux, this changes only the calling thread's priority.
                if let Err(error) = rustix::process::nice(NICENESS) {
                    tracing::debug!(%error, "cannot lower the priority of a signature thread");
                }
                let next = || jobs.lock().recv();
                while let Ok(job) = next() {
                    job();
                }
            })?;
        }
        Ok(Self { queue })
    }

    /// Runs `work` on the pool, or fails at once if the queue is full.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let (done, result) = oneshot::channel();
        let job = Box::new(move || {
            if !done.is_closed() {
                drop(done.send(work()));
            }
        });
        Reason::Busy.unless(self.queue.try_send(job).is_ok(), "the signature queue is full")?;
        result.await.unwrap_or_else(|_| Err(Reason::Busy.because("a signature thread stopped")))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn the_caller_stays_free_and_a_full_queue_refuses_at_once() {
        let threads = VerifierThreads::start(1, 1).unwrap();
        let (started, has_started) = oneshot::channel();
        let (release, released) = oneshot::channel();
        let mut running = Box::pin(threads.run(move || {
            started.send(()).unwrap();
            Ok(released.blocking_recv().unwrap())
        }));
        assert!((&mut running).now_or_never().is_none());
        has_started.await.unwrap();

        let mut queued = Box::pin(threads.run(|| Ok(2)));
        assert!((&mut queued).now_or_never().is_none());
        assert_eq!(threads.run(|| Ok(3)).await.unwrap_err().reason, Reason::Busy);

        release.send(1).unwrap();
        assert_eq!((running.await.unwrap(), queued.await.unwrap()), (1, 2));
    }
}
