//! Child processes, and waiting for a condition.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// A long timeout costs nothing, because a wait ends as soon as its condition is true.
pub const PATIENCE: Duration = Duration::from_mins(1);

/// A child that is stopped when this is dropped.
pub struct Process(pub Child);

pub fn relay_command() -> Command {
    binary(env!("CARGO_BIN_EXE_mydata-relay"))
}

pub fn sandbox_command() -> Command {
    binary(env!("CARGO_BIN_EXE_mydata-sandbox"))
}

/// The built binary, or the binary of the same name in the folder `MYDATA_BINARIES`.
fn binary(built: &str) -> Command {
    match std::env::var_os("MYDATA_BINARIES") {
        Some(folder) => {
            Command::new(Path::new(&folder).join(Path::new(built).file_name().unwrap()))
        }
        None => Command::new(built),
    }
}

/// Runs a command that must succeed, and returns what it printed.
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [out, err] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{command:?} failed:\n{out}{err}");
    out
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// An address for a program that cannot pick its own port. Nothing else uses this loopback address,
/// so the port stays free until the program binds it.
pub fn free_address() -> SocketAddr {
    let own = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
    TcpListener::bind((own, 0)).unwrap().local_addr().unwrap()
}

/// The environment that makes a process read its wall clock's offset, such as `+86400`, from `file`.
pub fn faketime(file: &Path) -> Vec<(&'static str, String)> {
    let found = run(Command::new("find").args([
        "/usr/lib",
        "-maxdepth",
        "3",
        "-name",
        "libfaketimeMT.so.1",
    ]));
    vec![
        ("LD_PRELOAD", found.lines().next().expect("libfaketime is installed").to_owned()),
        ("FAKETIME_TIMESTAMP_FILE", file.display().to_string()),
        ("FAKETIME_NO_CACHE", "1".to_owned()),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".to_owned()),
    ]
}

/// Signals a process that this test started, directly or through its sandbox.
pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid.cast_signed()).unwrap(), signal).ok();
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self(command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")))
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.exit_status().is_none() {
            signal(self.0.id(), Signal::TERM);
        }
        let asked = Instant::now();
        while self.exit_status().is_none() {
            if asked.elapsed() > Duration::from_secs(20) {
                self.0.kill().ok();
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}
