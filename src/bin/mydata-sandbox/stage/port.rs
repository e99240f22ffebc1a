//! Ports for the relay, which stay its own even while it is dead.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::ops::Range;

use anyhow::{Context, Result};

/// Below the ports that the system hands to outgoing connections.
const RANGE: Range<u16> = 10_000..32_768;
const TRIES: usize = 1000;

pub struct Port {
    pub address: SocketAddr,
    /// Holding the UDP port of the same number keeps other sandboxes off the TCP port.
    _claim: UdpSocket,
}

impl Port {
    pub fn reserve() -> Result<Self> {
        let try_one = |_| {
            let address = SocketAddr::from((Ipv4Addr::LOCALHOST, fastrand::u16(RANGE)));
            let claim = UdpSocket::bind(address).ok()?;
            TcpListener::bind(address).ok()?;
            Some(Self { address, _claim: claim })
        };
        (0..TRIES).find_map(try_one).context("found no free port on 127.0.0.1")
    }
}
