//! Pooled HTTP/1.1 connections to one address, plain or over TLS.
//!
//! A connection returns to the pool only after its reply has been read completely. A cancelled call
//! closes its connection, so a late reply can never reach the next caller.
//!
//! A duplicate reply could reach the next caller, unless replies echo the transaction id. So after
//! a party has sent an unsolicited reply, a connection is reused only if its reply had that echo.

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};
use bytes::Bytes;
use http::{Method, Request, Response};
use tokio::io::AsyncWriteExt;

use super::connections::{ConnectionPool, Fault, Stream};
use super::{Address, ClientTls, Scheme, http1};
use crate::budget;

pub struct HttpPool {
    connections: ConnectionPool,
    has_replied_unasked: AtomicBool,
}

/// The connection on which a reply arrived. Dropping this value closes the connection.
pub struct Lent<'a> {
    pool: &'a HttpPool,
    /// `None` if the connection cannot be reused.
    stream: Option<Stream>,
}

impl HttpPool {
    pub fn new(address: Address, tls: Option<&ClientTls>) -> Result<Self> {
        ensure!(address.scheme != Scheme::Tcp, "{address} must be http:// or https://");
        let connections = ConnectionPool::new(address, tls)?;
        Ok(Self { connections, has_replied_unasked: false.into() })
    }

    /// Like [`Self::lend`], for a caller that does not check an echoed transaction id. The reply is
    /// not charged to a memory budget: it comes from a CA, an agency or the portal, and a refusal
    /// would count as that party's failure for every caller.
    pub async fn exchange(
        &self,
        request: Request<Bytes>,
        max_reply_bytes: usize,
    ) -> Result<Response<Bytes>, Fault> {
        let (response, lent) = budget::exempt(self.lend(request, max_reply_bytes)).await?;
        lent.give_back(false);
        Ok(response)
    }

    /// Sends `request`, whose URI is a path, and reads the whole reply. The caller sets the deadline.
    ///
    /// The peer may close a pooled connection just as the relay reuses it. The request is then
    /// retried on a new connection if the write failed or the request is a GET. A POST is never
    /// delivered twice.
    pub async fn lend(
        &self,
        request: Request<Bytes>,
        max_reply_bytes: usize,
    ) -> Result<(Response<Bytes>, Lent<'_>), Fault> {
        let wire = http1::encode(&request, &self.connections.address);
        let is_get = request.method() == Method::GET;
        drop(request);
        let mut pooled = self.connections.reuse(|unasked| {
            if http1::starts_success(unasked) {
                self.note_unasked_reply();
            }
        });
        loop {
            let is_reused = pooled.is_some();
            let mut stream = match pooled.take() {
                Some(stream) => stream,
                // Boxed, because the TLS handshake's state is large and would enlarge every call's
                // future.
                None => Box::pin(self.connections.connect()).await?,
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
                None => return Err(Fault::Broken("the peer closed before the reply".to_owned())),
            }
        }
    }

    /// Opens a connection, TLS included, and closes it again.
    pub async fn reach(&self) -> Result<(), Fault> {
        self.connections.connect().await.map(drop)
    }

    fn note_unasked_reply(&self) {
        if !self.has_replied_unasked.swap(true, Ordering::Relaxed) {
            self.connections.clear();
            tracing::warn!(
                "a call could get another call's data: {} has sent a reply that nobody asked for; \
                 from now on a connection to this address is \
                 reused only after a reply that echoes its transaction id",
                self.connections.address
            );
        }
    }
}

impl Lent<'_> {
    /// Returns the connection to the pool. Do not call this if the reply belongs to another
    /// request. `is_echoed` means that the reply echoed this request's id.
    pub fn give_back(self, is_echoed: bool) {
        let is_safe = is_echoed || !self.pool.has_replied_unasked.load(Ordering::Relaxed);
        if let Some(stream) = self.stream.filter(|_| is_safe) {
            self.pool.connections.keep(stream);
        }
    }
}
