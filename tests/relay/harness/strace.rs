//! Runs the relay under strace, which shows system calls and can fail or delay chosen calls.

use std::fs;
use std::process::Command;

use rustix::process::Signal;

use super::{Sandbox, signal, wait_until};

/// Pauses the `strace` that traces the relay, so the relay's next fsync blocks until this value is
/// dropped.
pub struct StalledDisk(u32);

impl Sandbox {
    /// `serve` on the relay's clock. The trace goes to the sandbox's file `trace`.
    pub fn traced(&self, options: &[&str]) -> Command {
        let (serve, mut strace) = (self.on_relay_clock(&["serve"]), Command::new("strace"));
        strace.args(["-D", "-o"]).arg(self.path("trace")).args(options);
        for (name, value) in serve.get_envs() {
            strace.arg(format!("--env={}={}", name.display(), value.unwrap().display()));
        }
        strace.arg(serve.get_program()).args(serve.get_args());
        strace
    }

    /// Like [`Self::traced`], but traces every thread, and stops the relay only at `calls`.
    pub fn traced_at(&self, calls: &str, options: &[&str]) -> Command {
        // strace stops a thread at every system call until the thread has made a traced call. So
        // also trace `set_robust_list`, which a thread calls when it starts.
        let calls = format!("--trace={calls},set_robust_list");
        self.traced(&[&["-f", "--seccomp-bpf", &calls], options].concat())
    }

    /// The option that limits strace to one path in `data_dir`.
    pub fn only_at(&self, name: &str) -> String {
        format!("--trace-path={}", self.path("data").join(name).display())
    }

    pub fn trace(&self) -> String {
        fs::read_to_string(self.path("trace")).unwrap()
    }
}

impl StalledDisk {
    pub fn new(sandbox: &Sandbox) -> Self {
        let status = |pid| fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let relay = status(sandbox.relay_pid());
        let tracer = relay.lines().find_map(|line| line.strip_prefix("TracerPid:")).unwrap();
        let tracer = tracer.trim().parse().unwrap();
        signal(tracer, Signal::STOP);
        wait_until("strace has stopped", || status(tracer).contains("(stopped)"));
        Self(tracer)
    }
}

impl Drop for StalledDisk {
    fn drop(&mut self) {
        signal(self.0, Signal::CONT);
    }
}
