//! Pooled TCP connections to one address, plain or over TLS. Each connection carries one telegram
//! (전문) at a time.
//!
//! A connection returns to the pool only after its reply has been matched to its request. A
//! cancelled call closes its connection, so a late reply can never reach the next caller.

use std::io;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use std::time::Instant;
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

/// The telegrams that a provider expects besides data calls.
#[async_trait]
pub trait Dialogue: Sync {
    /// A new telegram of this kind, or `None` if the provider has none.
    async fn control(&self, kind: Control) -> Result<Option<ControlMessage<'_>>, String>;

    /// The answer, if `message` is a poll that the provider has started.
    fn answer_poll(&self, message: &[u8]) -> Option<Vec<u8>>;
}

#[derive(Clone, Copy)]
pub enum Control {
    LinkTest,
    /// 개시, which starts every connection.
    SignOn,
    /// 종료.
    SignOff,
}

pub struct ControlMessage<'a> {
    pub request: Vec<u8>,
    pub check_reply: Box<CheckReply<'a>>,
}

type CheckReply<'a> = dyn FnOnce(&[u8]) -> Result<(), String> + Send + 'a;

/// The connection on which a reply arrived. Dropping this value closes the connection.
pub struct LentTcp<'a> {
    pool: &'a TcpPool,
    connection: Connection,
    /// What has arrived after the last whole frame.
    unread: Vec<u8>,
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
        dialogue: &dyn Dialogue,
    ) -> Result<(Bytes, LentTcp<'_>), Fault> {
        let pooled = self.connections.reuse(Instant::now(), bounds::POOL_IDLE_TIME, |_| {});
        let mut lent = self.lend(match pooled {
            Some(connection) => connection,
            None => self.connections.connect(options).await?,
        });
        loop {
            let begun = match lent.sign_on(dialogue).await? {
                Ok(()) => lent.begin(request).await,
                refused_handshake => refused_handshake,
            };
            let Err(error) = begun else { break };
            lent = self.lend(self.connections.replace(lent.connection, error, options).await?);
        }
        Ok((lent.reply(options.max_reply_bytes, dialogue).await?, lent))
    }

    /// Sends a new telegram of this kind, if the provider has one, and checks the reply.
    pub async fn control(&self, kind: Control, dialogue: &dyn Dialogue) -> Result<(), String> {
        let Some(message) = dialogue.control(kind).await? else { return Ok(()) };
        let (frame, options) =
            (self.frame(&message.request)?, CallOptions::once(bounds::LINK_REPLY_BYTES));
        let (reply, lent) =
            self.exchange(&frame, options, dialogue).await.map_err(|it| it.to_string())?;
        (message.check_reply)(&reply)?;
        if !matches!(kind, Control::SignOff) {
            lent.give_back();
        }
        Ok(())
    }

    /// Signs off on every idle connection. If none of them takes it, a new connection does.
    pub async fn sign_off(&self, dialogue: &dyn Dialogue) -> Result<(), String> {
        let on = async |connection| self.lend(connection).control(Control::SignOff, dialogue).await;
        let outcomes =
            futures_util::future::join_all(self.connections.take_all().into_iter().map(on)).await;
        if outcomes.iter().any(io::Result::is_ok) {
            Ok(())
        } else {
            self.control(Control::SignOff, dialogue).await
        }
    }

    fn frame(&self, message: &[u8]) -> Result<Vec<u8>, String> {
        self.framing
            .frame(message)
            .ok_or_else(|| "the telegram does not fit its framing".to_owned())
    }

    fn lend(&self, connection: Connection) -> LentTcp<'_> {
        LentTcp { pool: self, connection, unread: Vec::new() }
    }
}

impl LentTcp<'_> {
    /// Returns the connection to the pool. Call this only after the reply is matched to the
    /// request.
    pub fn give_back(self) {
        if self.pool.framing.is_reusable() && self.unread.is_empty() {
            self.pool.connections.keep(self.connection, bounds::POOL_IDLE_TIME);
        }
    }

    /// Signs on, if the connection is new. The inner error is a TLS alert, for which the pool tries
    /// another IP address. After the outer error, the call may go to another endpoint.
    async fn sign_on(&mut self, dialogue: &dyn Dialogue) -> Result<io::Result<()>, Fault> {
        if self.connection.is_reused {
            return Ok(Ok(()));
        }
        match self.control(Control::SignOn, dialogue).await {
            Err(error) if !super::dialer::is_refused_handshake(&error) => {
                Err(Fault::Unreachable(io::Error::other(format!("sign-on failed: {error}"))))
            }
            outcome => Ok(outcome),
        }
    }

    async fn control(&mut self, kind: Control, dialogue: &dyn Dialogue) -> io::Result<()> {
        let Some(message) = dialogue.control(kind).await.map_err(io::Error::other)? else {
            return Ok(());
        };
        self.begin(&self.pool.frame(&message.request).map_err(io::Error::other)?).await?;
        let reply = self.reply(bounds::LINK_REPLY_BYTES, dialogue).await;
        (message.check_reply)(&reply.map_err(io::Error::other)?).map_err(io::Error::other)
    }

    /// Sends a frame, and waits until something arrives.
    async fn begin(&mut self, frame: &[u8]) -> io::Result<()> {
        self.connection.send(frame).await?;
        if self.unread.is_empty() && self.read_more().await? == 0 {
            return Err(closed_before_reply());
        }
        Ok(())
    }

    /// The next message that is no poll.
    async fn reply(&mut self, max_bytes: usize, dialogue: &dyn Dialogue) -> Result<Bytes, Fault> {
        for _ in 0..=bounds::POLLS_IN_A_CALL {
            let message = self.message(max_bytes).await?;
            let Some(answer) = dialogue.answer_poll(&message) else { return Ok(message) };
            let frame = self.pool.frame(&answer).map_err(Fault::Broken)?;
            self.connection.send(&frame).await.map_err(|error| Fault::Broken(error.to_string()))?;
        }
        Err(Fault::Broken("the provider sends only polls".to_owned()))
    }

    async fn message(&mut self, max_bytes: usize) -> Result<Bytes, Fault> {
        let (framing, mut charge) = (self.pool.framing, Charge::default());
        let broken = |cause: &str| Fault::Broken(cause.to_owned());
        let size = loop {
            let size = framing.size(&self.unread).map_err(broken)?;
            if size.unwrap_or(self.unread.len()).saturating_sub(framing.overhead()) > max_bytes {
                return Err(Fault::TooLarge(max_bytes));
            }
            match size {
                Some(size) if size <= self.unread.len() => break size,
                Some(size) => {
                    charge.grow_to(size)?;
                    self.unread.reserve_exact(size - self.unread.len());
                }
                None => charge.grow_with(self.unread.len())?,
            }
            match self.read_more().await.map_err(|error| broken(&error.to_string()))? {
                0 if framing.ends_at_close() => break self.unread.len(),
                0 => return Err(broken("the peer closed in the middle of a reply")),
                _ => {}
            }
        };
        let message = framing.message(&self.unread[..size]).map_err(broken)?.into_owned();
        self.unread = self.unread[size..].to_vec();
        Ok(charge.attach(message.into()))
    }

    async fn read_more(&mut self) -> io::Result<usize> {
        if self.unread.len() == self.unread.capacity() {
            self.unread.reserve(4096);
        }
        self.connection.stream.read_buf(&mut self.unread).await
    }
}
