//! The IP addresses of one host. A name is looked up again while its connections are in use, so
//! that calls follow a name that moves.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::Address;
use crate::bounds;

pub struct Resolver {
    host: String,
    port: u16,
    /// The host, if the host is an IP address.
    literal: Option<IpAddr>,
    known: Mutex<Known>,
    /// Held during a look-up, so that concurrent connections share one look-up.
    looking_up: tokio::sync::Mutex<()>,
}

struct Known {
    addresses: Vec<SocketAddr>,
    /// The addresses that failed or were silent when they were last tried.
    avoided: Vec<SocketAddr>,
    valid_until: Instant,
    /// When a reused connection next starts a look-up in the background.
    next_refresh: Instant,
}

impl Resolver {
    pub fn new(address: &Address) -> Self {
        let now = Instant::now();
        let known = Known {
            addresses: Vec::new(),
            avoided: Vec::new(),
            valid_until: now,
            next_refresh: now,
        };
        Self {
            host: address.host.clone(),
            port: address.port,
            literal: address.host.parse().ok(),
            known: known.into(),
            looking_up: tokio::sync::Mutex::default(),
        }
    }

    /// The addresses, in the order in which to try them.
    pub async fn addresses(&self) -> io::Result<Vec<SocketAddr>> {
        if let Some(ip) = self.literal {
            return Ok(vec![SocketAddr::new(ip, self.port)]);
        }
        let _looking_up = self.looking_up.lock().await;
        let valid_until = self.known.lock().valid_until;
        if Instant::now() >= valid_until {
            let found = tokio::net::lookup_host((self.host.as_str(), self.port)).await?;
            let found: Vec<_> = found.collect();
            let mut known = self.known.lock();
            known.avoided.retain(|address| found.contains(address));
            known.addresses = found;
            known.valid_until = Instant::now() + bounds::NAME_LIFETIME;
            known.next_refresh = known.valid_until;
        }
        let known = self.known.lock();
        let mut addresses = known.addresses.clone();
        addresses.sort_by_key(|address| known.avoided.contains(address));
        Ok(addresses)
    }

    /// Whether the host still has the address `peer`. Never waits for a look-up. A failed look-up
    /// changes nothing, so a DNS outage closes no connection.
    pub fn still_has(self: &Arc<Self>, peer: SocketAddr, now: Instant) -> bool {
        if self.literal.is_some() {
            return true;
        }
        let mut known = self.known.lock();
        if now >= known.next_refresh {
            known.next_refresh = now + bounds::NAME_LIFETIME;
            let this = Arc::clone(self);
            tokio::spawn(async move {
                tokio::time::timeout(bounds::CONNECT_TIMEOUT, this.addresses()).await.ok();
            });
        }
        known.addresses.contains(&peer)
    }

    /// From now on, `address` is tried after the other addresses.
    pub fn avoid(&self, address: SocketAddr) {
        let mut known = self.known.lock();
        if !known.avoided.contains(&address) {
            known.avoided.push(address);
        }
    }

    pub fn stop_avoiding(&self, address: SocketAddr) {
        self.known.lock().avoided.retain(|avoided| *avoided != address);
    }

    /// Makes the next connection look the name up again.
    pub fn expire(&self) {
        self.known.lock().valid_until = Instant::now();
    }
}
