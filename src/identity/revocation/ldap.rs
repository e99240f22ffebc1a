//! Reads a CRL from an LDAP directory, with one anonymous search for one entry (RFC 4511,
//! RFC 4516).
//!
//! The `ldap3` crate is not used, because it panics on a malformed reply and does not limit the
//! reply's size. The reply is untrusted: it comes from another party over plain TCP.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use url::Url;

use crate::bounds;
use crate::config::address::ProxyConfig;
use crate::identity::cms::ber::{self, Element, OCTET_STRING, SEQUENCE, encode};
use crate::outbound::{Address, Dialer};

const BIND: u8 = 0x60;
const BOUND: u8 = 0x61;
const UNBIND: u8 = 0x42;
const SEARCH: u8 = 0x63;
const ENTRY: u8 = 0x64;
const SIMPLE_PASSWORD: u8 = 0x80;
const FILTER_PRESENT: u8 = 0x87;
/// The default when a URL names no attribute. Two Korean CAs use such URLs.
const USUAL_ATTRIBUTES: &str = "certificateRevocationList,authorityRevocationList";

pub async fn fetch(url: &Url, proxy: Option<&Arc<ProxyConfig>>) -> Result<Bytes> {
    url.host_str().context("the LDAP URL has no host")?;
    let dialer = Dialer::new(Address::of_url(url, proxy)?, None)?;
    ask(&mut Box::pin(dialer.connect()).await?, url).await
}

pub(in crate::identity) async fn ask(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    url: &Url,
) -> Result<Bytes> {
    let anonymous = [ber::INTEGER, 1, 3, OCTET_STRING, 0, SIMPLE_PASSWORD, 0];
    stream.write_all(&message(1, BIND, &anonymous)).await?;
    let reply = read_message(stream).await?;
    let [_, bound] = Element::read(&reply)?.leading()?;
    ensure!(
        bound.tag == BOUND && result_code(bound)? == 0,
        "the LDAP directory refused to bind anonymously"
    );

    let attributes = attributes(url);
    stream.write_all(&message(2, SEARCH, &search(url, &attributes))).await?;
    let reply = read_message(stream).await?;
    // A failed unbind is ignored, because the reply has already arrived.
    stream.write_all(&message(3, UNBIND, &[])).await.ok();
    let [_, entry] = Element::read(&reply)?.leading()?;
    if entry.tag != ENTRY {
        bail!("the LDAP directory has no such entry (result code {})", result_code(entry)?);
    }
    let [_name, found] = entry.leading()?;
    for wanted in &attributes {
        for attribute in found.children()? {
            let [name, values] = attribute.leading()?;
            let [value] = values.leading()?;
            if name.value.eq_ignore_ascii_case(wanted.as_bytes()) && !value.value.is_empty() {
                return Ok(Bytes::copy_from_slice(value.value));
            }
        }
    }
    bail!("the LDAP entry contains no CRL")
}

/// Each attribute name with and without `;binary` (RFC 4523), because directories differ in which
/// form they accept.
fn attributes(url: &Url) -> Vec<String> {
    let named = url.query().and_then(|query| query.split('?').next()).filter(|it| !it.is_empty());
    let named = percent_decode_str(named.unwrap_or(USUAL_ATTRIBUTES)).decode_utf8_lossy();
    let plain = named.split(',').filter_map(|name| name.split(';').next());
    plain.flat_map(|name| [format!("{name};binary"), name.to_owned()]).collect()
}

fn search(url: &Url, attributes: &[String]) -> Vec<u8> {
    let entry: Vec<u8> = percent_decode_str(url.path().trim_start_matches('/')).collect();
    let names = attributes.iter().flat_map(|name| encode(OCTET_STRING, &[name.as_bytes()]));
    let zero = |tag| encode(tag, &[&[0]]);
    [
        encode(OCTET_STRING, &[&entry]),
        zero(ber::ENUMERATED), // the entry alone
        zero(ber::ENUMERATED), // no aliases
        zero(ber::INTEGER),    // no size limit
        zero(ber::INTEGER),    // no time limit
        zero(ber::BOOLEAN),    // values too
        encode(FILTER_PRESENT, &[b"objectClass"]),
        encode(SEQUENCE, &[&names.collect::<Vec<u8>>()]),
    ]
    .concat()
}

fn message(id: u8, operation: u8, value: &[u8]) -> Vec<u8> {
    encode(SEQUENCE, &[&[ber::INTEGER, 1, id], &encode(operation, &[value])])
}

fn result_code(result: Element<'_>) -> Result<usize> {
    let [code] = result.leading()?;
    Ok(ber::number(&code.value_of(ber::ENUMERATED)?))
}

async fn read_message(stream: &mut (impl AsyncRead + Unpin)) -> Result<Vec<u8>> {
    ensure!(stream.read_u8().await? == SEQUENCE, "the reply is not LDAP");
    let length = match stream.read_u8().await? {
        short @ 0..0x80 => short.into(),
        long => {
            let mut digits = vec![0; (long & 0x7f).into()];
            stream.read_exact(&mut digits).await?;
            ber::number(&digits)
        }
    };
    ensure!(length <= bounds::CRL_BYTES, "the reply is larger than {} bytes", bounds::CRL_BYTES);
    let mut value = vec![0; length];
    stream.read_exact(&mut value).await?;
    Ok(encode(SEQUENCE, &[&value]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reply_that_is_huge_cut_short_or_not_ldap_is_an_error() {
        for (mut reply, fault) in [
            (&b"\x30\x84\x7f\xff\xff\xff"[..], "larger than"),
            (b"\x30\x05\x02", "eof"),
            (b"HTTP/1.1 400", "not LDAP"),
        ] {
            let error = read_message(&mut reply).await.unwrap_err().to_string();
            assert!(error.contains(fault), "{error}");
        }
    }
}
