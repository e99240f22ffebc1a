//! The diagnostic log, on standard error. The log may drop lines. The history never drops records.

use std::io::{self, IsTerminal, Write};
use std::num::NonZeroU32;
use std::sync::{LazyLock, OnceLock};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, reload};

use super::metrics::METRICS;
use crate::bounds;
use crate::config::{LogConfig, LogFormat};

static LEVEL: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();

/// Passes lines to the log thread, and counts the lines that are dropped because the queue is full.
#[derive(Clone)]
struct Queue(NonBlocking);

/// Starts the log. Dropping the guard flushes the queued lines.
pub fn start(config: LogConfig) -> WorkerGuard {
    let (queue, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(bounds::LOG_QUEUE_LINES)
        .lossy(true)
        .thread_name("log")
        .finish(io::stderr());
    let queue = Queue(queue);
    let lines =
        tracing_subscriber::fmt::layer().with_target(false).with_writer(move || queue.clone());
    let lines = match config.format {
        LogFormat::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    let (level, handle) = reload::Layer::new(config.level);
    tracing_subscriber::registry().with(level).with(lines).init();
    LEVEL.set(handle).ok();
    guard
}

pub fn set_level(level: LevelFilter) {
    if let Some(handle) = LEVEL.get() {
        // This fails only if the subscriber was dropped, and the subscriber lives as long as the
        // process.
        handle.reload(level).ok();
    }
}

/// Whether the rate limit allows one more log line about an unknown caller.
pub fn may_log_unknown_caller() -> bool {
    static LINES: LazyLock<DefaultDirectRateLimiter> = LazyLock::new(|| {
        let lines = const { NonZeroU32::new(bounds::UNKNOWN_CALLER_LINES_A_MINUTE).unwrap() };
        RateLimiter::direct(Quota::per_minute(lines))
    });
    LINES.check().is_ok()
}

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        static COUNTED: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
        let written = self.0.write(line);
        let dropped = self.0.error_counter().dropped_lines();
        let counted = COUNTED.fetch_max(dropped, std::sync::atomic::Ordering::Relaxed);
        METRICS.log_lines_dropped.inc_by(dropped.saturating_sub(counted) as u64);
        written
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
