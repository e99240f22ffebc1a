//! Pooled TCP connections to one address, plain or over TLS. Each connection carries one telegram
//! (전문) at a time.
//!
//! A connection returns to the pool only after its reply has been matched to its request. A
//! cancelled call closes its connection, so a late reply can never reach the next caller.

use std::io;
use std::time::Instant;

use anyhow::{Result, ensure};
use bytes::Bytes;
use tokio::io::AsyncReadExt;

use super::connections::{Connection, ConnectionPool};
use super::fault::closed_before_reply;
use super::{Address, CallOptions, ClientTls, Dialer, Fault, Framing};
use crate::bounds;
use crate::budget::Charge;

pub struct TcpPool {
    connections: ConnectionPool,
    framing: Framing,
}

/// The connection on which a reply arrived. Dropping this value closes the connection.
pub struct LentTcp<'a> {
    pool: &'a TcpPool,
    connection: Connection,
}

impl TcpPool {
    pub fn new(address: Address, tls: Option<&ClientTls>, framing: Framing) -> Result<Self> {
        ensure!(!address.scheme.is_http(), "{address} does not start with tcp:// or tls://");
        Ok(Self { connections: ConnectionPool::new(Dialer::new(address, tls)?), framing })
    }

    /// Sends a framed request, and reads one complete reply. The caller sets the deadline.
    pub async fn exchange(
        &self,
        request: &[u8],
        options: CallOptions,
    ) -> Result<(Bytes, LentTcp<'_>), Fault> {
        let (mut connection, first_byte) = self.send(request, options).await?;
        let mut stream = first_byte.as_slice().chain(&mut connection.stream);
        let max_reply_bytes = options.max_reply_bytes;
        let broken = |error: io::Error| Fault::Broken(error.to_string());

        let mut prefix = vec![0; self.framing.prefix_bytes()];
        stream.read_exact(&mut prefix).await.map_err(broken)?;
        let length = match self.framing.length(&prefix) {
            None if !prefix.is_empty() => {
                return Err(Fault::Broken("the reply does not start with its length".to_owned()));
            }
            Some(length) if length > max_reply_bytes => {
                return Err(Fault::TooLarge(max_reply_bytes));
            }
            length => length,
        };
        let mut charge = Charge::default();
        charge.grow_to(length.unwrap_or(0))?;
        let mut message = Vec::with_capacity(length.unwrap_or(0));
        let most = length.unwrap_or(max_reply_bytes.saturating_add(1)) as u64;
        let mut rest = (&mut stream).take(most);
        while rest.limit() > 0 && rest.read_buf(&mut message).await.map_err(broken)? > 0 {
            if length.is_none() {
                charge.grow_with(message.len())?;
            }
        }
        if message.len() > max_reply_bytes {
            return Err(Fault::TooLarge(max_reply_bytes));
        }
        if message.len() < length.unwrap_or(1) {
            return Err(broken(io::ErrorKind::UnexpectedEof.into()));
        }
        Ok((charge.attach(message.into()), LentTcp { pool: self, connection }))
    }

    /// Returns the connection on which a reply has started, and the reply's first byte.
    async fn send(
        &self,
        request: &[u8],
        options: CallOptions,
    ) -> Result<(Connection, [u8; 1]), Fault> {
        let pooled = self.connections.reuse(Instant::now(), bounds::POOL_IDLE_TIME, |_| {});
        let mut connection = match pooled {
            Some(connection) => connection,
            None => self.connections.connect(options).await?,
        };
        loop {
            let mut first_byte = [0];
            let read = match connection.send(request).await {
                Ok(()) => connection.stream.read(&mut first_byte).await,
                Err(error) => Err(error),
            };
            let error = match read {
                Ok(0) => closed_before_reply(),
                Ok(_) => return Ok((connection, first_byte)),
                Err(error) => error,
            };
            connection = self.connections.replace(connection, error, options).await?;
        }
    }
}

impl LentTcp<'_> {
    /// Returns the connection to the pool. Call this only after the reply is matched to the
    /// request.
    pub fn give_back(self) {
        let framing = self.pool.framing;
        if framing.keep_open && (framing.prefix_bytes() > 0 || framing.reply_bytes.is_some()) {
            self.pool.connections.keep(self.connection, bounds::POOL_IDLE_TIME);
        }
    }
}
