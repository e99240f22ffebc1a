//! The listening sockets: those that systemd holds across restarts, or else the relay's own.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use listenfd::ListenFd;
use tokio::net::{TcpListener, TcpSocket};

use super::ListenerKind;
use crate::config::DmzConfig;

/// Connections that the kernel holds until they are accepted.
const BACKLOG: u32 = 4096;

/// The sockets that systemd passed, and that no listener has taken yet.
pub struct Sockets(Vec<(SocketAddr, std::net::TcpListener)>);

impl Sockets {
    /// This changes the environment, so call it before any thread is started.
    pub fn inherit() -> Result<Self> {
        let (mut passed, mut sockets) = (ListenFd::from_env(), Vec::new());
        for position in 0..passed.len() {
            let socket = passed.take_tcp_listener(position);
            if let Some(socket) = socket.context("systemd passed a socket that is not TCP")? {
                socket.set_nonblocking(true)?;
                sockets.push((socket.local_addr()?, socket));
            }
        }
        Ok(Self(sockets))
    }

    /// The socket for the key `NAME.listen`.
    pub fn take(&mut self, name: &str, address: SocketAddr) -> Result<TcpListener> {
        // systemd reads a bare port as [::], which takes IPv4 too.
        let suits = |passed: &SocketAddr| {
            let both_any = passed.ip().is_unspecified() && address.ip().is_unspecified();
            passed.port() == address.port() && (both_any || passed.ip() == address.ip())
        };
        if let Some(position) = self.0.iter().position(|(passed, _)| suits(passed)) {
            return Ok(TcpListener::from_std(self.0.swap_remove(position).1)?);
        }
        let listen = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(BACKLOG)
        };
        listen().with_context(|| format!("cannot listen on {address}, which is `{name}.listen`"))
    }

    pub fn take_leased_lines(
        &mut self,
        dmz: &DmzConfig,
    ) -> Result<Vec<(ListenerKind, TcpListener)>> {
        let take = |at| Ok((ListenerKind::Leased(at), self.take("dmz.leased_lines", at)?));
        dmz.leased_listeners().into_iter().map(take).collect()
    }

    /// Callers of a socket that no listener has taken would wait for ever.
    pub fn expect_all_taken(self) -> Result<()> {
        let Some((address, _)) = self.0.first() else { return Ok(()) };
        bail!(
            "systemd listens on {address}, which is no `listen` of the configuration: make them \
             agree, with `systemctl edit mydata-relay.socket`"
        )
    }
}
