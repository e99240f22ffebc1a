//! Version 2 of the PROXY protocol, with which a load balancer reports the caller's address.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use tokio::io::{AsyncRead, AsyncReadExt};

use crate::bounds;

const SIGNATURE: &[u8; 12] = b"\r\n\r\n\0\r\nQUIT\n";
const LOCAL: u8 = 0x20;
const PROXY: u8 = 0x21;
const TCP_OVER_IPV4: u8 = 0x11;
const TCP_OVER_IPV6: u8 = 0x21;

/// Reads exactly the header. Returns `None` for the load balancer's own connection.
pub(super) async fn source(
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<Option<SocketAddr>> {
    let bad = |problem| io::Error::new(ErrorKind::InvalidData, problem);
    let mut head = [0; 16];
    stream.read_exact(&mut head).await?;
    let [signature @ .., command, family, high, low] = head;
    if signature.starts_with(b"PROXY ") {
        return Err(bad("the load balancer sent PROXY protocol version 1: set it to version 2"));
    }
    if signature != *SIGNATURE {
        return Err(bad(
            "a listed balancer sent no PROXY header: enable PROXY protocol version 2 on it",
        ));
    }
    let length = usize::from(u16::from_be_bytes([high, low]));
    if length > bounds::PROXY_HEADER_BYTES {
        return Err(bad("the PROXY header is too long"));
    }
    // Extensions follow the addresses, and are ignored. A certificate is trusted only if it comes
    // from TLS.
    let mut rest = vec![0; length];
    stream.read_exact(&mut rest).await?;
    let source = match (command, family) {
        (LOCAL, _) => return Ok(None),
        (PROXY, TCP_OVER_IPV4) => first_of_two::<4>(&rest),
        (PROXY, TCP_OVER_IPV6) => first_of_two::<16>(&rest),
        _ => return Err(bad("the PROXY header does not describe a TCP connection")),
    };
    source.map(Some).ok_or_else(|| bad("the PROXY header is too short for its addresses"))
}

/// The block contains the source address, the destination address, and then their ports.
fn first_of_two<const N: usize>(block: &[u8]) -> Option<SocketAddr>
where
    IpAddr: From<[u8; N]>,
{
    let (source, rest) = block.split_first_chunk::<N>()?;
    let [high, low, _, _] = *rest.get(N..)?.first_chunk()?;
    Some((IpAddr::from(*source).to_canonical(), u16::from_be_bytes([high, low])).into())
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// Parses the signature followed by `hexadecimal`. Returns the result and the number of unread
    /// bytes.
    fn read(hexadecimal: &str) -> (String, usize) {
        let bytes = [&SIGNATURE[..], &hex::decode(hexadecimal.replace(' ', "")).unwrap()].concat();
        let mut rest = &bytes[..];
        let outcome = source(&mut rest).now_or_never().unwrap();
        (outcome.map_or_else(|error| error.to_string(), |from| format!("{from:?}")), rest.len())
    }

    #[test]
    fn the_source_is_read_and_what_follows_the_header_is_left() {
        let (six, mapped) =
            ("20010db8000000000000000000000007", "00000000000000000000ffffc0000207");
        for (header, source) in [
            ("2111 000c c0000207 c0000201 1f90 01bb", "Some(192.0.2.7:8080)"),
            ("2111 0010 c0000207 c0000201 1f90 01bb 04000100", "Some(192.0.2.7:8080)"),
            (&format!("2121 0024 {six} {six} 1f90 01bb"), "Some([2001:db8::7]:8080)"),
            (&format!("2121 0024 {mapped} {six} 1f90 01bb"), "Some(192.0.2.7:8080)"),
            ("2000 0000", "None"),
            ("2011 000c c0000207 c0000201 1f90 01bb", "None"),
        ] {
            assert_eq!(read(&format!("{header} 160303")), (source.to_owned(), 3));
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for (header, cause) in [
            ("2111 000b c0000207 c0000201 1f90 01", "too short"),
            ("2121 000c c0000207 c0000201 1f90 01bb", "too short"),
            ("2112 000c c0000207 c0000201 1f90 01bb", "does not describe a TCP"),
            ("2100 0000", "does not describe a TCP"),
            ("3111 000c c0000207 c0000201 1f90 01bb", "does not describe a TCP"),
            ("2111 ffff", "too long"),
            ("2111 000c c0", "eof"),
        ] {
            assert!(read(header).0.contains(cause), "{header}: {:?}", read(header));
        }
    }
}
