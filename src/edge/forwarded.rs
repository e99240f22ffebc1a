//! Reads the caller's certificate and address from the headers that a TLS accelerator sets.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, HeaderName};
use percent_encoding::percent_decode;
use quick_cache::sync::Cache;

use super::Trust;
use super::certificate::ClientCertificate;
use crate::bounds;

/// A cache of certificates, keyed by header value. One connection carries the calls of many
/// callers. Without the cache, each call would cost a signature verification.
pub(super) struct Certificates(Cache<Vec<u8>, Arc<ClientCertificate>>);

impl Certificates {
    pub(super) fn new() -> Self {
        Self(Cache::new(bounds::FORWARDED_CERTIFICATES))
    }

    pub(super) fn get(
        &self,
        headers: &HeaderMap,
        name: &HeaderName,
        trust: &Arc<Trust>,
    ) -> Result<Arc<ClientCertificate>, String> {
        // Two headers would mean that the accelerator also forwards a header that the caller set.
        let mut values = headers.get_all(name).iter();
        let only = values.next().filter(|value| !value.is_empty() && values.next().is_none());
        let value = only.ok_or_else(|| format!("header {name} is missing or repeated"))?.as_bytes();
        self.0.get_or_insert_with(value, || {
            let der = decode(value)
                .ok_or_else(|| format!("header {name} does not contain exactly one certificate"))?;
            Ok(Arc::new(ClientCertificate::new(Arc::clone(trust), vec![der.into()], None)))
        })
    }
}

/// Reads the last address, which the accelerator added. Earlier addresses come from the caller and
/// are not trusted.
pub(super) fn address(headers: &HeaderMap, name: &HeaderName) -> Result<IpAddr, String> {
    let last = || {
        let text = headers.get_all(name).iter().next_back()?.to_str().ok()?;
        let text = text.rsplit(',').next()?.trim();
        text.parse().or_else(|_| text.parse().map(|with_port: SocketAddr| with_port.ip())).ok()
    };
    let address = last().ok_or_else(|| format!("header {name} does not end in an IP address"))?;
    Ok(IpAddr::to_canonical(&address))
}

/// Accepts base64 of DER, either bare or between colons (RFC 9440). Also accepts PEM, either
/// percent-encoded or on one line.
pub(super) fn decode(value: &[u8]) -> Option<Vec<u8>> {
    let text = percent_decode(value).decode_utf8().ok()?;
    let text = text.trim();
    let between = |start, end| text.strip_prefix::<&str>(start)?.strip_suffix::<&str>(end);
    let base64 = between("-----BEGIN CERTIFICATE-----", "-----END CERTIFICATE-----")
        .or_else(|| between(":", ":"))
        .unwrap_or(text);
    BASE64_STANDARD.decode(base64.split_ascii_whitespace().collect::<String>()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_gives_the_same_bytes_and_a_list_gives_none() {
        let pem = "-----BEGIN CERTIFICATE----- MAP7 /+8= -----END CERTIFICATE-----";
        let escaped =
            "-----BEGIN%20CERTIFICATE-----%0AMAP7%2F%2B8%3D%0A-----END%20CERTIFICATE-----%0A";
        for value in ["MAP7/+8=", ":MAP7/+8=:", pem, escaped] {
            assert_eq!(decode(value.as_bytes()), Some(vec![0x30, 3, 0xfb, 0xff, 0xef]), "{value}");
            assert_eq!(decode(format!("{value},{value}").as_bytes()), None, "{value}");
        }
        assert_eq!(decode(format!("{pem} {pem}").as_bytes()), None);
    }

    #[test]
    fn only_the_last_address_counts() {
        let name = HeaderName::from_static("x-forwarded-for");
        for (values, expected) in [
            (&["192.0.2.1, 192.0.2.2"][..], Some("192.0.2.2")),
            (&["192.0.2.1", "::ffff:192.0.2.2"], Some("192.0.2.2")),
            (&["[2001:db8::1]:443"], Some("2001:db8::1")),
            (&["192.0.2.1, unknown"], None),
            (&[], None),
        ] {
            let headers = values.iter().map(|it| (name.clone(), it.parse().unwrap())).collect();
            assert_eq!(address(&headers, &name).ok(), expected.map(|it| it.parse().unwrap()));
        }
    }
}
