//! Runs long work on the history so that calls do not wait behind it.

use std::thread;

use anyhow::{Context, Result, anyhow};

/// Such a thread gives way to a worker, but still has a tenth of a core that is fully busy.
const NICENESS: i32 = 10;

/// Blocks while `work` runs on a thread of its own, since no thread may raise its priority again.
pub fn run<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let lowered = || {
        // On Linux this is the thread's alone.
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
