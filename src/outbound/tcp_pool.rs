//! Pooled TCP connections to one address. Each connection carries one telegram (전문) at a time.
//!
//! A connection returns to the pool only after its reply has been matched to its request. A
//! cancelled call closes its connection, so a late reply can never reach the next caller.

use std::io;

use anyhow::{Result, ensure};
use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::connections::{ConnectionPool, Fault, Stream};
use super::{Address, Framing, Scheme};
use crate::budget::Charge;

pub struct TcpPool {
    connections: ConnectionPool,
    framing: Framing,
}

/// The connection on which a reply arrived. Dropping this value closes the connection.
pub struct LentTcp<'a> {
    pool: &'a TcpPool,
    stream: Stream,
}

impl TcpPool {
    pub fn new(address: Address, framing: Framing) -> Result<Self> {
        ensure!(address.scheme == Scheme::Tcp, "{address} does not start with tcp://");
        Ok(Self { connections: ConnectionPool::new(address, None)?, framing })
    }

    /// Sends a framed request without any retry, and reads one complete reply. The caller sets the
    /// deadline.
    pub async fn exchange(
        &self,
        request: &[u8],
        max_reply_bytes: usize,
    ) -> Result<(Bytes, LentTcp<'_>), Fault> {
        let mut stream = match self.connections.reuse(|_| {}) {
            Some(stream) => stream,
            None => self.connections.connect().await?,
        };
        let broken = |error: io::Error| Fault::Broken(error.to_string());
        stream.write_all(request).await.map_err(broken)?;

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
        Ok((charge.attach(message.into()), LentTcp { pool: self, stream }))
    }
}

impl LentTcp<'_> {
    /// Returns the connection to the pool. Call this only after the reply is matched to the
    /// request.
    pub fn give_back(self) {
        let framing = self.pool.framing;
        if framing.keep_open && (framing.prefix_bytes() > 0 || framing.reply_bytes.is_some()) {
            self.pool.connections.keep(self.stream);
        }
    }
}
