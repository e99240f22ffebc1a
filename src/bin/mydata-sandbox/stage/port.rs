//! Ports for the relay. They stay reserved even while the relay is down.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::ops::Range;

use anyhow::{Context, Result};

/// Below the ephemeral ports, which the kernel uses for outgoing connections.
const RANGE: Range<u16> = 10_000..32_768;
const TRIES: usize = 1000;

pub struct Port {
    pub address: SocketAddr,
    /// Binding the UDP port of the same number stops other sandboxes from choosing the TCP port.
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
