//! The listening sockets. systemd keeps its sockets open across restarts. The relay binds the other
//! addresses itself.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use listenfd::ListenFd;
use tokio::net::{TcpListener, TcpSocket};

use super::ListenerKind;
use crate::config::DmzConfig;

/// How many connections the kernel queues until the relay accepts them.
const BACKLOG: u32 = 4096;

/// The sockets that systemd passed, and that no listener has taken yet.
pub struct Sockets(Vec<(SocketAddr, std::net::TcpListener)>);

impl Sockets {
    /// Changes environment variables, so it must be called before any thread is started.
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

    /// Returns the socket for the configuration key `NAME.listen`.
    pub fn take(&mut self, name: &str, address: SocketAddr) -> Result<TcpListener> {
        // systemd treats a bare port as [::], which also accepts IPv4.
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
        listen().with_context(|| format!("cannot listen on {address} (`{name}.listen`)"))
    }

    pub fn take_leased_lines(
        &mut self,
        dmz: &DmzConfig,
    ) -> Result<Vec<(ListenerKind, TcpListener)>> {
        let take = |at| Ok((ListenerKind::Leased(at), self.take("dmz.leased_lines", at)?));
        dmz.leased_listeners().into_iter().map(take).collect()
    }

    /// Fails if a systemd socket has no listener, because callers of that socket would wait
    /// forever.
    pub fn expect_all_taken(self) -> Result<()> {
        let Some((address, _)) = self.0.first() else { return Ok(()) };
        bail!(
            "systemd listens on {address}, which matches no `listen` address in the \
             configuration: correct `listen`, or run `systemctl edit mydata-relay.socket`"
        )
    }
}
