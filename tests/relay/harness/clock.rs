//! The relay's wall clock, controlled with libfaketime. The clock keeps running after it is set.

use std::fs;
use std::path::PathBuf;

use jiff::Timestamp;
use rustix::process::Signal;

use super::{Sandbox, faketime};

pub struct Clock(pub(super) PathBuf);

impl Clock {
    /// Restarts the relay at `time`.
    pub fn start(sandbox: &mut Sandbox, time: &str) -> Self {
        let clock = Self::of(sandbox);
        clock.set(time);
        clock.restart(sandbox, Signal::TERM);
        clock
    }

    pub fn of(sandbox: &Sandbox) -> Self {
        Self(sandbox.path("clock"))
    }

    pub fn restart(&self, sandbox: &mut Sandbox, how: Signal) {
        sandbox.stop_relay(how);
        sandbox.start_relay(sandbox.command(&["serve"]).envs(faketime(&self.0)));
    }

    /// `time` is Korean time, such as `2021-12-01T12:00`.
    pub fn set(&self, time: &str) {
        let time: Timestamp = format!("{time}+09:00").parse().unwrap();
        self.shift(time.as_second() - Timestamp::now().as_second());
    }

    /// Sets the clock to the real time plus `seconds`.
    pub fn shift(&self, seconds: i64) {
        self.write(&format!("{seconds:+}"));
    }

    /// Freezes the clock at `time`. The relay's time zone must be UTC.
    pub fn freeze(&self, time: Timestamp) {
        self.write(&time.strftime("%F %T").to_string());
    }

    fn write(&self, setting: &str) {
        let draft = self.0.with_extension("draft");
        fs::write(&draft, format!("{setting}\n")).unwrap();
        fs::rename(draft, &self.0).unwrap();
    }
}
