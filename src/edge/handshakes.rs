//! Counts the unfinished handshakes of each address, so that one unknown caller cannot use all of a
//! listener's connections.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};

use parking_lot::Mutex;

/// Unknown callers choose the map's keys, so the map uses the standard library's keyed hasher.
#[derive(Default)]
pub(super) struct Handshakes(Mutex<HashMap<IpAddr, u32>>);

pub(super) struct Handshake<'a> {
    all: &'a Handshakes,
    source: IpAddr,
}

impl Handshakes {
    pub(super) fn begin(&self, from: IpAddr, most: u32) -> Option<Handshake<'_>> {
        let source = source_of(from);
        let mut counts = self.0.lock();
        let count = counts.entry(source).or_default();
        (*count < most).then(|| {
            *count += 1;
            Handshake { all: self, source }
        })
    }
}

/// The address that counts as one caller. One IPv6 host can use every address in a /64.
pub(super) fn source_of(from: IpAddr) -> IpAddr {
    match from {
        IpAddr::V4(_) => from,
        IpAddr::V6(from) => Ipv6Addr::from_bits(from.to_bits() >> 64 << 64).into(),
    }
}

impl Drop for Handshake<'_> {
    fn drop(&mut self) {
        let mut counts = self.all.0.lock();
        match counts.get_mut(&self.source) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = counts.remove(&self.source),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ipv6_network_counts_as_one_address_and_nothing_is_kept_afterwards() {
        let handshakes = Handshakes::default();
        let begin = |from: &str| handshakes.begin(from.parse().unwrap(), 2);
        let open = ["2001:db8::1", "2001:db8::2", "2001:db8::3", "2001:db8:0:1::1"].map(begin);
        assert_eq!(open.each_ref().map(Option::is_some), [true, true, false, true]);
        drop(open);
        assert!(handshakes.0.lock().is_empty());
    }
}
