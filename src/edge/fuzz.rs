//! Fuzzes what devices in front of the relay report about a caller: the PROXY protocol header, and
//! forwarded headers.

use std::net::{IpAddr, SocketAddr};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::FORWARDED;
use http::{HeaderMap, HeaderValue};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{forwarded, proxy_protocol};
use crate::fuzz::wire::read_split;
use crate::fuzz::{Target, any_of, choosing};

pub const FORWARDING: Target = Target {
    name: "forwarding",
    seeds,
    run: |input| any_of(&[proxy_header, address, certificate], input),
};

fn seeds() -> Vec<Vec<u8>> {
    let header = |kind: [u8; 2], length: u8| {
        let block: Vec<u8> = (1..=length).collect();
        choosing(0, [b"\r\n\r\n\0\r\nQUIT\n", &kind[..], &[0, length], &block, b"next"].concat())
    };
    let headers = [header([0x21, 0x11], 12), header([0x21, 0x21], 40), header([0x20, 0], 0)];
    let addresses = ["a, 192.0.2.1", "[2001:db8::1]:443", "::ffff:192.0.2.1"];
    let certificates = spellings(&[0xfb; 20]).map(|value| choosing(2, value));
    headers.into_iter().chain(addresses.map(|it| choosing(1, it))).chain(certificates).collect()
}

/// The source address must match the bytes at the specification's offsets. No byte after the header
/// may be consumed.
fn proxy_header(bytes: &[u8]) -> bool {
    let read = read_split(bytes, async |wire| {
        Some((proxy_protocol::source(wire).await.ok()?, wire.taken))
    });
    let Some((source, taken)) = read else { return false };
    let number = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
    assert_eq!(taken, 16 + usize::from(number(14)));
    let expected = match bytes[12..14] {
        [0x21, 0x11] => bytes[16..].first_chunk::<4>().map(|ip| (IpAddr::from(*ip), number(24))),
        [0x21, 0x21] => bytes[16..].first_chunk::<16>().map(|ip| (IpAddr::from(*ip), number(48))),
        [0x20, _] => None,
        _ => panic!("it is no header of a TCP connection"),
    };
    assert_eq!(source, expected.map(|(ip, port)| SocketAddr::new(ip.to_canonical(), port)));
    true
}

/// Text that a caller puts before the address that the accelerator added must not change the
/// result.
fn address(bytes: &[u8]) -> bool {
    let read = |values: &[&[u8]]| {
        let header = |value: &&[u8]| Some((FORWARDED, HeaderValue::from_bytes(value).ok()?));
        let headers: HeaderMap = values.iter().map(header).collect::<Option<_>>()?;
        forwarded::address(&headers, &FORWARDED).ok()
    };
    let own = Some(IpAddr::from([192, 0, 2, 9]));
    for found in [read(&[bytes, b"192.0.2.9"]), read(&[&[bytes, b",192.0.2.9"].concat()])] {
        assert!(found.is_none() || found == own);
    }
    read(&[bytes]).inspect(|ip| assert_eq!(read(&[ip.to_string().as_bytes()]), Some(*ip))).is_some()
}

fn spellings(der: &[u8]) -> [String; 4] {
    let digits = BASE64_STANDARD.encode(der);
    let pem = format!("-----BEGIN CERTIFICATE----- {digits} -----END CERTIFICATE-----");
    [format!(":{digits}:"), utf8_percent_encode(&pem, NON_ALPHANUMERIC).to_string(), pem, digits]
}

/// Every encoding must decode to the same bytes. A list of two certificates must be refused.
fn certificate(value: &[u8]) -> bool {
    let Some(der) = forwarded::decode(value) else { return false };
    assert!(der.len() <= value.len());
    for other in spellings(&der) {
        assert_eq!(forwarded::decode(other.as_bytes()).as_ref(), Some(&der));
        assert_eq!(forwarded::decode(&[value, b",", other.as_bytes()].concat()), None);
    }
    true
}
