//! A separate PostgreSQL server for one test, on a free loopback port. The store's unit tests and
//! the benchmark also include this file, so it must not use the rest of the harness.

use std::fs::{self, File};
use std::io::Write;
use std::net::{TcpListener, UdpSocket};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;
const PATIENCE: Duration = Duration::from_mins(1);

pub struct Database {
    pub port: u16,
    server: Option<Child>,
    /// Reserves the TCP port while the server is down, in the same way as the sandbox.
    _claim: UdpSocket,
    dir: TempDir,
}

impl Database {
    pub fn start() -> Self {
        let mut database = Self::reserve();
        let options = ["-D", "data", "-U", "postgres", "-A", "trust", "--no-sync", "--no-locale"];
        database.run("initdb", &[&options[..], &["-E", "UTF8"]].concat());
        database.launch();
        database
    }

    /// Starts a synchronous standby. This server cannot commit without the standby.
    pub fn synchronous_standby(&self) -> Self {
        let mut standby = Self::reserve();
        let options = ["-d", &self.url(), "-D", "data", "-R", "-c", "fast", "--no-sync"];
        standby.run("pg_basebackup", &options);
        standby.launch();
        self.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
        self.sql("SELECT pg_reload_conf()");
        let started = Instant::now();
        while self.sql("SELECT sync_state FROM pg_stat_replication") != "sync" {
            assert!(started.elapsed() < PATIENCE, "the standby does not follow");
        }
        standby
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    /// Runs a statement that must succeed, and returns its output as text.
    #[track_caller]
    pub fn sql(&self, statement: &str) -> String {
        self.try_sql(statement).unwrap_or_else(|error| panic!("{statement}: {error}"))
    }

    pub fn try_sql(&self, statement: &str) -> Result<String, String> {
        self.try_run("psql", &["-X", "-A", "-t", "-q", "-w", "-d", &self.url(), "-c", statement])
    }

    /// Puts a file into the data directory. The server reads it at its next start.
    pub fn write(&self, name: &str, content: &[u8]) {
        let path = self.dir.path().join("data").join(name);
        File::create(&path).and_then(|mut file| file.write_all(content)).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        hand_over(&path);
    }

    #[allow(dead_code, reason = "only the benchmark asks")]
    pub fn pid(&self) -> u32 {
        self.server.as_ref().unwrap().id()
    }

    /// `INT` is a clean stop, and `QUIT` a crash.
    pub fn stop(&mut self, how: Signal) {
        if let Some(mut server) = self.server.take() {
            kill_process(Pid::from_child(&server), how).ok();
            server.wait().unwrap();
        }
    }

    pub fn launch(&mut self) {
        let (log, port) = (self.dir.path().join("log"), self.port.to_string());
        let mut command = self.command("postgres");
        command.args(["-D", "data", "-h", "127.0.0.1", "-p", &port, "-k", ""]);
        command.stderr(File::options().create(true).append(true).open(&log).unwrap());
        self.server = Some(command.spawn().unwrap());
        let started = Instant::now();
        while self.try_run("pg_isready", &["-d", &self.url()]).is_err() {
            let is_running = self.server.as_mut().unwrap().try_wait().unwrap().is_none();
            assert!(is_running && started.elapsed() < PATIENCE, "{:?}", fs::read_to_string(&log));
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    fn reserve() -> Self {
        let dir = tempfile::tempdir().unwrap();
        hand_over(dir.path());
        let (port, claim) = free_port();
        Self { port, server: None, _claim: claim, dir }
    }

    fn run(&self, program: &str, arguments: &[&str]) {
        self.try_run(program, arguments).unwrap_or_else(|error| panic!("{program}: {error}"));
    }

    pub fn try_run(&self, program: &str, arguments: &[&str]) -> Result<String, String> {
        let output = self.command(program).args(arguments).output();
        let output = output.unwrap_or_else(|error| panic!("{program}: {error}"));
        let [out, err] =
            [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).trim().to_owned());
        if output.status.success() { Ok(out) } else { Err(err) }
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(programs().join(program));
        command
            .current_dir(&self.dir)
            .env_clear()
            .envs(std::env::var_os("PATH").map(|it| ("PATH", it)));
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.stop(Signal::QUIT);
    }
}

/// A free port below the ephemeral range, and the UDP socket that reserves the port.
pub fn free_port() -> (u16, UdpSocket) {
    let try_one = |_| {
        let address = ("127.0.0.1", fastrand::u16(10_000..32_768));
        let claim = UdpSocket::bind(address).ok()?;
        TcpListener::bind(address).ok().map(|_| (address.1, claim))
    };
    (0..1000).find_map(try_one).expect("a free port")
}

fn hand_over(path: &Path) {
    if geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

/// The folder of the newest PostgreSQL programs on Debian or Red Hat. Falls back to `PATH`.
fn programs() -> PathBuf {
    let folders = ["/usr/lib/postgresql", "/usr"].into_iter().flat_map(fs::read_dir).flatten();
    let folders = folders.flatten().map(|entry| entry.path().join("bin"));
    let initdb = folders.filter_map(|folder| folder.join("initdb").canonicalize().ok()).max();
    initdb.and_then(|path| path.parent().map(Path::to_owned)).unwrap_or_default()
}
