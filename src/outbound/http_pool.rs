//! Pooled HTTP/1.1 connections to one address, plain or over TLS.
//!
//! A connection returns to the pool only after its reply has been read completely. A cancelled call
//! closes its connection, so a late reply can never reach the next caller.
//!
//! A duplicate reply could reach the next caller, unless replies echo the transaction id. So after
//! a party has sent an unsolicited reply, a connection is reused only if its reply had that echo.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};

use super::connections::{Connection, ConnectionPool};
use super::{Address, CallOptions, ClientTls, Dialer, Fault, content_coding, http1, keep_alive};
use crate::{bounds, budget};

pub struct HttpPool {
    connections: ConnectionPool,
    has_replied_unasked: AtomicBool,
}

/// The connection on which a reply arrived. Dropping this value closes the connection.
pub struct Lent<'a> {
    pool: &'a HttpPool,
    /// `None` if the connection cannot be reused.
    connection: Option<Connection>,
    idle_time: Duration,
}

impl HttpPool {
    pub fn new(address: Address, tls: Option<&ClientTls>) -> Result<Self> {
        ensure!(address.scheme.is_http(), "{address} must be http:// or https://");
        let connections = ConnectionPool::new(Dialer::new(address, tls)?);
        Ok(Self { connections, has_replied_unasked: false.into() })
    }

    /// Like [`Self::lend`], for a caller that does not check an echoed transaction id. The reply is
    /// not charged to a memory budget: it comes from a CA, an agency or the portal, and a refusal
    /// would count as that party's failure for every caller.
    ///
    /// Only a GET may be sent twice.
    pub async fn exchange(
        &self,
        request: Request<Bytes>,
        max_reply_bytes: usize,
    ) -> Result<Response<Bytes>, Fault> {
        let may_resend = request.method() == Method::GET;
        self.exchange_with(
            request,
            CallOptions { may_resend, ..CallOptions::once(max_reply_bytes) },
        )
        .await
    }

    pub async fn exchange_with(
        &self,
        request: Request<Bytes>,
        options: CallOptions,
    ) -> Result<Response<Bytes>, Fault> {
        let (response, lent) = budget::exempt(self.lend(request, options)).await?;
        lent.give_back(false);
        Ok(response)
    }

    /// Sends `request`, whose URI is a path, and reads the whole reply. The caller sets the deadline.
    pub async fn lend(
        &self,
        request: Request<Bytes>,
        options: CallOptions,
    ) -> Result<(Response<Bytes>, Lent<'_>), Fault> {
        let wire = http1::encode(&request, &self.connections.dialer.address);
        drop(request);
        let mut connection = match self.reuse(options) {
            Some(connection) => connection,
            None => self.connections.connect(options).await?,
        };
        let mut reply = loop {
            let (error, may_resend) = match connection.send(&wire).await {
                // The peer cannot have processed a part of a request.
                Err(error) => (error, true),
                Ok(()) => match http1::read(&mut connection.stream, options.max_reply_bytes).await?
                {
                    Ok(reply) if connection.is_reused && is_farewell(&reply.response) => {
                        (io::Error::other("the peer sent HTTP 408"), options.may_resend)
                    }
                    Ok(reply) => break reply,
                    Err(error) => (error, options.may_resend),
                },
            };
            let options = CallOptions { may_resend, ..options };
            // Boxed, so that this rare step does not enlarge every call's future.
            connection = Box::pin(self.connections.replace(connection, error, options)).await?;
        };
        if reply.is_followed {
            self.note_unasked_reply();
        }
        content_coding::decode(&mut reply.response, options.max_reply_bytes)?;
        let idle_time = keep_alive::idle_time(reply.response.headers());
        let connection = reply.is_reusable.then_some(connection);
        Ok((reply.response, Lent { pool: self, connection, idle_time }))
    }

    /// A request that must not be sent twice fails if the peer closes the connection at that
    /// moment. So such a request takes only a connection that was just in use.
    fn reuse(&self, options: CallOptions) -> Option<Connection> {
        let longest_idle = if options.may_resend {
            bounds::POOL_IDLE_TIME
        } else {
            bounds::POOL_IDLE_TIME_WITHOUT_RESEND
        };
        self.connections.reuse(Instant::now(), longest_idle, |unasked| {
            if http1::starts_success(unasked) {
                self.note_unasked_reply();
            }
        })
    }

    fn note_unasked_reply(&self) {
        if !self.has_replied_unasked.swap(true, Ordering::Relaxed) {
            self.connections.clear();
            tracing::warn!(
                "a call could get another call's data: {} has sent a reply that nobody asked for; \
                 from now on a connection to this address is \
                 reused only after a reply that echoes its transaction id",
                self.connections.dialer.address
            );
        }
    }
}

impl Lent<'_> {
    /// Returns the connection to the pool. Do not call this if the reply belongs to another
    /// request. `is_echoed` means that the reply echoed this request's id.
    pub fn give_back(self, is_echoed: bool) {
        let is_safe = is_echoed || !self.pool.has_replied_unasked.load(Ordering::Relaxed);
        if let Some(connection) = self.connection.filter(|_| is_safe) {
            self.pool.connections.keep(connection, self.idle_time);
        }
    }
}

/// Some servers send 408 as they close an idle connection (RFC 9110, section 15.5.9). A 408 with a
/// JSON body is the party's own answer to the request.
fn is_farewell(reply: &Response<Bytes>) -> bool {
    reply.status() == StatusCode::REQUEST_TIMEOUT && !reply.body().trim_ascii().starts_with(b"{")
}
