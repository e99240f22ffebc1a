//! The PostgreSQL servers listed in the URL, and how the current primary is found.

use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, Host, SslMode, TargetSessionAttrs};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::session::Session;
use super::tls::Tls;
use crate::config::PostgresConfig;
use crate::outbound::ClientTls;
use crate::{bounds, files};

const DEFAULT_PORT: u16 = 5432;
/// The TCP keepalive time, so that a command's long statement does not wait for a dead server.
const TCP_SILENCE: Duration = Duration::from_secs(15);

/// The timeouts release the locks of a node that has lost its connection. A commit must reach the
/// disk and the synchronous standby, whatever the server's default is. The locking scheme depends
/// on READ COMMITTED.
const SETTINGS: &str = "
    SET lock_timeout = '4s';
    SET idle_in_transaction_session_timeout = '5s';
    SET default_transaction_isolation = 'read committed';
    SET jit = off;
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') <> 'remote_apply'";

pub struct Servers {
    /// One `Config` for each host, because tokio-postgres would wait forever on a host that accepts
    /// the connection but never answers.
    hosts: Vec<(String, Config)>,
    tls: Tls,
    /// The host that was last found to be the primary.
    primary: AtomicUsize,
    /// Cancelled to close all open sessions, which may be connected to a dead or demoted server.
    distrust: Mutex<CancellationToken>,
}

impl Servers {
    /// Reads the files that `config` names. Does not connect.
    pub fn new(config: &PostgresConfig) -> Result<Self> {
        // TLS, when used, always behaves like libpq's `verify-full`.
        let url = config.url.expose().replace("sslmode=verify-full", "sslmode=require");
        let mut given: Config = url.parse().context("`url`")?;
        ensure!(!given.get_hosts().is_empty(), "`url` names no host");
        ensure!(
            given.get_hostaddrs().is_empty(),
            "`hostaddr` in `url` is not supported; list the hosts instead"
        );
        ensure!(
            given.get_channel_binding() != ChannelBinding::Require,
            "`url` requires channel binding, which the relay does not support; remove \
             `channel_binding` (TLS verifies the server's certificate)"
        );
        if let Some(path) = &config.password_file {
            given.password(files::read_secret(path).context("`password_file`")?.expose());
        }
        let mode = match (&config.tls, given.get_ssl_mode()) {
            (Some(_), SslMode::Disable) => bail!("`url` has `sslmode=disable`, but `tls` is set"),
            (Some(_), _) => SslMode::Require,
            (None, SslMode::Disable) => SslMode::Disable,
            (None, SslMode::Prefer) if given.get_hosts().iter().all(is_local) => SslMode::Disable,
            (None, _) => bail!("`url` needs `tls.ca_file` (the CA to trust) or `sslmode=disable`"),
        };
        let tls = config.tls.as_ref().map(ClientTls::load).transpose().context("`tls`")?;
        let ports = given.get_ports();
        let hosts = given.get_hosts().iter().enumerate().map(|(number, host)| {
            let port = ports.get(number).or(ports.first()).copied().unwrap_or(DEFAULT_PORT);
            one_host(&given, host, port, mode)
        });
        Ok(Self {
            hosts: hosts.collect(),
            tls: Tls(tls.map(|tls| tls.connector)),
            primary: AtomicUsize::new(0),
            distrust: Mutex::default(),
        })
    }

    /// Opens a session with the primary. The caller's runtime drives the session's connection.
    pub async fn connect(&self) -> Result<Session> {
        let (last, mut failures) = (self.primary.load(Ordering::SeqCst), Vec::new());
        for number in (0..self.hosts.len()).map(|step| (last + step) % self.hosts.len()) {
            let (name, config) = &self.hosts[number];
            let attempt = timeout(bounds::CONNECT_TIMEOUT, async {
                let (client, connection) = config.connect(self.tls.clone()).await?;
                if self.primary.swap(number, Ordering::SeqCst) != number {
                    tracing::info!("PostgreSQL's primary is now {name}");
                    self.distrust_sessions();
                }
                let traffic = self.distrust.lock().clone().run_until_cancelled_owned(connection);
                let driver = AbortOnDropHandle::new(tokio::spawn(async { _ = traffic.await }));
                client.batch_execute(SETTINGS).await?;
                anyhow::Ok(Session::new(client, driver))
            });
            match attempt.await.context("connection timed out").flatten() {
                Ok(session) => return Ok(session),
                Err(error) => failures.push(format!("{name}: {error:#}")),
            }
        }
        bail!("cannot reach PostgreSQL's primary: {}", failures.join("; "))
    }

    /// Returns the session in `kept`. Connects again first if that session is missing or has
    /// failed.
    pub async fn keep<'a>(&self, kept: &'a mut Option<Session>) -> Result<&'a mut Session> {
        let session = match kept.take().filter(Session::is_sound) {
            Some(session) => session,
            None => self.connect().await?,
        };
        Ok(kept.insert(session))
    }

    /// Closes all open sessions. Statements that are running on those sessions fail immediately.
    pub fn distrust_sessions(&self) {
        std::mem::take(&mut *self.distrust.lock()).cancel();
    }
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|it: IpAddr| it.is_loopback())
        }
        Host::Unix(_) => true,
    }
}

fn one_host(given: &Config, host: &Host, port: u16, mode: SslMode) -> (String, Config) {
    let mut config = Config::new();
    config
        .port(port)
        .ssl_mode(mode)
        .keepalives_idle(TCP_SILENCE)
        .keepalives_interval(TCP_SILENCE)
        .tcp_user_timeout(2 * TCP_SILENCE)
        .target_session_attrs(TargetSessionAttrs::ReadWrite)
        .application_name(given.get_application_name().unwrap_or("mydata-relay"));
    given.get_user().map(|user| config.user(user));
    given.get_password().map(|password| config.password(password));
    given.get_dbname().map(|name| config.dbname(name));
    given.get_options().map(|options| config.options(options));
    let name = match host {
        Host::Tcp(name) => {
            config.host(name);
            name.clone()
        }
        Host::Unix(path) => {
            config.host_path(path);
            path.display().to_string()
        }
    };
    (format!("{name}:{port}"), config)
}
