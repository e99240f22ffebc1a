//! The connection pool for one address, plain or over TLS. Both HTTP and telegrams (전문) use it.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Waker};
use std::time::Instant;

use anyhow::{Result, bail};
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use thread_local::ThreadLocal;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::{Address, ClientTls, Scheme};
use crate::bounds;
use crate::budget::NoMemory;

pub struct ConnectionPool {
    pub address: Address,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    /// Each thread keeps its own connections, so a call never moves to another worker.
    idle: ThreadLocal<Arc<Idle>>,
}

pub type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;
/// Each connection with the time of its last use, the oldest first.
type Idle = Mutex<VecDeque<(Stream, Instant)>>;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// Nothing was sent, so the request may be sent to another address.
    #[error("cannot connect: {0}")]
    Unreachable(io::Error),
    /// The peer may have processed the request.
    #[error("the connection broke: {0}")]
    Broken(String),
    #[error("the reply is larger than {0} bytes")]
    TooLarge(usize),
    #[error(transparent)]
    NoMemory(#[from] NoMemory),
}

impl ConnectionPool {
    pub fn new(address: Address, tls: Option<&ClientTls>) -> Result<Self> {
        let tls = match (address.scheme, tls) {
            (Scheme::Https, Some(tls)) => {
                Some((tls.connector.clone(), address.host.clone().try_into()?))
            }
            (Scheme::Https, None) => bail!("{address} needs `tls.ca_file`, the CA to trust"),
            _ => None,
        };
        Ok(Self { address, tls, idle: ThreadLocal::new() })
    }

    /// Takes the most recently used idle connection. A connection that the peer has closed or
    /// written to is discarded, and `on_discard` gets the first bytes that the peer wrote.
    pub fn reuse(&self, on_discard: impl Fn(&[u8])) -> Option<Stream> {
        let mut context = Context::from_waker(Waker::noop());
        loop {
            let (mut stream, since) = self.idle.get()?.lock().pop_back()?;
            let mut start = [0; 10];
            let mut start = ReadBuf::new(&mut start);
            let read = Pin::new(&mut stream).poll_read(&mut context, &mut start);
            if read.is_pending() && since.elapsed() < bounds::POOL_IDLE_TIME {
                return Some(stream);
            }
            on_discard(start.filled());
        }
    }

    pub async fn connect(&self) -> Result<Stream, Fault> {
        let connecting = async {
            let stream = self.address.connect().await?;
            Ok(match &self.tls {
                Some((tls, name)) => {
                    Either::Right(Box::new(tls.connect(name.clone(), stream).await?))
                }
                None => Either::Left(stream),
            })
        };
        match tokio::time::timeout(bounds::CONNECT_TIMEOUT, connecting).await {
            Ok(connected) => connected.map_err(Fault::Unreachable),
            Err(elapsed) => Err(Fault::Unreachable(elapsed.into())),
        }
    }

    pub fn keep(&self, stream: Stream) {
        let start = || {
            let idle = Arc::default();
            tokio::spawn(close_stale(Arc::downgrade(&idle)));
            idle
        };
        let mut idle = self.idle.get_or(start).lock();
        // Some providers allow few connections, so expired idle connections are closed here without
        // waiting for the timer.
        while idle.front().is_some_and(|(_, since)| since.elapsed() >= bounds::POOL_IDLE_TIME) {
            idle.pop_front();
        }
        if idle.len() < bounds::POOL_IDLE_CONNECTIONS {
            idle.push_back((stream, Instant::now()));
        }
    }

    /// Closes the idle connections of every thread.
    pub fn clear(&self) {
        self.idle.iter().for_each(|idle| idle.lock().clear());
    }
}

async fn close_stale(idle: Weak<Idle>) {
    loop {
        tokio::time::sleep(bounds::POOL_IDLE_TIME).await;
        let Some(idle) = idle.upgrade() else { return };
        idle.lock().retain(|(_, since)| since.elapsed() < bounds::POOL_IDLE_TIME);
    }
}
