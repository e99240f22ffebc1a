//! Pooled HTTP/1.1 connections to one address, plain or over TLS.
//!
//! A connection returns to the pool only once its reply has been read whole. A call that is dropped
//! closes its connection, so a late reply can never reach the next caller. A reply that is sent
//! twice could, unless it echoes its request's id. So once a party has sent a reply unasked, only
//! connections whose reply had such an echo return.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use http::{Method, Request, Response};
use parking_lot::Mutex;
use rustls::ClientConfig;
use rustls::pki_types::{CertificateDer, ServerName};
use thread_local::ThreadLocal;
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::{Address, Scheme, http1};
use crate::bounds;
use crate::config::ClientTlsConfig;
use crate::pki::tls;

pub struct HttpPool {
    address: Address,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    /// Each thread keeps its own connections, so a call never crosses to another worker.
    idle: ThreadLocal<Arc<Idle>>,
    has_replied_unasked: AtomicBool,
}

/// The connection on which a reply came. Dropping it closes it.
pub struct Lent<'a> {
    pool: &'a HttpPool,
    /// Absent if it cannot be used again.
    stream: Option<Stream>,
}

/// Whom the relay trusts as a server, and the certificate that it shows.
#[derive(Clone)]
pub struct ClientTls {
    pub connector: TlsConnector,
    /// Those of `ca_file` and of `cert_file`, by which two are the same.
    certificates: Arc<[Vec<CertificateDer<'static>>]>,
}

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// Nothing was sent, so the request may go elsewhere.
    #[error("cannot connect: {0}")]
    Unreachable(io::Error),
    /// The request may have been acted on.
    #[error("the connection broke: {0}")]
    Broken(String),
    #[error("the reply is larger than {0} bytes")]
    TooLarge(usize),
}

type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;
/// Each connection with the time of its last use, the oldest first.
type Idle = Mutex<VecDeque<(Stream, Instant)>>;

impl ClientTls {
    pub fn load(config: &ClientTlsConfig) -> Result<Self> {
        let password = config.password_file.as_deref();
        let files = std::iter::once(&config.ca_file).chain(&config.cert_file);
        // What is wrong with a file is said below, with its key.
        let certificates =
            files.map(|path| tls::certificates(path, password).unwrap_or_default()).collect();
        let builder = ClientConfig::builder_with_provider(tls::crypto())
            .with_protocol_versions(tls::VERSIONS)?
            .with_root_certificates(tls::roots(&[&config.ca_file]).context("`ca_file`")?);
        let client = match (&config.cert_file, &config.key_file) {
            (Some(cert), Some(key)) => {
                builder.with_client_cert_resolver(tls::identity(cert, key, password)?)
            }
            (None, None) => builder.with_no_client_auth(),
            _ => bail!("tls.cert_file and tls.key_file go together"),
        };
        Ok(Self { connector: Arc::new(client).into(), certificates })
    }
}

impl PartialEq for ClientTls {
    fn eq(&self, other: &Self) -> bool {
        self.certificates == other.certificates
    }
}

impl HttpPool {
    pub fn new(address: Address, tls: Option<&ClientTls>) -> Result<Self> {
        ensure!(address.scheme != Scheme::Tcp, "{address} must be http:// or https://");
        let tls = match (address.scheme, tls) {
            (Scheme::Https, Some(tls)) => {
                Some((tls.connector.clone(), address.host.clone().try_into()?))
            }
            (Scheme::Https, None) => bail!("{address} needs `tls.ca_file`, the CA to trust"),
            _ => None,
        };
        Ok(Self { address, tls, idle: ThreadLocal::new(), has_replied_unasked: false.into() })
    }

    /// As [`Self::lend`], for a caller that looks for no echo.
    pub async fn exchange(
        &self,
        request: Request<Bytes>,
        max_reply_bytes: usize,
    ) -> Result<Response<Bytes>, Fault> {
        let (response, lent) = self.lend(request, max_reply_bytes).await?;
        lent.give_back(false);
        Ok(response)
    }

    /// Sends `request`, whose URI is a path, and reads the whole reply. The caller sets the deadline.
    ///
    /// The other side may close a pooled connection just as it is reused. The request then goes
    /// again on a new one if it had not left yet or is a GET. A POST is never delivered twice.
    pub async fn lend(
        &self,
        request: Request<Bytes>,
        max_reply_bytes: usize,
    ) -> Result<(Response<Bytes>, Lent<'_>), Fault> {
        let wire = http1::encode(&request, &self.address);
        let is_get = request.method() == Method::GET;
        drop(request);
        let mut pooled = self.reuse();
        loop {
            let is_reused = pooled.is_some();
            let mut stream = match pooled.take() {
                Some(stream) => stream,
                // Boxed because a TLS handshake is large, and would be part of every call's future.
                None => Box::pin(self.connect()).await.map_err(Fault::Unreachable)?,
            };
            match async { stream.write_all(&wire).await.and(stream.flush().await) }.await {
                Ok(()) => {}
                Err(_) if is_reused => continue,
                Err(error) => return Err(Fault::Broken(error.to_string())),
            }
            match http1::read(&mut stream, max_reply_bytes).await? {
                Some(reply) => {
                    if reply.is_followed {
                        self.note_unasked_reply();
                    }
                    let stream = reply.is_reusable.then_some(stream);
                    return Ok((reply.response, Lent { pool: self, stream }));
                }
                None if is_reused && is_get => {}
                None => return Err(Fault::Broken("it closed before the reply".to_owned())),
            }
        }
    }

    /// Opens a connection, TLS included, and closes it again.
    pub async fn reach(&self) -> Result<(), Fault> {
        self.connect().await.map(drop).map_err(Fault::Unreachable)
    }

    /// The connection that was used last, unless the other side has closed it or spoken unasked.
    fn reuse(&self) -> Option<Stream> {
        let mut idle = self.idle.get()?.lock();
        let mut context = std::task::Context::from_waker(Waker::noop());
        loop {
            let (mut stream, since) = idle.pop_back()?;
            let mut start = [0; 10];
            let mut start = ReadBuf::new(&mut start);
            let read = Pin::new(&mut stream).poll_read(&mut context, &mut start);
            if read.is_pending() && since.elapsed() < bounds::POOL_IDLE_TIME {
                return Some(stream);
            }
            if http1::starts_success(start.filled()) {
                drop(idle);
                self.note_unasked_reply();
                return None;
            }
        }
    }

    fn note_unasked_reply(&self) {
        if !self.has_replied_unasked.swap(true, Ordering::Relaxed) {
            self.idle.iter().for_each(|idle| idle.lock().clear());
            tracing::warn!(
                "{} has sent a reply that nobody asked for; from now on a connection to it is \
                 reused only after a reply that echoes its transaction id",
                self.address
            );
        }
    }

    fn keep(&self, stream: Stream) {
        let start = || {
            let idle = Arc::default();
            tokio::spawn(close_stale(Arc::downgrade(&idle)));
            idle
        };
        let mut idle = self.idle.get_or(start).lock();
        if idle.len() < bounds::POOL_IDLE_CONNECTIONS {
            idle.push_back((stream, Instant::now()));
        }
    }

    async fn connect(&self) -> io::Result<Stream> {
        let connecting = async {
            let stream = self.address.connect().await?;
            Ok(match &self.tls {
                Some((tls, name)) => {
                    Either::Right(Box::new(tls.connect(name.clone(), stream).await?))
                }
                None => Either::Left(stream),
            })
        };
        tokio::time::timeout(bounds::CONNECT_TIMEOUT, connecting).await?
    }
}

impl Lent<'_> {
    /// Call it unless the reply is another request's. `is_echoed` if it shows itself to be this one's.
    pub fn give_back(self, is_echoed: bool) {
        let is_safe = is_echoed || !self.pool.has_replied_unasked.load(Ordering::Relaxed);
        if let Some(stream) = self.stream.filter(|_| is_safe) {
            self.pool.keep(stream);
        }
    }
}

async fn close_stale(idle: Weak<Idle>) {
    loop {
        tokio::time::sleep(bounds::POOL_IDLE_TIME).await;
        let Some(idle) = idle.upgrade() else { return };
        idle.lock().retain(|(_, since)| since.elapsed() < bounds::POOL_IDLE_TIME);
    }
}
