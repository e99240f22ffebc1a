//! A BER reader with size limits, and a DER writer for the few values that no library type covers.
//!
//! Real signers use streaming BER: lengths are indefinite, and strings come in chunks. The `cms`
//! crate reads only DER, so input passes through this reader first. The reader also returns the
//! bytes as they were received, because a signature covers those bytes.

use std::borrow::Cow;

use crate::bounds;

pub const BOOLEAN: u8 = 0x01;
pub const INTEGER: u8 = 0x02;
pub const BIT_STRING: u8 = 0x03;
pub const OCTET_STRING: u8 = 0x04;
pub const OID: u8 = 0x06;
pub const ENUMERATED: u8 = 0x0a;
pub const UTF8_STRING: u8 = 0x0c;
pub const PRINTABLE_STRING: u8 = 0x13;
pub const SEQUENCE: u8 = 0x30;
pub const SET: u8 = 0x31;
/// `[0]`, constructed.
pub const CONTEXT_0: u8 = 0xa0;
pub const CONSTRUCTED: u8 = 0x20;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

/// One tag, length and value.
#[derive(Clone, Copy)]
pub struct Element<'a> {
    pub tag: u8,
    /// The value, without an end-of-contents mark.
    pub value: &'a [u8],
    /// The whole element as it was received.
    pub raw: &'a [u8],
    depth: usize,
}

impl<'a> Element<'a> {
    /// Reads `bytes` as exactly one element.
    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let element = Self::first_of(bytes, 0)?;
        if element.raw.len() < bytes.len() {
            return Err(Malformed("bytes follow the end of the ASN.1 value"));
        }
        Ok(element)
    }

    pub fn children(self) -> Result<Vec<Self>, Malformed> {
        if !self.is_constructed() {
            return Err(Malformed("a simple ASN.1 value stands where a structure belongs"));
        }
        let mut children = Vec::new();
        let mut rest = self.value;
        while !rest.is_empty() {
            if children.len() == bounds::ASN1_MEMBERS {
                return Err(Malformed("an ASN.1 structure has too many members"));
            }
            let child = Self::first_of(rest, self.depth + 1)?;
            rest = &rest[child.raw.len()..];
            children.push(child);
        }
        Ok(children)
    }

    /// The first `N` members of a structure. Fails if there are fewer.
    pub fn leading<const N: usize>(self) -> Result<[Self; N], Malformed> {
        let children = self.children()?;
        children.first_chunk().copied().ok_or(Malformed("an ASN.1 structure lacks a member"))
    }

    /// The value, if the tag is `tag` in primitive or constructed (chunked) form.
    pub fn value_of(self, tag: u8) -> Result<Cow<'a, [u8]>, Malformed> {
        if self.tag & !CONSTRUCTED != tag {
            return Err(Malformed("an ASN.1 value has an unexpected tag"));
        }
        self.octets()
    }

    /// The value of a string, with its chunks joined.
    pub fn octets(self) -> Result<Cow<'a, [u8]>, Malformed> {
        if !self.is_constructed() {
            return Ok(self.value.into());
        }
        let mut joined = Vec::with_capacity(self.value.len());
        for chunk in self.children()? {
            joined.extend_from_slice(&chunk.value_of(OCTET_STRING)?);
        }
        Ok(joined.into())
    }

    /// The positions of the bits that are set in a BIT STRING.
    pub fn bits(self) -> Result<Vec<usize>, Malformed> {
        let value = self.value_of(BIT_STRING)?;
        let (&unused, bytes) = value.split_first().ok_or(Malformed("a BIT STRING is empty"))?;
        let length = (bytes.len() * 8).saturating_sub(unused.into());
        Ok((0..length).filter(|bit| bytes[bit / 8] & (0x80 >> (bit % 8)) != 0).collect())
    }

    /// The element with definite, minimal lengths and with string chunks joined. Sets keep their
    /// order.
    pub fn to_der(self) -> Result<Vec<u8>, Malformed> {
        if !self.is_constructed() || self.tag == OCTET_STRING | CONSTRUCTED {
            return Ok(encode(self.tag & !CONSTRUCTED, &[&self.octets()?]));
        }
        let mut value = Vec::with_capacity(self.value.len());
        for child in self.children()? {
            value.append(&mut child.to_der()?);
        }
        Ok(encode(self.tag, &[&value]))
    }

    pub fn is_constructed(self) -> bool {
        self.tag & CONSTRUCTED != 0
    }

    fn first_of(bytes: &'a [u8], depth: usize) -> Result<Self, Malformed> {
        const CUT_SHORT: Malformed = Malformed("the ASN.1 value is cut short");
        if depth > bounds::ASN1_DEPTH {
            return Err(Malformed("the ASN.1 value nests too deeply"));
        }
        let &[tag, length, ref rest @ ..] = bytes else { return Err(CUT_SHORT) };
        if tag == 0 || tag & 0x1f == 0x1f {
            return Err(Malformed("an ASN.1 tag is not one that CMS uses"));
        }
        let (value, after) = match length {
            0..0x80 => rest.split_at_checked(length.into()).ok_or(CUT_SHORT)?,
            0x80 if tag & CONSTRUCTED != 0 => {
                let mut after = rest;
                while !after.starts_with(&[0, 0]) {
                    after = &after[Self::first_of(after, depth + 1)?.raw.len()..];
                }
                (&rest[..rest.len() - after.len()], &after[2..])
            }
            0x81..=0x84 => {
                let (digits, rest) =
                    rest.split_at_checked((length & 0x7f).into()).ok_or(CUT_SHORT)?;
                rest.split_at_checked(number(digits)).ok_or(CUT_SHORT)?
            }
            _ => return Err(Malformed("an ASN.1 length is not valid")),
        };
        Ok(Self { tag, value, raw: &bytes[..bytes.len() - after.len()], depth })
    }
}

/// The DER element whose value is the concatenation of `parts`.
pub fn encode(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    let mut der = Vec::with_capacity(length + 6);
    der.push(tag);
    if let Ok(short @ 0..0x80) = u8::try_from(length) {
        der.push(short);
    } else {
        der.push(0x80);
        for digit in length.to_be_bytes().into_iter().skip_while(|&digit| digit == 0) {
            der[1] += 1;
            der.push(digit);
        }
    }
    for part in parts {
        der.extend_from_slice(part);
    }
    der
}

/// Reads big-endian bytes as a number. The result saturates at `usize::MAX`.
pub fn number(digits: &[u8]) -> usize {
    digits.iter().fold(0, |sum: usize, &digit| sum.saturating_mul(256).saturating_add(digit.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn normalised(ber: &str) -> Result<String, Malformed> {
        let ber = hex::decode(ber.replace(' ', "")).unwrap();
        Element::read(&ber)?.to_der().map(hex::encode)
    }

    #[test]
    fn streamed_forms_become_der() {
        for (ber, der) in [
            ("3080 020101 0000", "3003020101"),
            ("2480 0401aa 2480 0401bb 0000 0000", "0402aabb"),
            ("3084 00000003 020101", "3003020101"),
            ("3080 04020000 0000", "300404020000"),
            ("3106 020102 020101", "3106020102020101"),
        ] {
            assert_eq!(normalised(ber).unwrap(), der, "{ber}");
        }
    }

    #[test]
    fn broken_input_names_its_fault() {
        let deep = "3080".repeat(40) + &"0000".repeat(40);
        let wide = format!("3080{}0000", "0500".repeat(300));
        for (ber, fault) in [
            ("", "cut short"),
            ("3080 020101", "cut short"),
            ("3084 ffffffff", "cut short"),
            ("0480 0000", "length is not valid"),
            ("0500 00", "bytes follow"),
            ("2403 020101", "unexpected tag"),
            (&deep, "too deeply"),
            (&wide, "too many members"),
        ] {
            assert!(normalised(ber).unwrap_err().0.contains(fault), "{ber}");
        }
    }

    #[test]
    fn lengths_are_written_as_the_der_crate_writes_them() {
        for length in [0, 127, 128, 255, 256, 65_536] {
            let value = vec![7; length];
            let expected = der::Encode::to_der(&der::asn1::OctetStringRef::new(&value).unwrap());
            assert_eq!(encode(OCTET_STRING, &[&value]), expected.unwrap());
        }
    }
}
