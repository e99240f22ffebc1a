//! The IP addresses of one host. A name is looked up again while its connections are in use, so
//! that calls follow a name that moves.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use tokio::task::JoinHandle;

use super::Address;
use crate::bounds;

pub struct Resolver {
    host: String,
    port: u16,
    /// The host, if the host is an IP address.
    literal: Option<IpAddr>,
    known: Mutex<Known>,
    /// Held during a look-up, so that concurrent connections share one look-up.
    looking_up: Arc<tokio::sync::Mutex<()>>,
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
            looking_up: Arc::default(),
        }
    }

    /// The addresses, in the order in which to try them. The last known addresses are used if a
    /// look-up fails or is slow, so that a DNS outage stops no calls.
    pub async fn addresses(self: &Arc<Self>) -> io::Result<Vec<SocketAddr>> {
        if let Some(ip) = self.literal {
            return Ok(vec![SocketAddr::new(ip, self.port)]);
        }
        let (has_any, valid_until) = {
            let known = self.known.lock();
            (!known.addresses.is_empty(), known.valid_until)
        };
        if !has_any {
            let turn = Arc::clone(&self.looking_up).lock_owned().await;
            self.look_up(turn).await??;
        } else if Instant::now() >= valid_until
            && let Ok(turn) = Arc::clone(&self.looking_up).try_lock_owned()
        {
            tokio::time::timeout(bounds::NAME_WAIT, self.look_up(turn)).await.ok();
        }
        let known = self.known.lock();
        let mut addresses = known.addresses.clone();
        addresses.sort_by_key(|address| known.avoided.contains(address));
        Ok(addresses)
    }

    /// Runs in a task of its own, because a look-up cannot be cancelled. So at most one runs, and its
    /// answer is kept even if it is late.
    fn look_up(self: &Arc<Self>, turn: OwnedMutexGuard<()>) -> JoinHandle<io::Result<()>> {
        let this = Arc::clone(self);
        tokio::spawn(async move {
            let (_turn, valid_until) = (turn, this.known.lock().valid_until);
            if Instant::now() >= valid_until {
                let found = tokio::net::lookup_host((this.host.as_str(), this.port)).await?;
                let found: Vec<_> = found.collect();
                let mut known = this.known.lock();
                known.avoided.retain(|address| found.contains(address));
                known.addresses = found;
                known.valid_until = Instant::now() + bounds::NAME_LIFETIME;
                known.next_refresh = known.valid_until;
            }
            Ok(())
        })
    }

    /// Whether the host still has the address `peer`. Never waits for a look-up.
    pub fn still_has(self: &Arc<Self>, peer: SocketAddr, now: Instant) -> bool {
        if self.literal.is_some() {
            return true;
        }
        let mut known = self.known.lock();
        if now >= known.next_refresh
            && let Ok(turn) = Arc::clone(&self.looking_up).try_lock_owned()
        {
            known.next_refresh = now + bounds::NAME_LIFETIME;
            self.look_up(turn);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_last_known_addresses_outlast_a_failed_look_up() {
        // A name with NUL fails before any query is sent.
        let address = Address { host: "a\0".into(), .."http://localhost".parse().unwrap() };
        let (resolver, last) = (Arc::new(Resolver::new(&address)), "127.0.0.1:80".parse().unwrap());
        assert!(resolver.addresses().await.is_err());
        resolver.known.lock().addresses.push(last);
        assert_eq!(resolver.addresses().await.unwrap(), [last]);
    }
}
