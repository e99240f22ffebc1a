//! A sandbox of several nodes, and a TCP forwarder to the database that a test can cut.

use std::fs::{self, File};
use std::io::{BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use rustix::process::Signal;
use serde_json::Value;

use super::{Process, Reply, Request, Sandbox, relay_command, run, signal, text, wait_until};

pub struct Cluster {
    /// For each node: the process that the test started in place of the sandbox's process, if any.
    restarted: Vec<Option<Process>>,
    pub sandbox: Sandbox,
}

/// Forwards a loopback port. While cut, it discards all data and keeps the connections open.
pub struct Line {
    pub port: u16,
    is_cut: Arc<AtomicBool>,
}

impl Cluster {
    pub fn start(url: &str, nodes: usize) -> Self {
        let count = nodes.to_string();
        let sandbox = Sandbox::start_with(|up| up.args(["--postgres", url, "--nodes", &count]));
        Self { restarted: (0..nodes).map(|_| None).collect(), sandbox }
    }

    /// The host and port of one of a node's listeners.
    pub fn address(&self, node: usize, listener: &str) -> &str {
        self.entry(node, &format!("{listener}_url")).rsplit('/').next().unwrap()
    }

    pub fn at(&self, node: usize, request: Request) -> Request {
        request.at(self.address(node, "partner"))
    }

    pub fn command(&self, node: usize, arguments: &[&str]) -> Command {
        let mut command = relay_command();
        command.args(arguments).args(["--config", self.entry(node, "config")]);
        command
    }

    pub fn operate(&self, node: usize, arguments: &[&str]) -> String {
        run(&mut self.command(node, arguments))
    }

    /// The entry of `store status` for a node.
    pub fn status(&self, node: usize) -> Value {
        let all: Vec<Value> = serde_json::from_str(&self.operate(0, &["store", "status"])).unwrap();
        let folder = if node == 0 { "/data".to_owned() } else { format!("/data-{node}") };
        all.into_iter().find(|entry| text(&entry["place"]).ends_with(&folder)).unwrap()
    }

    pub fn is_ready(&self, node: usize) -> bool {
        let ask = |mut stream: TcpStream| {
            stream.write_all(b"GET /readyz HTTP/1.1\r\nhost: localhost\r\n\r\n")?;
            Reply::read(&mut BufReader::new(stream))
        };
        let reply = TcpStream::connect(self.address(node, "admin")).and_then(ask);
        reply.is_ok_and(|reply| reply.status == 200)
    }

    pub fn wait_until_ready(&self) {
        wait_until("every node is ready", || (0..self.restarted.len()).all(|it| self.is_ready(it)));
    }

    pub fn stop(&mut self, node: usize, how: Signal) {
        if let Some(mut relay) = self.restarted[node].take() {
            signal(relay.0.id(), how);
            return wait_until("the node has ended", || relay.exit_status().is_some());
        }
        let pid = self.sandbox.manifest["nodes"][node]["pid"].as_u64().unwrap();
        signal(pid.try_into().unwrap(), how);
        wait_until("the node has ended", || !Path::new(&format!("/proc/{pid}")).exists());
    }

    /// Restarts a stopped node, with a change to its configuration.
    pub fn start_node(&mut self, node: usize, change: impl FnOnce(&mut Value)) {
        let config = Path::new(self.entry(node, "config"));
        self.sandbox.edit(config.file_name().unwrap().to_str().unwrap(), change);
        let log = config.with_extension("log");
        let output = File::options().append(true).open(&log).unwrap();
        let mut relay = Process::start(self.command(node, &["serve"]).stderr(output));
        wait_until("the node is ready", || {
            assert!(relay.exit_status().is_none(), "{}", fs::read_to_string(&log).unwrap());
            self.is_ready(node)
        });
        self.restarted[node] = Some(relay);
    }

    pub fn restart(&mut self, node: usize, change: impl FnOnce(&mut Value)) {
        self.stop(node, Signal::TERM);
        self.start_node(node, change);
    }

    fn entry(&self, node: usize, key: &str) -> &str {
        text(&self.sandbox.manifest["nodes"][node][key])
    }
}

impl Line {
    pub fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let line = Self { port: listener.local_addr().unwrap().port(), is_cut: Arc::default() };
        let alive = Arc::downgrade(&line.is_cut);
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Some(is_cut) = alive.upgrade() else { return };
                let Ok(far) = TcpStream::connect(("127.0.0.1", port)) else { continue };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let ends = [from, to].map(|end| end.try_clone().unwrap());
                    let is_cut = Arc::clone(&is_cut);
                    thread::spawn(move || forward(ends, &is_cut));
                }
            }
        });
        line
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.store(is_cut, Ordering::SeqCst);
    }
}

/// After a connection has lost bytes, it never forwards data again.
fn forward([mut from, mut to]: [TcpStream; 2], is_cut: &AtomicBool) {
    let (mut buffer, mut has_lost) = (vec![0; 1 << 16], false);
    to.set_nodelay(true).ok();
    while let Ok(read @ 1..) = from.read(&mut buffer) {
        has_lost |= is_cut.load(Ordering::SeqCst);
        if !has_lost && to.write_all(&buffer[..read]).is_err() {
            break;
        }
    }
    if !has_lost {
        to.shutdown(Shutdown::Both).ok();
    }
}
