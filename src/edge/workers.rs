//! One single-threaded runtime for each core. A connection stays on the worker that it was given.

use std::num::NonZero;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::runtime::{Builder, Handle};

/// Never empty.
#[derive(Clone)]
pub struct Workers(Arc<[Handle]>);

impl Workers {
    /// Starts `count` threads, or one for each core if it is 0. They run until the process ends.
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

    /// Only the calling thread's runtime.
    pub fn here() -> Self {
        Self([Handle::current()].into())
    }

    /// Returns once each worker has run a task, and so never if one is stuck.
    pub async fn roll_call(&self) {
        for worker in self.0.iter() {
            worker.spawn(async {}).await.ok();
        }
    }

    /// The workers, round and round.
    pub(super) fn in_turn(&self) -> impl Iterator<Item = &Handle> {
        self.0.iter().cycle()
    }
}
