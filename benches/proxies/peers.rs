//! The three proxies, each pinned to one core, and what the kernel says that they use.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::stage::Stage;

/// The proxies' core. The load and the backend have the others.
const CORE: &str = "0";
/// `USER_HZ`, in which Linux counts CPU time on every architecture that the relay runs on.
pub const TICK: Duration = Duration::from_millis(10);

pub struct Peer {
    pub name: &'static str,
    pub port: u16,
    /// From its start to its first accepted connection.
    pub ready_after: Duration,
    /// Whether it, or its database, runs on the load's cores.
    pub shares_cores: bool,
    pid: u32,
    /// Absent if it is not this benchmark's own.
    child: Option<Child>,
}

impl Peer {
    pub fn relay(stage: &Stage) -> Result<Self> {
        let config = stage.path("relay.toml").display().to_string();
        let command = [env!("CARGO_BIN_EXE_mydata-relay"), "serve", "--config", &config];
        let relay = Self::start("relay", stage.relay_port, &command, stage)?;
        // The compactions that the filling of its store has left are no call's cost.
        let mut before = Duration::ZERO;
        while std::mem::replace(&mut before, relay.cpu()?) + 2 * TICK < before {
            std::thread::sleep(Duration::from_secs(1));
        }
        Ok(relay)
    }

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

    pub fn haproxy(stage: &Stage) -> Result<Self> {
        let (port, config) = configure(stage, "haproxy.cfg", include_str!("haproxy.cfg"))?;
        Self::start("HAProxy", port, &["haproxy", "-db", "-f", &config], stage)
    }

    pub fn nginx(stage: &Stage) -> Result<Self> {
        let (port, config) = configure(stage, "nginx.conf", include_str!("nginx.conf"))?;
        let folder = stage.path("").display().to_string();
        Self::start("nginx", port, &["nginx", "-e", "stderr", "-p", &folder, "-c", &config], stage)
    }

    pub fn stop(&mut self) {
        self.child.iter_mut().for_each(stop);
    }

    /// A frozen peer does its background work in its own rounds, and disturbs no other's.
    pub fn freeze(&self, is_frozen: bool) -> Result<()> {
        let signal = if is_frozen { Signal::STOP } else { Signal::CONT };
        Ok(self.child.iter().try_for_each(|child| kill_process(Pid::from_child(child), signal))?)
    }

    /// Of all its threads, in the kernel too.
    pub fn cpu(&self) -> Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.pid))?;
        let fields = stat.rsplit(')').next().context("an odd /proc stat")?.split_whitespace();
        Ok(TICK * fields.skip(11).take(2).map(str::parse::<u32>).sum::<Result<u32, _>>()?)
    }

    /// `VmRSS` is resident memory now, and `VmHWM` at its most.
    pub fn megabytes(&self, measure: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid))?;
        let line =
            status.lines().find(|line| line.starts_with(measure)).context("an odd /proc status")?;
        Ok(line.split_whitespace().nth(1).context("an odd /proc status")?.parse::<f64>()? * 1024.0
            / 1e6)
    }

    fn start(name: &'static str, port: u16, command: &[&str], stage: &Stage) -> Result<Self> {
        let (log, started) = (stage.path(&format!("{name}.log")), Instant::now());
        let path = format!("{}:/usr/sbin", std::env::var("PATH")?);
        let child = Command::new("taskset")
            .args(["-c", CORE])
            .args(command)
            .env("PATH", path)
            .stderr(File::create(&log)?)
            .spawn()?;
        let mut peer = Self::running(port, child.id());
        (peer.name, peer.shares_cores) = (name, false);
        let child = peer.child.insert(child);
        let is_up = || {
            if name == "relay" {
                stage.is_relay_ready()
            } else {
                TcpStream::connect(("127.0.0.1", port)).is_ok()
            }
        };
        while !is_up() {
            let is_starting =
                child.try_wait()?.is_none() && started.elapsed() < Duration::from_mins(1);
            ensure!(is_starting, "{name} did not start: {}", fs::read_to_string(&log)?);
            std::thread::sleep(Duration::from_millis(10));
        }
        peer.ready_after = started.elapsed();
        Ok(peer)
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

/// Keeps this process, and what it starts, on `cores`.
pub fn run_on(cores: Range<usize>) -> Result<()> {
    ensure!(!cores.is_empty(), "the benchmark needs two cores");
    let (list, pid) =
        (format!("{}-{}", cores.start, cores.end - 1), std::process::id().to_string());
    let pinned = Command::new("taskset").args(["-a", "-p", "-c", &list, &pid]).output()?;
    ensure!(pinned.status.success(), "taskset: {}", String::from_utf8_lossy(&pinned.stderr));
    Ok(())
}

fn configure(stage: &Stage, name: &str, template: &str) -> Result<(u16, String)> {
    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    fs::write(stage.path(name), stage.fill_in(template, port)?)?;
    Ok((port, stage.path(name).display().to_string()))
}
