//! Runs long work on the history at a low priority, so that the work does not delay calls.

use std::thread;

use anyhow::{Context, Result, anyhow};

/// A thread with this niceness yields to a worker, but still gets a tenth of a fully busy core.
const NICENESS: i32 = 10;

/// Blocks while `work` runs on a new thread. A new thread is needed because a thread cannot raise
/// its priority again.
pub fn run<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let lowered = || {
        // On Linux, `nice` affects only the calling thread.
        rustix::process::nice(NICENESS).ok();
        work()
    };
    thread::scope(|scope| {
        let running = thread::Builder::new().name("upkeep".into()).spawn_scoped(scope, lowered);
        running
            .context("cannot start a thread")?
            .join()
            .map_err(|_| anyhow!("a thread panicked"))?
    })
}

#[cfg(test)]
mod tests {
    use rustix::process::getpriority_process;

    use super::*;

    #[test]
    fn only_the_works_own_thread_is_lowered() {
        let before = getpriority_process(None).unwrap();
        assert_eq!(run(|| Ok(getpriority_process(None)?)).unwrap(), (before + NICENESS).min(19));
        assert_eq!(getpriority_process(None).unwrap(), before);
    }
}
