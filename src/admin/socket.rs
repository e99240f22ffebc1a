//! The operator's socket: `operator.sock` in `data_dir`. Only the relay's user and root may use it.
//!
//! A connection carries one [`Request`] as a line of JSON. The relay sends a heartbeat every second
//! while the command runs, and then sends the result.

use std::fmt;
use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::commands::{Commands, Request};
use crate::bounds;

const FILE: &str = "operator.sock";
/// Linux allows 108 bytes for a socket's path, including the terminating zero.
const LONGEST_PATH: usize = 107;
/// The heartbeat lets the CLI distinguish a long command from a stuck relay.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// The user who gave a command, as the kernel reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Operator {
    pub uid: u32,
    /// The account that logged in, which `sudo` does not change.
    pub login_uid: Option<u32>,
}

pub struct Listener(UnixListener);

/// A connection to a running relay.
pub struct Client(std::os::unix::net::UnixStream);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    Working,
    Done(Value),
    Failed(String),
}

impl Operator {
    pub fn of_this_process() -> Self {
        Self::new(rustix::process::geteuid().as_raw(), "self")
    }

    fn new(uid: u32, process: impl fmt::Display) -> Self {
        let login = fs::read_to_string(format!("/proc/{process}/loginuid")).unwrap_or_default();
        Self { uid, login_uid: login.trim().parse().ok().filter(|&login| login != u32::MAX) }
    }
}

impl fmt::Display for Operator {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "uid {}", self.uid)?;
        self.login_uid.map_or(Ok(()), |login| write!(out, ", login uid {login}"))
    }
}

impl Listener {
    /// Call this only with the store open. The store's lock proves that an existing socket file
    /// belongs to a relay that is no longer running.
    pub fn bind(data_dir: &Path) -> Result<Self> {
        let listener = with_short_path(data_dir, |path| {
            fs::remove_file(path).ok();
            let listener = UnixListener::bind(path)?;
            fs::set_permissions(path, Permissions::from_mode(0o600)).map(|()| listener)
        });
        listener
            .map(Self)
            .with_context(|| format!("cannot create {}", data_dir.join(FILE).display()))
    }

    pub async fn serve(self, commands: Arc<Commands>) {
        let permits = Arc::new(Semaphore::new(bounds::OPERATOR_COMMANDS));
        while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
            match self.0.accept().await {
                Ok((stream, _)) => {
                    let commands = Arc::clone(&commands);
                    tokio::spawn(async move {
                        answer(stream, &commands).await;
                        drop(permit);
                    });
                }
                Err(error) => {
                    tracing::warn!("the operator's socket cannot accept a connection: {error}");
                    tokio::time::sleep(HEARTBEAT).await;
                }
            }
        }
    }
}

impl Client {
    /// `None` if no relay is running with this `data_dir`.
    pub fn connect(data_dir: &Path) -> Result<Option<Self>> {
        let connected =
            with_short_path(data_dir, |path| std::os::unix::net::UnixStream::connect(path));
        match connected {
            Err(error)
                if [ErrorKind::NotFound, ErrorKind::ConnectionRefused].contains(&error.kind()) =>
            {
                Ok(None)
            }
            other => other.map(|stream| Some(Self(stream))).with_context(|| {
                let path = data_dir.join(FILE);
                format!("cannot use {}; run this as the relay's user", path.display())
            }),
        }
    }

    pub fn to_running_relay(data_dir: &Path) -> Result<Self> {
        Self::connect(data_dir)?
            .with_context(|| format!("no relay is running in {}", data_dir.display()))
    }

    pub fn ask<T: DeserializeOwned>(mut self, request: &Request) -> Result<T> {
        const LOST: &str = "the relay did not answer; the command may or may not have run";
        self.0.set_read_timeout(Some(bounds::OPERATOR_SILENCE))?;
        self.0.set_write_timeout(Some(bounds::OPERATOR_SILENCE))?;
        // Do not return the `io::Error`. `main` treats a broken pipe as a closed standard output,
        // and would exit with success.
        if let Err(error) = self.0.write_all(&as_line(request)?) {
            bail!("cannot send the command to the relay: {error}");
        }
        for line in io::BufReader::new(self.0).lines() {
            match serde_json::from_str(&line.context(LOST)?).context(LOST)? {
                Line::Working => {}
                Line::Done(value) => return Ok(serde_json::from_value(value)?),
                Line::Failed(why) => bail!(why),
            }
        }
        bail!(LOST)
    }
}

/// A command runs to completion even if the operator disconnects.
async fn answer(mut stream: UnixStream, commands: &Commands) {
    let outcome = match receive(&mut stream).await {
        Ok((request, operator)) => {
            let mut work = std::pin::pin!(commands.run(request, operator));
            let report = async {
                loop {
                    tokio::time::sleep(HEARTBEAT).await;
                    if send(&mut stream, &Line::Working).await.is_err() {
                        break;
                    }
                }
            };
            tokio::select! {
                outcome = &mut work => outcome,
                () = report => work.await,
            }
        }
        Err(error) => Err(error),
    };
    let end = outcome.map_or_else(|error| Line::Failed(format!("{error:#}")), Line::Done);
    send(&mut stream, &end).await.ok();
}

async fn receive(stream: &mut UnixStream) -> Result<(Request, Operator)> {
    let peer = stream.peer_cred()?;
    // The socket's mode is set just after the socket is created, so the uid is checked too.
    let own = rustix::process::geteuid().as_raw();
    ensure!([0, own].contains(&peer.uid()), "only the relay's user and root may give commands");
    let operator = Operator::new(peer.uid(), peer.pid().unwrap_or(0));
    let (mut line, most) = (String::new(), bounds::OPERATOR_REQUEST_BYTES);
    let mut reader = BufReader::new(stream.take(most));
    timeout(bounds::OPERATOR_SILENCE, reader.read_line(&mut line))
        .await
        .context("no command arrived before the timeout")??;
    ensure!(line.ends_with('\n'), "a command must be one line of at most {most} bytes");
    // Discard the parser's error, which would quote the request.
    let request = serde_json::from_str(&line).ok();
    Ok((
        request.context(
            "the running relay does not know this command; check that both versions match",
        )?,
        operator,
    ))
}

async fn send(stream: &mut UnixStream, line: &Line) -> Result<()> {
    Ok(timeout(bounds::OPERATOR_SILENCE, stream.write_all(&as_line(line)?)).await??)
}

fn as_line(message: &impl Serialize) -> Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

/// If `data_dir` is too long for a socket address, uses a path through a file descriptor of
/// `data_dir`.
fn with_short_path<T>(data_dir: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = data_dir.join(FILE);
    if path.as_os_str().len() <= LONGEST_PATH {
        return act(&path);
    }
    let folder = File::open(data_dir)?;
    act(&PathBuf::from(format!("/proc/self/fd/{}/{FILE}", folder.as_raw_fd())))
}
