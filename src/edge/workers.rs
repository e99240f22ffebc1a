//! One single-threaded runtime for each core. A connection stays on the worker that it was assigned
//! to.

use std::num::NonZero;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::runtime::{Builder, Handle};

/// Never empty.
#[derive(Clone)]
pub struct Workers(Arc<[Handle]>);

impl Workers {
    /// Starts `count` threads, or one per core if `count` is 0. The threads run until the process
    /// ends.
    pub fn start(count: u16) -> Result<Self> {
        let count = match count {
            0 => std::thread::available_parallelism().map_or(1, NonZero::get),
            count => count.into(),
        };
        let start = |number| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let handle = runtime.handle().clone();
            handle.spawn(super::lag::watch());
            std::thread::Builder::new()
                .name(format!("worker-{number}"))
                .spawn(move || runtime.block_on(std::future::pending::<()>()))
                .map(|_| handle)
        };
        (0..count).map(start).collect::<Result<_, _>>().map(Self).context("cannot start a worker")
    }

    /// Uses the calling thread's runtime as the only worker.
    pub fn here() -> Self {
        Self([Handle::current()].into())
    }

    /// Returns after every worker has run a task. Never returns if a worker is stuck.
    pub async fn roll_call(&self) {
        for worker in self.0.iter() {
            worker.spawn(async {}).await.ok();
        }
    }

    /// The workers in round-robin order, without end.
    pub(super) fn in_turn(&self) -> impl Iterator<Item = &Handle> {
        self.0.iter().cycle()
    }
}
