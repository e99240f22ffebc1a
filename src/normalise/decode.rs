//! Decodes a reply to text. A character that cannot be decoded becomes the JSON escape of half a
//! surrogate pair. The scanner then treats both kinds of damage alike.

use std::borrow::Cow;

use encoding_rs::{UTF_8, UTF_16LE};

use super::Problem;
use crate::files::charset;

pub fn text(reply: &[u8]) -> Result<Cow<'_, str>, Problem> {
    let (encoding, bytes) = charset::marked(reply).unwrap_or((UTF_8, reply));
    let mut text = String::new();
    if encoding == UTF_8 {
        if let Ok(whole) = simdutf8::basic::from_utf8(bytes) {
            return Ok(whole.into());
        }
        if charset::is_korean_in_cp949(bytes) {
            return Err(Problem::NotUtf8);
        }
        for chunk in bytes.utf8_chunks() {
            text += chunk.valid();
            if !chunk.invalid().is_empty() {
                mark_damage(&mut text)?;
            }
        }
    } else {
        let (units, rest) = bytes.as_chunks();
        let unit = if encoding == UTF_16LE { u16::from_le_bytes } else { u16::from_be_bytes };
        for character in char::decode_utf16(units.iter().copied().map(unit)) {
            match character {
                Ok(character) if rest.is_empty() => text.push(character),
                Ok(_) => return Err(Problem::NotUtf8),
                Err(_) => mark_damage(&mut text)?,
            }
        }
    }
    Ok(text.into())
}

/// A run of damaged bytes gets one mark, so the text stays in proportion to the reply.
fn mark_damage(text: &mut String) -> Result<(), Problem> {
    const MARK: &str = r"\udc00";
    if text.bytes().rev().take_while(|byte| *byte == b'\\').count() % 2 == 1 {
        return Err(Problem::Syntax(text.len()));
    }
    if !text.ends_with(MARK) {
        *text += MARK;
    }
    Ok(())
}
