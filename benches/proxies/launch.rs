//! Starts the three proxies, each pinned to one core.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::peers::{Peer, TICK};
use crate::stage::Stage;

/// The core that the proxies run on. The load generator and the backend use the other cores.
const CORE: &str = "0";
impl Peer {
    pub fn relay(stage: &Stage) -> Result<Self> {
        let config = stage.path("relay.toml").display().to_string();
        let command = [env!("CARGO_BIN_EXE_mydata-relay"), "serve", "--config", &config];
        let relay = Self::start("relay", stage.relay_port, &command, stage)?;
        // Wait for the compactions caused by filling the store, so that they do not count as the
        // cost of calls.
        let mut before = Duration::ZERO;
        while std::mem::replace(&mut before, relay.cpu()?) + 2 * TICK < before {
            std::thread::sleep(Duration::from_secs(1));
        }
        Ok(relay)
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

fn configure(stage: &Stage, name: &str, template: &str) -> Result<(u16, String)> {
    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    fs::write(stage.path(name), stage.fill_in(template, port)?)?;
    Ok((port, stage.path(name).display().to_string()))
}
