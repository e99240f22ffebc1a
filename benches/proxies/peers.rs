//! A running proxy, and its resource use as the kernel reports it.

use std::fs::{self};
use std::ops::Range;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

/// `USER_HZ`, Linux's unit of CPU time. It is the same on every architecture that the relay runs
/// on.
pub const TICK: Duration = Duration::from_millis(10);

pub struct Peer {
    pub name: &'static str,
    pub port: u16,
    /// The time from the proxy's start to its first accepted connection.
    pub ready_after: Duration,
    /// Whether the proxy or its database runs on the load generator's cores.
    pub shares_cores: bool,
    pid: u32,
    /// `None` if this benchmark did not start the process.
    pub child: Option<Child>,
}

impl Peer {
    /// A relay that someone else has started.
    pub fn running(port: u16, pid: u32) -> Self {
        Self {
            name: "relay",
            port,
            ready_after: Duration::ZERO,
            shares_cores: true,
            pid,
            child: None,
        }
    }

    pub fn stop(&mut self) {
        self.child.iter_mut().for_each(stop);
    }

    /// A peer is frozen outside its own rounds, so its background work cannot disturb another peer.
    pub fn freeze(&self, is_frozen: bool) -> Result<()> {
        let signal = if is_frozen { Signal::STOP } else { Signal::CONT };
        Ok(self.child.iter().try_for_each(|child| kill_process(Pid::from_child(child), signal))?)
    }

    /// The user and system CPU time of all the proxy's threads.
    pub fn cpu(&self) -> Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.pid))?;
        let fields = stat.rsplit(')').next().context("an odd /proc stat")?.split_whitespace();
        Ok(TICK * fields.skip(11).take(2).map(str::parse::<u32>).sum::<Result<u32, _>>()?)
    }

    /// `VmRSS` is the current resident memory, and `VmHWM` is the peak.
    pub fn megabytes(&self, measure: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid))?;
        let line =
            status.lines().find(|line| line.starts_with(measure)).context("an odd /proc status")?;
        Ok(line.split_whitespace().nth(1).context("an odd /proc status")?.parse::<f64>()? * 1024.0
            / 1e6)
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.stop();
    }
}

pub fn stop(child: &mut Child) {
    if let Ok(None) = child.try_wait() {
        for signal in [Signal::TERM, Signal::CONT] {
            kill_process(Pid::from_child(child), signal).ok();
        }
        child.wait().ok();
    }
}

/// Pins this process, and the processes that it starts, to `cores`.
pub fn run_on(cores: Range<usize>) -> Result<()> {
    ensure!(!cores.is_empty(), "the benchmark needs two cores");
    let (list, pid) =
        (format!("{}-{}", cores.start, cores.end - 1), std::process::id().to_string());
    let pinned = Command::new("taskset").args(["-a", "-p", "-c", &list, &pid]).output()?;
    ensure!(pinned.status.success(), "taskset: {}", String::from_utf8_lossy(&pinned.stderr));
    Ok(())
}
