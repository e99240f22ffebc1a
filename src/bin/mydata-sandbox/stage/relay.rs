//! The real `mydata-relay serve`, as a child process that cannot outlive the sandbox.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use rustix::process::{Pid, Signal, getppid, kill_process};
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

use super::Port;
use crate::manifest::Node;
use crate::web::{Call, Client};

const START_TIMEOUT: Duration = Duration::from_mins(1);
const READY_POLL: Duration = Duration::from_millis(20);
/// Longer than the relay's own `drain_timeout`.
const STOP_TIMEOUT: Duration = Duration::from_secs(20);
const LOG_LINES_SHOWN: usize = 10;

pub struct Relay {
    pub pid: u32,
    child: Child,
    log: PathBuf,
    /// The byte offset in `log` where this run's output starts.
    log_start: usize,
    _ports: [Port; 3],
}

#[derive(Debug, thiserror::Error)]
#[error("another program took one of the relay's ports")]
pub struct PortTaken;

impl Relay {
    /// Call this on the main thread, because the child is killed when the starting thread exits.
    pub(super) fn spawn(node: &Node, log: PathBuf, ports: [Port; 3]) -> Result<Self> {
        let output = File::options().create(true).append(true).open(&log);
        let output = output.with_context(|| format!("cannot write {}", log.display()))?;
        let log_start = output.metadata()?.len().try_into()?;
        let child = Command::new(std::env::current_exe()?)
            .args(["tether", &process::id().to_string()])
            .arg(relay_program()?)
            .args(["--", "serve", "--config"])
            .arg(&node.config)
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output)
            // With a separate process group, Ctrl-C reaches only the sandbox. The sandbox then
            // stops the parties in order.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()
            .context("cannot start the relay")?;
        let pid = child.id().context("the relay has no process id")?;
        Ok(Self { pid, child, log, log_start, _ports: ports })
    }

    pub(super) async fn wait_until_ready(&mut self, client: &Client, node: &Node) -> Result<()> {
        let probe = Call::get(format!("{}/readyz", node.admin_url).parse()?);
        let ready = async {
            while !client.send(probe.clone()).await.is_ok_and(|reply| reply.status.is_success()) {
                sleep(READY_POLL).await;
            }
        };
        let what = tokio::select! {
            () = ready => return Ok(()),
            status = self.exit() => format!("stopped ({})", status?),
            () = sleep(START_TIMEOUT) => format!("was not ready within {START_TIMEOUT:?}"),
        };
        let log = fs::read(&self.log)?;
        let log = String::from_utf8_lossy(log.get(self.log_start..).unwrap_or_default());
        let lines: Vec<_> = log.lines().collect();
        let last = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
        let error =
            anyhow!("the relay {what}. The last lines of {} are:\n{last}", self.log.display());
        Err(if last.contains("already in use") { error.context(PortTaken) } else { error })
    }

    pub async fn exit(&mut self) -> Result<ExitStatus> {
        Ok(self.child.wait().await?)
    }

    pub async fn stop(mut self) -> Result<()> {
        // A child that was already reaped has no id, so the signal cannot reach an unrelated
        // process.
        let Some(pid) = self.child.id().and_then(|id| Pid::from_raw(id.cast_signed())) else {
            return Ok(());
        };
        kill_process(pid, Signal::TERM)?;
        if timeout(STOP_TIMEOUT, self.child.wait()).await.is_err() {
            self.child.kill().await?;
        }
        Ok(())
    }
}

pub fn relay_program() -> Result<PathBuf> {
    let program = std::env::current_exe()?.with_file_name("mydata-relay");
    ensure!(program.exists(), "{} is missing; run `cargo build`", program.display());
    Ok(program)
}

/// Asks the kernel to kill this process when the sandbox exits, even by SIGKILL. Then replaces this
/// process with `program`. Making that request between fork and exec would need unsafe code.
pub fn tether(sandbox: i32, program: &Path, arguments: &[OsString]) -> Result<()> {
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
    ensure!(getppid() == Pid::from_raw(sandbox), "the sandbox has already stopped");
    let error = process::Command::new(program).args(arguments).exec();
    Err(error).with_context(|| format!("cannot run {}", program.display()))
}
