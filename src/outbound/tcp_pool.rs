//! Pooled TCP connections (회선) to one address, each with one 전문 under way at a time.
//!
//! A connection returns to the pool only once its reply has been matched to its request. A call that
//! is dropped closes its connection, so a late reply can never reach the next caller.

use std::cell::RefCell;
use std::io;
use std::time::Instant;

use anyhow::{Result, ensure};
use thread_local::ThreadLocal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{Address, Fault, Framing, Scheme};
use crate::bounds;

pub struct TcpPool {
    address: Address,
    framing: Framing,
    /// Each thread keeps its own connections, so a call never crosses to another worker.
    idle: ThreadLocal<RefCell<Vec<(TcpStream, Instant)>>>,
}

/// The connection on which a reply came. Dropping it closes it.
pub struct Line<'a> {
    lines: &'a TcpPool,
    stream: TcpStream,
}

impl TcpPool {
    pub fn new(address: Address, framing: Framing) -> Result<Self> {
        ensure!(address.scheme == Scheme::Tcp, "{address} does not");
        Ok(Self { address, framing, idle: ThreadLocal::new() })
    }

    /// Sends a framed request, once only, and reads one whole reply. The caller sets the deadline.
    pub async fn exchange(
        &self,
        request: &[u8],
        max_reply_bytes: usize,
    ) -> Result<(Vec<u8>, Line<'_>), Fault> {
        let mut stream = match self.reuse() {
            Some(stream) => stream,
            None => self.connect().await.map_err(Fault::Unreachable)?,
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
        let mut message = Vec::with_capacity(length.unwrap_or(0));
        let most = length.unwrap_or(max_reply_bytes.saturating_add(1)) as u64;
        (&mut stream).take(most).read_to_end(&mut message).await.map_err(broken)?;
        if message.len() > max_reply_bytes {
            return Err(Fault::TooLarge(max_reply_bytes));
        }
        if message.len() < length.unwrap_or(1) {
            return Err(broken(io::ErrorKind::UnexpectedEof.into()));
        }
        Ok((message, Line { lines: self, stream }))
    }

    /// Passes over connections that were closed, or on which something came unasked.
    fn reuse(&self) -> Option<TcpStream> {
        loop {
            let (stream, since) = self.idle.get()?.borrow_mut().pop()?;
            let is_silent = stream
                .try_read(&mut [0])
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
            if is_silent && since.elapsed() < bounds::POOL_IDLE_TIME {
                return Some(stream);
            }
        }
    }

    async fn connect(&self) -> io::Result<TcpStream> {
        timeout(bounds::CONNECT_TIMEOUT, self.address.connect()).await?
    }
}

impl Line<'_> {
    /// Call it once the reply is known to be the request's.
    pub fn give_back(self) {
        let framing = self.lines.framing;
        let stays_open =
            framing.keep_open && (framing.prefix_bytes() > 0 || framing.reply_bytes.is_some());
        let mut idle = self.lines.idle.get_or_default().borrow_mut();
        // Providers allow few lines, so those that a burst opened are not left lying under the rest.
        idle.retain(|(_, since)| since.elapsed() < bounds::POOL_IDLE_TIME);
        if stays_open && idle.len() < bounds::POOL_IDLE_CONNECTIONS {
            idle.push((self.stream, Instant::now()));
        }
    }
}
