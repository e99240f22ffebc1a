//! How the end of a telegram (전문) is found: by a length, a fixed size, ETX, or the close of the
//! connection.
//!
//! ```text
//! STX? | `offset` bytes of the message | length | the rest of the message | ETX?
//! ```

use std::borrow::Cow;

use anyhow::{Result, ensure};
use serde::Deserialize;

const STX: u8 = 0x02;
const ETX: u8 = 0x03;
const NO_LENGTH: &str = "the reply does not start with its length";

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(clippy::struct_excessive_bools, reason = "each is a key of the file")]
pub struct Framing {
    prefix: Prefix,
    /// The size of the length in bytes.
    width: usize,
    /// The bytes of the message that come before the length.
    offset: u16,
    counts_itself: bool,
    /// The size of a whole frame, less the value of its length.
    uncounted: Option<u16>,
    stx: bool,
    etx: bool,
    /// The size of every reply, if there is no length.
    reply_bytes: Option<usize>,
    keep_open: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Prefix {
    Ascii,
    Ebcdic,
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
            offset: 0,
            counts_itself: false,
            uncounted: None,
            stx: false,
            etx: false,
            reply_bytes: None,
            keep_open: true,
        }
    }
}

impl Framing {
    pub fn check(self) -> Result<()> {
        let has_length = self.prefix != Prefix::None;
        ensure!((1..=8).contains(&self.width), "`width` must be from 1 to 8");
        ensure!(
            self.reply_bytes.is_none_or(|bytes| bytes > 0 && !has_length),
            "`reply_bytes` must be above 0, and needs `prefix = \"none\"`"
        );
        ensure!(
            has_length || (self.offset == 0 && self.uncounted.is_none()),
            "`offset` and `uncounted` describe a length, so `prefix` cannot be \"none\""
        );
        ensure!(
            !self.counts_itself || self.uncounted.is_none(),
            "set `counts_itself` or `uncounted`, not both"
        );
        Ok(())
    }

    /// Whether only ETX marks a message's end. Then no other byte of a message may be ETX.
    pub fn ends_at_etx(self) -> bool {
        self.prefix == Prefix::None && self.reply_bytes.is_none() && self.etx
    }

    /// `None` if `message` does not fit: its length is too large for the field, or it contains its end.
    pub fn frame(self, message: &[u8]) -> Option<Vec<u8>> {
        let (before, after) = message.split_at_checked(self.offset.into())?;
        let (width, size) = (self.length_bytes(), message.len() + self.overhead());
        let length = size.checked_sub(self.uncounted())? as u64;
        let digits = format!("{length:0width$}");
        let field = match self.prefix {
            Prefix::None => Vec::new(),
            Prefix::Ascii => digits.into_bytes(),
            Prefix::Ebcdic => digits.bytes().map(|digit| digit | 0xf0).collect(),
            Prefix::Binary => length.to_be_bytes()[8 - width..].to_vec(),
            Prefix::BinaryLittleEndian => length.to_le_bytes()[..width].to_vec(),
            Prefix::Bcd => hex::decode(format!("{length:0digits$}", digits = 2 * width)).ok()?,
        };
        let (start, end) = (&[STX][..self.stx.into()], &[ETX][..self.etx.into()]);
        let frame = [start, before, &field, after, end].concat();
        let is_measured = self.prefix != Prefix::None || self.ends_at_etx();
        (frame.len() == size && (!is_measured || self.size(&frame) == Ok(Some(size))))
            .then_some(frame)
    }

    /// The message in a saved frame. Trailing white space is ignored, because an editor may add it.
    pub fn unframe(self, saved: &[u8]) -> Result<Cow<'_, [u8]>, String> {
        if self.prefix == Prefix::None && !self.etx {
            return Ok(self.message(saved)?);
        }
        let size = self.size(saved)?.ok_or(if self.ends_at_etx() {
            "the reply has no ETX"
        } else {
            NO_LENGTH
        })?;
        match saved.split_at_checked(size) {
            Some((frame, after)) if after.trim_ascii().is_empty() => Ok(self.message(frame)?),
            _ => Err(format!(
                "the frame has {size} bytes, but the file has {}; was the file saved as it arrived?",
                saved.len()
            )),
        }
    }

    /// The size of the frame that `bytes` start with, as soon as that is known.
    pub(super) fn size(self, bytes: &[u8]) -> Result<Option<usize>, &'static str> {
        if self.stx && bytes.first().is_some_and(|first| *first != STX) {
            return Err("the reply does not start with STX");
        }
        let at = usize::from(self.stx) + usize::from(self.offset);
        let Some(field) = bytes.get(at..at + self.length_bytes()) else { return Ok(None) };
        let big_endian = |sum: u64, byte: &u8| sum << 8 | u64::from(*byte);
        let decimal = |digits: &[u8]| str::from_utf8(digits).ok()?.trim_matches(' ').parse().ok();
        let length = match self.prefix {
            Prefix::None if self.ends_at_etx() => {
                return Ok(memchr::memchr(ETX, bytes).map(|at| at + 1));
            }
            Prefix::None => {
                return Ok(self.reply_bytes.map(|bytes| bytes.saturating_add(self.overhead())));
            }
            Prefix::Ascii => decimal(field),
            Prefix::Ebcdic => decimal(&field.iter().map(|byte| byte ^ 0xc0).collect::<Vec<_>>()),
            Prefix::Binary => Some(field.iter().fold(0, big_endian)),
            Prefix::BinaryLittleEndian => Some(field.iter().rev().fold(0, big_endian)),
            Prefix::Bcd => hex::encode(field).parse().ok(),
        };
        let size = length.and_then(|it| usize::try_from(it).ok()?.checked_add(self.uncounted()));
        size.filter(|size| *size >= self.overhead() + usize::from(self.offset))
            .map(Some)
            .ok_or(NO_LENGTH)
    }

    /// The message in one whole frame.
    pub(super) fn message(self, frame: &[u8]) -> Result<Cow<'_, [u8]>, &'static str> {
        let rest = frame
            .strip_prefix(&[STX][..self.stx.into()])
            .ok_or("the reply does not start with STX")?;
        let rest = rest
            .strip_suffix(&[ETX][..self.etx.into()])
            .ok_or("the reply does not end with ETX")?;
        let (before, rest) = rest.split_at_checked(self.offset.into()).ok_or(NO_LENGTH)?;
        let after = rest.get(self.length_bytes()..).ok_or(NO_LENGTH)?;
        Ok(if before.is_empty() { after.into() } else { [before, after].concat().into() })
    }

    pub(super) fn ends_at_close(self) -> bool {
        self.prefix == Prefix::None && self.reply_bytes.is_none() && !self.etx
    }

    pub(super) fn is_reusable(self) -> bool {
        self.keep_open && !self.ends_at_close()
    }

    /// The bytes that a frame has besides its message.
    pub(super) fn overhead(self) -> usize {
        usize::from(self.stx) + self.length_bytes() + usize::from(self.etx)
    }

    fn length_bytes(self) -> usize {
        if self.prefix == Prefix::None { 0 } else { self.width }
    }

    fn uncounted(self) -> usize {
        let before =
            if self.counts_itself { 0 } else { usize::from(self.offset) + self.length_bytes() };
        self.uncounted.map_or(usize::from(self.stx) + before + usize::from(self.etx), usize::from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_framing_writes_its_own_bytes_and_reads_them_back() {
        let all: [(&str, &[u8]); 10] = [
            ("", b"0005HELLO"),
            ("counts_itself = true", b"0009HELLO"),
            ("prefix = 'binary'; width = 2", b"\0\x05HELLO"),
            ("prefix = 'binary-little-endian'; width = 2", b"\x05\0HELLO"),
            ("prefix = 'bcd'; width = 1; counts_itself = true; offset = 5", b"HELLO\x06"),
            ("prefix = 'ebcdic'; width = 2", b"\xf0\xf5HELLO"),
            ("offset = 2", b"HE0003LLO"),
            ("offset = 1; uncounted = 8", b"H0001ELLO"),
            ("stx = true; etx = true", b"\x020005HELLO\x03"),
            ("prefix = 'none'; stx = true; etx = true", b"\x02HELLO\x03"),
        ];
        for (settings, frame) in all {
            let framing: Framing = toml::from_str(&settings.replace("; ", "\n")).unwrap();
            assert_eq!(framing.frame(b"HELLO").as_deref(), Some(frame), "{settings}");
            assert_eq!(framing.unframe(frame).as_deref(), Ok(&b"HELLO"[..]), "{settings}");
            assert!(framing.unframe(&frame[..frame.len() - 1]).is_err(), "{settings}");
        }
        let by_etx: Framing = toml::from_str("prefix = 'none'\netx = true").unwrap();
        assert_eq!((by_etx.frame(b"a\x03b"), Framing::default().frame(&[0; 10_000])), (None, None));
    }
}
