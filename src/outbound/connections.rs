//! The connection pool for one address, and the rule for a connection that ends before any reply.
//! Both HTTP and telegrams (전문) use this pool.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use thread_local::ThreadLocal;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, ReadBuf};

use super::dialer::{self, Stream};
use super::{Dialer, Fault};
use crate::bounds;

pub struct ConnectionPool {
    pub dialer: Dialer,
    /// Each thread keeps its own connections, so a call never moves to another worker.
    idle: ThreadLocal<Arc<Idle>>,
}

#[derive(Clone, Copy)]
pub struct CallOptions {
    pub max_reply_bytes: usize,
    /// Whether the request is sent once more if its reused connection closes before any reply.
    pub may_resend: bool,
    pub connect_timeout: Duration,
}

pub struct Connection {
    pub stream: Stream,
    pub is_reused: bool,
    peer: SocketAddr,
    /// When the connection reaches its greatest age.
    retires_at: Instant,
    /// The host's IP addresses that refused the TLS handshake before this connection was opened.
    refused_by: Vec<SocketAddr>,
}

struct IdleConnection {
    connection: Connection,
    since: Instant,
    expires_at: Instant,
}

/// The least recently used connection is first.
type Idle = Mutex<VecDeque<IdleConnection>>;

impl CallOptions {
    /// For a request that must not be sent twice.
    pub fn once(max_reply_bytes: usize) -> Self {
        Self { max_reply_bytes, may_resend: false, connect_timeout: bounds::CONNECT_TIMEOUT }
    }
}

impl ConnectionPool {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, idle: ThreadLocal::new() }
    }

    /// Takes the most recently used idle connection, unless that connection has been idle for
    /// `longest_idle`. A connection that the peer has closed or written to is discarded, and
    /// `on_discard` gets the first bytes that the peer wrote.
    pub fn reuse(
        &self,
        now: Instant,
        longest_idle: Duration,
        on_discard: impl Fn(&[u8]),
    ) -> Option<Connection> {
        let mut context = Context::from_waker(Waker::noop());
        loop {
            let IdleConnection { mut connection, since, expires_at } =
                self.idle.get()?.lock().pop_back()?;
            let mut start = [0; 10];
            let mut start = ReadBuf::new(&mut start);
            if Pin::new(&mut connection.stream).poll_read(&mut context, &mut start).is_ready() {
                on_discard(start.filled());
            } else if now < expires_at && self.dialer.resolver.still_has(connection.peer, now) {
                connection.is_reused = true;
                return (now < since + longest_idle).then_some(connection);
            }
        }
    }

    pub async fn connect(&self, options: CallOptions) -> Result<Connection, Fault> {
        self.open(options, Vec::new()).await
    }

    /// `failed` has ended with `error` before the first byte of a reply. Returns a new connection
    /// if the request may be sent again. `failed` is closed, so its reply can reach no caller.
    pub async fn replace(
        &self,
        failed: Connection,
        error: io::Error,
        options: CallOptions,
    ) -> Result<Connection, Fault> {
        let Connection { stream, is_reused, peer, mut refused_by, .. } = failed;
        drop(stream);
        if is_reused && options.may_resend {
            self.connect(options).await
        } else if is_reused {
            Err(Fault::Stale(error))
        } else if dialer::is_refused_handshake(&error) {
            self.dialer.resolver.avoid(peer);
            refused_by.push(peer);
            self.open(options, refused_by).await.map_err(|_| Fault::Unreachable(error))
        } else {
            Err(Fault::Broken(error.to_string()))
        }
    }

    /// Keeps `connection` for at most `idle_time`.
    pub fn keep(&self, connection: Connection, idle_time: Duration) {
        let start = || {
            let idle = Arc::default();
            tokio::spawn(close_expired(Arc::downgrade(&idle)));
            idle
        };
        let since = Instant::now();
        let expires_at = connection.retires_at.min(since + idle_time);
        let mut idle = self.idle.get_or(start).lock();
        if since < expires_at && idle.len() < bounds::POOL_IDLE_CONNECTIONS {
            idle.push_back(IdleConnection { connection, since, expires_at });
        }
    }

    /// Closes the idle connections of every thread.
    pub fn clear(&self) {
        self.idle.iter().for_each(|idle| idle.lock().clear());
    }

    /// Removes the idle connections of every thread from the pool.
    pub fn take_all(&self) -> Vec<Connection> {
        let all = self.idle.iter().flat_map(|idle| std::mem::take(&mut *idle.lock()));
        all.map(|idle| idle.connection).collect()
    }

    async fn open(
        &self,
        options: CallOptions,
        refused_by: Vec<SocketAddr>,
    ) -> Result<Connection, Fault> {
        // Boxed, because the TLS handshake's state is large and would enlarge every call's future.
        let connecting = Box::pin(self.dialer.connect_within(options.connect_timeout, &refused_by));
        let (stream, peer) = connecting.await?;
        // The age varies, so that connections that were opened together do not retire together.
        let age = bounds::POOL_CONNECTION_AGE.mul_f64(1.0 - fastrand::f64() / 4.0);
        let retires_at = Instant::now() + age;
        Ok(Connection { stream, is_reused: false, peer, retires_at, refused_by })
    }
}

impl Connection {
    /// After an error, the peer has not received the whole request.
    pub async fn send(&mut self, request: &[u8]) -> io::Result<()> {
        let stream = &mut self.stream;
        let Err(error) = async { stream.write_all(request).await.and(stream.flush().await) }.await
        else {
            return Ok(());
        };
        // If the peer sent a TLS alert before closing, the alert is the real cause.
        match self.stream.read_u8().await {
            Err(cause) if dialer::alert(&cause).is_some() => Err(cause),
            _ => Err(error),
        }
    }
}

async fn close_expired(idle: Weak<Idle>) {
    loop {
        tokio::time::sleep(bounds::POOL_SWEEP_INTERVAL).await;
        let Some(idle) = idle.upgrade() else { return };
        let now = Instant::now();
        idle.lock().retain(|idle| now < idle.expires_at);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_connection_is_reused_only_within_its_idle_time_and_its_age() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = format!("tcp://{}", listener.local_addr().unwrap()).parse().unwrap();
        let pool = ConnectionPool::new(Dialer::new(address, None).unwrap());
        for (idle_time, longest_idle, later, is_reused) in [
            (30, 30, 20, true),
            (10, 30, 20, false),
            (30, 10, 20, false),
            (600, 600, 35, true),
            (600, 600, 60, false),
        ] {
            let [idle_time, longest_idle, later] =
                [idle_time, longest_idle, later].map(Duration::from_secs);
            pool.keep(pool.connect(CallOptions::once(0)).await.unwrap(), idle_time);
            let reused = pool.reuse(Instant::now() + later, longest_idle, |_| {});
            assert_eq!(reused.is_some(), is_reused, "{idle_time:?} {longest_idle:?} {later:?}");
        }
    }
}
