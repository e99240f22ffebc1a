//! A running sandbox and its relay. A test can stop, reconfigure and restart the relay.

use std::fs::{self, File};
use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::process::{PATIENCE, signal};
use super::{
    Backend, Client, Process, Reply, relay_command, run, sandbox_command, text, wait_until,
};

pub const BANK: &str = "BANK000001";

/// Fields are dropped in this order: the relay, the other parties, their files.
pub struct Sandbox {
    /// A relay that the test started in place of the sandbox's own relay.
    relay: Option<Process>,
    _parties: Process,
    /// `sandbox.json`.
    pub manifest: Value,
    dir: TempDir,
}

pub struct Tokens {
    pub access: String,
    pub refresh: String,
    pub reply: Value,
}

impl Sandbox {
    pub fn start() -> Self {
        Self::start_with(|up| up)
    }

    /// `adjust` adds arguments or environment to `mydata-sandbox up`.
    pub fn start_with(adjust: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (output, manifest) =
            (dir.path().join("up.log"), dir.path().join("sandbox/sandbox.json"));
        let log = File::create(&output).unwrap();
        let mut up = sandbox_command();
        up.arg("up")
            .arg("--dir")
            .arg(dir.path().join("sandbox"))
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        let mut parties = Process::start(adjust(&mut up));
        wait_until("the sandbox is up", || {
            assert!(parties.exit_status().is_none(), "{}", fs::read_to_string(&output).unwrap());
            manifest.exists()
        });
        let manifest = serde_json::from_slice(&fs::read(manifest).unwrap()).unwrap();
        Self { relay: None, _parties: parties, manifest, dir }
    }

    /// A file in the sandbox's folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join("sandbox").join(name)
    }

    pub fn node(&self, key: &str) -> &str {
        text(&self.manifest["nodes"][0][key])
    }

    pub fn client(&self, party: &Value, kind: char) -> Client {
        Client::new(self.node("partner_url"), text(&self.manifest["tls_ca"]["cert"]), party, kind)
    }

    pub fn recipient(&self, number: usize) -> Client {
        self.client(&self.manifest["recipients"][number], 'M')
    }

    /// A client that calls the relay as a provider.
    pub fn provider(&self, org_code: &str) -> Client {
        let mut providers = self.manifest["providers"].as_array().unwrap().iter();
        self.client(providers.find(|party| party["org_code"] == org_code).unwrap(), 'S')
    }

    pub fn ci(&self, subject: usize) -> &str {
        text(&self.manifest["subjects"][subject]["ci"])
    }

    /// A consent through the real flow. `options` are passed to `mydata-sandbox token`.
    pub fn tokens(&self, provider: &str, options: &[&str]) -> Tokens {
        let mut command = sandbox_command();
        command
            .arg("token")
            .arg("--dir")
            .arg(self.path(""))
            .args(["--provider", provider])
            .args(options);
        let reply: Value = serde_json::from_str(&run(&mut command)).unwrap();
        Tokens {
            access: text(&reply["access_token"]).into(),
            refresh: text(&reply["refresh_token"]).into(),
            reply,
        }
    }

    /// `mydata-relay ARGUMENTS --config FILE`.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = relay_command();
        command.args(arguments).args(["--config", self.node("config")]);
        command
    }

    /// `serve` with `socket` as its descriptor 3, as systemd passes it.
    pub fn activated(&self, socket: &TcpListener) -> Command {
        let (serve, mut shell) = (self.command(&["serve"]), Command::new("sh"));
        shell.args(["-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null"#, "sh"]);
        shell.arg(serve.get_program()).args(serve.get_args());
        shell.stdin(OwnedFd::from(socket.try_clone().unwrap()));
        shell
    }

    /// The records of calls and events. Records of operator commands, such as this export, are
    /// omitted.
    pub fn history(&self) -> Vec<Value> {
        run(&mut self.command(&["history", "export"]))
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .filter(|record| record["kind"] != "operator")
            .collect()
    }

    /// The record of a call. There must be exactly one.
    #[track_caller]
    pub fn record(&self, tran_id: &str) -> Value {
        let mut records = self.history();
        records.retain(|record| record["tran_id"] == tran_id);
        assert_eq!(records.len(), 1, "{records:?}");
        records.remove(0)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("relay.log")).unwrap()
    }

    pub fn admin(&self, path: &str) -> Option<Reply> {
        let mut stream =
            TcpStream::connect(self.node("admin_url").trim_start_matches("http://")).ok()?;
        stream.set_read_timeout(Some(PATIENCE)).ok()?;
        stream
            .write_all(format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n").as_bytes())
            .ok()?;
        Reply::read(&mut BufReader::new(stream)).ok()
    }

    /// The sum of the series `mydata_relay_NAME` whose labels contain `labels`.
    pub fn metric(&self, name: &str, labels: &str) -> u64 {
        let (metrics, name) = (self.admin("/metrics").unwrap(), format!("mydata_relay_{name}"));
        let series = metrics.body.lines().filter_map(|line| line.strip_prefix(&name));
        let chosen = series.filter(|rest| rest.starts_with(['{', ' ']) && rest.contains(labels));
        chosen.map(|rest| rest.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }

    /// Waits for a log line. A separate thread writes the log, so a line may appear after the
    /// reply.
    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        let started = std::time::Instant::now();
        wait_until("the line is logged", || {
            assert!(started.elapsed() < PATIENCE / 2, "no {words:?} in:\n{}", self.log());
            self.log().contains(words)
        });
    }

    pub fn is_ready(&self) -> bool {
        self.admin("/readyz").is_some_and(|reply| reply.status == 200)
    }

    /// Changes a TOML file of the sandbox, such as `relay.toml`. The relay reads it at its next start.
    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Value)) {
        let mut document: Value =
            toml::from_str(&fs::read_to_string(self.path(name)).unwrap()).unwrap();
        change(&mut document);
        fs::write(self.path(name), toml::to_string(&document).unwrap()).unwrap();
    }

    pub fn relay_pid(&self) -> u32 {
        let first = || self.manifest["nodes"][0]["pid"].as_u64().unwrap().try_into().unwrap();
        self.relay.as_ref().map_or_else(first, |relay| relay.0.id())
    }

    pub fn relay_has_ended(&mut self) -> bool {
        match &mut self.relay {
            Some(relay) => relay.exit_status().is_some(),
            None => !PathBuf::from(format!("/proc/{}", self.relay_pid())).exists(),
        }
    }

    /// Sends the signal `how` to the relay, and waits until the relay has exited.
    pub fn stop_relay(&mut self, how: Signal) {
        if !self.relay_has_ended() {
            signal(self.relay_pid(), how);
        }
        wait_until("the relay has ended", || self.relay_has_ended());
    }

    /// Runs `serve`, which is `self.command(&["serve"])` or a wrapper around that command.
    pub fn start_relay(&mut self, serve: &mut Command) {
        self.launch_relay(serve);
        wait_until("the relay is ready", || {
            assert!(!self.relay_has_ended(), "{}", self.log());
            self.is_ready()
        });
    }

    /// Like [`Self::start_relay`], but does not wait until the relay is ready.
    pub fn launch_relay(&mut self, serve: &mut Command) {
        let log = File::options().append(true).open(self.path("relay.log")).unwrap();
        self.relay = Some(Process::start(serve.stderr(log)));
    }

    /// Restarts the relay with a change to its configuration.
    pub fn reconfigure(&mut self, change: impl FnOnce(&mut Value)) {
        self.stop_relay(Signal::TERM);
        self.edit("relay.toml", change);
        self.start_relay(&mut self.command(&["serve"]));
    }

    /// Restarts the relay with `settings` added to `provider`'s table.
    pub fn set_provider(&mut self, provider: &str, settings: &Value) {
        self.reconfigure(|config| {
            let table = config["providers"][provider].as_object_mut().unwrap();
            table.extend(settings.as_object().unwrap().clone());
        });
    }

    /// Restarts the relay through a wrapper, such as `prlimit`, that execs the relay.
    pub fn restart_through(&mut self, wrapper: &[&str]) {
        self.stop_relay(Signal::TERM);
        let (serve, mut command) = (self.command(&["serve"]), Command::new(wrapper[0]));
        self.start_relay(
            command.args(&wrapper[1..]).arg(serve.get_program()).args(serve.get_args()),
        );
    }

    /// From the relay's next start, `provider`'s data calls go to `backend`.
    pub fn divert(&self, provider: &str, backend: &Backend) {
        let endpoints = Value::from([backend.url()]);
        self.edit("relay.toml", |config| {
            config["providers"][provider]["data_endpoints"] = endpoints;
        });
    }
}
