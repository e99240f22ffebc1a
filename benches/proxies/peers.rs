//! The three proxies, each pinned to one core, and what the kernel says that they use.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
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
    child: Child,
}

impl Peer {
    pub fn relay(stage: &Stage) -> Result<Self> {
        let config = stage.path("relay.toml").display().to_string();
        let command = [env!("CARGO_BIN_EXE_mydata-relay"), "serve", "--config", &config];
        Self::start("relay", stage.relay_port, &command, stage)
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
        stop(&mut self.child);
    }

    /// Of all its threads, in the kernel too.
    pub fn cpu(&self) -> Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
        let fields = stat.rsplit(')').next().context("an odd /proc stat")?.split_whitespace();
        Ok(TICK * fields.skip(11).take(2).map(str::parse::<u32>).sum::<Result<u32, _>>()?)
    }

    /// `VmRSS` is resident memory now, and `VmHWM` at its most.
    pub fn megabytes(&self, measure: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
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
        let mut peer = Self { name, port, ready_after: Duration::ZERO, child };
        let is_up = || {
            if name == "relay" {
                stage.is_relay_ready()
            } else {
                TcpStream::connect(("127.0.0.1", port)).is_ok()
            }
        };
        while !is_up() {
            let is_starting =
                peer.child.try_wait()?.is_none() && started.elapsed() < Duration::from_mins(1);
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
        kill_process(Pid::from_child(child), Signal::TERM).ok();
        child.wait().ok();
    }
}

/// Keeps this process off the proxies' core.
pub fn leave_their_core() -> Result<()> {
    let cores = std::thread::available_parallelism()?.get();
    ensure!(cores >= 2, "the benchmark needs two cores");
    let (others, pid) = (format!("1-{}", cores - 1), std::process::id().to_string());
    let pinned = Command::new("taskset").args(["-a", "-p", "-c", &others, &pid]).output()?;
    ensure!(pinned.status.success(), "taskset: {}", String::from_utf8_lossy(&pinned.stderr));
    Ok(())
}

fn configure(stage: &Stage, name: &str, template: &str) -> Result<(u16, String)> {
    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    let mut text = template.replace("{port}", &port.to_string());
    for (blank, value) in &stage.blanks {
        text = text.replace(&format!("{{{blank}}}"), value);
    }
    fs::write(stage.path(name), text)?;
    Ok((port, stage.path(name).display().to_string()))
}
