//! Servers that providers really run: nginx and Node.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Process, Sandbox, free_address, run, signal, wait_until};

const SCRIPT: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/tests/relay/harness/real_servers/server.js");

pub struct Node {
    pub address: SocketAddr,
    _process: Process,
    dir: TempDir,
}

pub struct Nginx {
    pub address: SocketAddr,
    master: Process,
    dir: TempDir,
}

/// The `cert` and `key` files of what `openssl req -x509` makes: a self-signed certificate that is
/// marked as a CA and has no subjectAltName, unless `options` add one.
pub fn self_signed(sandbox: &Sandbox, options: &[&str]) -> Value {
    let name = tempfile::tempdir_in(sandbox.path("pki")).unwrap().keep();
    let [cert, key] = ["cert.pem", "key.pem"].map(|file| name.join(file));
    let mut openssl = Command::new("openssl");
    openssl.args(["req", "-x509", "-nodes", "-newkey", "ec", "-subj", "/CN=bank"]);
    openssl.args(["-pkeyopt", "ec_paramgen_curve:P-256"]).args(options);
    run(openssl.arg("-out").arg(&cert).arg("-keyout").arg(&key));
    json!({ "cert": cert, "key": key })
}

impl Node {
    /// `server.js` lists the options.
    pub fn start(options: Value) -> Self {
        Self::start_at(free_address(), options)
    }

    pub fn start_at(address: SocketAddr, mut options: Value) -> Self {
        let dir = tempfile::tempdir().unwrap();
        (options["host"], options["port"]) = (json!(address.ip()), json!(address.port()));
        options["journal"] = json!(dir.path().join("journal"));
        let mut process = Process::start(Command::new("node").arg(SCRIPT).arg(options.to_string()));
        wait_until("Node listens", || {
            assert!(process.exit_status().is_none(), "Node has stopped");
            dir.path().join("journal").exists()
        });
        Self { address, _process: process, dir }
    }

    pub fn url(&self, scheme: &str) -> String {
        format!("{scheme}://{}", self.address)
    }

    /// The events of one kind: `request`, `tunnel` or `closed`.
    pub fn events(&self, kind: &str) -> Vec<Value> {
        let journal = fs::read_to_string(self.dir.path().join("journal")).unwrap();
        let lines = journal.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let events = lines.map(|line| serde_json::from_str::<Value>(line).unwrap());
        events.filter(|event| event["event"] == kind).collect()
    }
}

impl Nginx {
    /// `server` is the inside of a `server` block that listens with TLS, without `listen`.
    pub fn start(server: &str) -> Self {
        let (address, dir) = (free_address(), tempfile::tempdir().unwrap());
        configure(&dir, address, server);
        let mut command = Command::new("nginx");
        command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir.path());
        let mut master = Process::start(&mut command);
        wait_until("nginx listens", || {
            assert!(master.exit_status().is_none(), "nginx has stopped");
            TcpStream::connect(address).is_ok()
        });
        Self { address, master, dir }
    }

    pub fn url(&self) -> String {
        format!("https://{}", self.address)
    }

    /// Like `nginx -s reload`. Does not wait for the new workers.
    pub fn reload(&self, server: &str) {
        configure(&self.dir, self.address, server);
        signal(self.master.0.id(), Signal::HUP);
    }
}

fn configure(dir: &TempDir, address: SocketAddr, server: &str) {
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path temp;"))
        .concat();
    let config = format!(
        "daemon off; pid nginx.pid; error_log stderr; events {{}}
         http {{ access_log off; {folders} server {{ listen {address} ssl; {server} }} }}"
    );
    fs::write(dir.path().join("nginx.conf"), config).unwrap();
}
