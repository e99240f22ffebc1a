//! The minimal ASN.1 that the CAs and signers need: writing DER and parsing BER.

use anyhow::{Context, Result, ensure};
use openssl::asn1::Asn1Object;

pub fn element(tag: u8, value: &[u8]) -> Vec<u8> {
    let length = value.len().to_be_bytes();
    let digits = &length[length.iter().position(|&digit| digit != 0).unwrap_or(length.len() - 1)..];
    let count = (value.len() >= 0x80).then(|| 0x80 | digits.len().to_le_bytes()[0]);
    [&[tag], count.as_slice(), digits, value].concat()
}

pub fn sequence(members: &[&[u8]]) -> Vec<u8> {
    element(0x30, &members.concat())
}

pub fn integer(small: u8) -> Vec<u8> {
    element(0x02, &[small])
}

pub fn octets(value: &[u8]) -> Vec<u8> {
    element(0x04, value)
}

pub fn text(value: &str) -> Vec<u8> {
    element(0x0c, value.as_bytes())
}

pub fn oid(dotted: &str) -> Result<Vec<u8>> {
    Ok(element(0x06, Asn1Object::from_str(dotted)?.as_slice()))
}

/// A GeneralizedTime, `minutes` from now.
pub fn time(minutes: i64) -> Vec<u8> {
    let time = jiff::Timestamp::now() + jiff::SignedDuration::from_mins(minutes);
    element(0x18, time.strftime("%Y%m%d%H%M%SZ").to_string().as_bytes())
}

pub fn value(element: &[u8]) -> Result<&[u8]> {
    Ok(split(element, 0)?.0)
}

/// The members of a structure, each with its tag and length.
pub fn members(element: &[u8]) -> Result<Vec<&[u8]>> {
    let (mut rest, mut members) = (value(element)?, Vec::new());
    while !rest.is_empty() {
        let (member, after) = rest.split_at(rest.len() - split(rest, 0)?.1.len());
        members.push(member);
        rest = after;
    }
    Ok(members)
}

/// Finds a nested element. `route` lists the member's position at each level.
pub fn at<'a>(element: &'a [u8], route: &[usize]) -> Result<&'a [u8]> {
    route.iter().try_fold(element, |element, &position| {
        members(element)?.get(position).copied().context("an ASN.1 member is missing")
    })
}

/// The value of the first element, and the bytes after that element.
fn split(bytes: &[u8], depth: usize) -> Result<(&[u8], &[u8])> {
    ensure!(depth < 40, "the ASN.1 is nested too deeply");
    let (&[_, first], mut rest) = bytes.split_first_chunk().context("truncated ASN.1")?;
    let mut length = usize::from(first);
    if first == 0x80 {
        let start = rest;
        while !rest.starts_with(&[0, 0]) {
            rest = split(rest, depth + 1)?.1;
        }
        return Ok((&start[..start.len() - rest.len()], &rest[2..]));
    } else if first > 0x80 {
        let digits;
        (digits, rest) = rest.split_at_checked(length - 0x80).context("truncated ASN.1")?;
        length = digits.iter().fold(0, |sum, &digit| sum << 8 | usize::from(digit));
    }
    rest.split_at_checked(length).context("truncated ASN.1")
}
