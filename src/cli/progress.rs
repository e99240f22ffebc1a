//! Shows a long command's progress on standard error. On a terminal, one line is overwritten.
//! Otherwise each update is a new line.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

pub struct Progress {
    doing: &'static str,
    unit: &'static str,
    is_terminal: bool,
    /// When progress was last shown. The first value is the start time, so a short command shows
    /// nothing.
    since: Instant,
    has_shown: bool,
}

impl Progress {
    pub fn new(doing: &'static str, unit: &'static str) -> Self {
        Self {
            doing,
            unit,
            is_terminal: io::stderr().is_terminal(),
            since: Instant::now(),
            has_shown: false,
        }
    }

    pub fn show(&mut self, done: u64, total: u64) {
        let (pause, before, after) = if self.is_terminal {
            (Duration::from_millis(250), "\r\x1b[K", "")
        } else {
            (Duration::from_secs(5), "", "\n")
        };
        if self.since.elapsed() >= pause {
            let (Self { doing, unit, .. }, percent) =
                (&self, done.saturating_mul(100) / total.max(1));
            write!(io::stderr(), "{before}{doing}: {percent}% ({done} of {total} {unit}){after}")
                .ok();
            (self.since, self.has_shown) = (Instant::now(), true);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_terminal && self.has_shown {
            write!(io::stderr(), "\r\x1b[K").ok();
        }
    }
}
