//! Text in a provider's encoding. "EUC-KR" is read and written as CP949, because Korean systems use
//! the name that way. A character that cannot be decoded becomes U+FFFD, and the reader of each field
//! decides whether that is allowed.

use std::borrow::Cow;

use encoding_rs::{EUC_KR, Encoding, UTF_8};

use super::ibm933;
use crate::files::charset;

/// What is wrong with a value. The text never quotes the value.
pub type Problem = &'static str;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Charset {
    Utf8,
    Cp949,
    /// EBCDIC with Korean. Only a telegram can use it.
    Ibm933,
}

impl Charset {
    pub fn named(label: &str) -> Option<Self> {
        match (&*label.to_ascii_lowercase(), Encoding::for_label(label.as_bytes())) {
            ("cp949" | "ms949", _) => Some(Self::Cp949),
            ("ibm-933" | "ibm933" | "cp933", _) => Some(Self::Ibm933),
            (_, Some(found)) if found == UTF_8 => Some(Self::Utf8),
            (_, found) => (found == Some(EUC_KR)).then_some(Self::Cp949),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Utf8 => "UTF-8",
            Self::Cp949 => "EUC-KR",
            Self::Ibm933 => "IBM-933",
        }
    }

    pub fn space(self) -> u8 {
        if self == Self::Ibm933 { 0x40 } else { b' ' }
    }

    pub fn zero(self) -> u8 {
        if self == Self::Ibm933 { 0xf0 } else { b'0' }
    }

    pub fn encode(self, text: &str) -> Result<Vec<u8>, Problem> {
        let bytes = match self {
            Self::Utf8 => Some(text.into()),
            Self::Cp949 => Some(EUC_KR.encode(text)).filter(|it| !it.2).map(|it| it.0.into_owned()),
            Self::Ibm933 => ibm933::encode(text),
        };
        bytes.ok_or("has a character that the provider's encoding lacks")
    }

    pub fn decode(self, bytes: &[u8]) -> Cow<'_, str> {
        match self {
            Self::Utf8 => String::from_utf8_lossy(bytes),
            Self::Cp949 => EUC_KR.decode_without_bom_handling(bytes).0,
            Self::Ibm933 => ibm933::decode(bytes).into(),
        }
    }

    /// Refuses text that is plainly in the other Korean encoding. Decoding it would garble all of it.
    pub fn expect(self, bytes: &[u8]) -> Result<(), Problem> {
        match self {
            Self::Cp949 if charset::is_korean_in_utf8(bytes) => {
                Err("is UTF-8 where EUC-KR was expected")
            }
            Self::Utf8 if str::from_utf8(bytes).is_err() && charset::is_korean_in_cp949(bytes) => {
                Err("is not UTF-8")
            }
            _ => Ok(()),
        }
    }

    /// Decodes a whole document. A byte-order mark overrides this encoding.
    pub fn decode_document(self, bytes: &[u8]) -> Result<Cow<'_, str>, String> {
        let (own, bytes) = match charset::marked(bytes) {
            Some((marked, rest)) if marked != UTF_8 => {
                return Ok(marked.decode_without_bom_handling(rest).0);
            }
            Some((_, rest)) => (Self::Utf8, rest),
            None => (self, bytes),
        };
        own.expect(bytes).map_err(|problem| format!("the reply {problem}"))?;
        Ok(own.decode(bytes))
    }
}
