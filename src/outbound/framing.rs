//! How the end of a telegram (전문) is found: by a length prefix, a fixed size, or the close of the
//! connection.

use anyhow::{Result, ensure};
use serde::Deserialize;

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Framing {
    prefix: Prefix,
    /// The size of the prefix in bytes.
    width: usize,
    counts_itself: bool,
    /// The size of every reply, if there is no prefix. With neither a prefix nor `reply_bytes`, the
    /// provider closes the connection after each reply.
    pub(super) reply_bytes: Option<usize>,
    pub(super) keep_open: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Prefix {
    Ascii,
    Binary,
    BinaryLittleEndian,
    Bcd,
    None,
}

impl Default for Framing {
    fn default() -> Self {
        Self {
            prefix: Prefix::Ascii,
            width: 4,
            counts_itself: false,
            reply_bytes: None,
            keep_open: true,
        }
    }
}

impl Framing {
    pub fn check(self) -> Result<()> {
        ensure!((1..=8).contains(&self.width), "`width` must be from 1 to 8");
        ensure!(
            self.reply_bytes.is_none_or(|bytes| bytes > 0 && self.prefix == Prefix::None),
            "`reply_bytes` must be above 0, and needs `prefix = \"none\"`"
        );
        Ok(())
    }

    /// `message` with its length prefix. `None` if the length does not fit in the prefix.
    pub fn frame(self, message: &[u8]) -> Option<Vec<u8>> {
        let width = self.prefix_bytes();
        let length = (message.len() + if self.counts_itself { width } else { 0 }) as u64;
        let prefix = match self.prefix {
            Prefix::None => return Some(message.to_vec()),
            Prefix::Ascii => format!("{length:0width$}").into_bytes(),
            Prefix::Binary => length.to_be_bytes()[8 - width..].to_vec(),
            Prefix::BinaryLittleEndian => length.to_le_bytes()[..width].to_vec(),
            Prefix::Bcd => hex::decode(format!("{length:0digits$}", digits = 2 * width)).ok()?,
        };
        let fits = prefix.len() == width && self.length(&prefix) == Some(message.len());
        fits.then(|| [&prefix, message].concat())
    }

    /// The message in a saved frame. Trailing white space is ignored, because an editor may add it.
    pub fn unframe(self, saved: &[u8]) -> Result<&[u8], String> {
        if self.prefix == Prefix::None {
            return Ok(saved);
        }
        let framed = saved
            .split_at_checked(self.width)
            .and_then(|(prefix, rest)| Some((self.length(prefix)?, rest)));
        let (length, rest) = framed.ok_or("the reply does not start with its length")?;
        match rest.split_at_checked(length) {
            Some((message, after)) if after.trim_ascii().is_empty() => Ok(message),
            _ => Err(format!(
                "the prefix announces {length} bytes, but {} follow; was the file saved as it arrived?",
                rest.len()
            )),
        }
    }

    pub(super) fn prefix_bytes(self) -> usize {
        if self.prefix == Prefix::None { 0 } else { self.width }
    }

    /// The number of bytes that follow `prefix`.
    pub(super) fn length(self, prefix: &[u8]) -> Option<usize> {
        let big_endian = |sum: u64, byte: &u8| sum << 8 | u64::from(*byte);
        let length = match self.prefix {
            Prefix::None => return self.reply_bytes,
            Prefix::Ascii => str::from_utf8(prefix).ok()?.trim_matches(' ').parse().ok()?,
            Prefix::Binary => prefix.iter().fold(0, big_endian),
            Prefix::BinaryLittleEndian => prefix.iter().rev().fold(0, big_endian),
            Prefix::Bcd => hex::encode(prefix).parse().ok()?,
        };
        usize::try_from(length).ok()?.checked_sub(if self.counts_itself { self.width } else { 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_prefix_counts_a_message_or_refuses_it() {
        let message = [b'x'; 300];
        for (settings, prefix) in [
            ("", Some(&b"0300"[..])),
            ("counts_itself = true", Some(b"0304")),
            ("width = 2", None),
            ("prefix = 'binary'\nwidth = 2", Some(&[1, 44])),
            ("prefix = 'binary'\nwidth = 1", None),
            ("prefix = 'binary-little-endian'\ncounts_itself = true", Some(&[48, 1, 0, 0])),
            ("prefix = 'bcd'\nwidth = 2", Some(&[0x03, 0x00])),
            ("prefix = 'bcd'\nwidth = 1", None),
            ("prefix = 'none'", Some(&[])),
        ] {
            let framing: Framing = toml::from_str(settings).unwrap();
            let frame = framing.frame(&message);
            assert_eq!(frame, prefix.map(|prefix| [prefix, &message].concat()), "{settings}");
            assert!(frame.is_none_or(|frame| framing.unframe(&frame) == Ok(&message)));
        }
    }
}
