//! Reads JSON tokens. Strings without escapes are read here. serde_json's tokeniser reads all other
//! values.

use std::borrow::Cow;

use serde_json::value::RawValue;

use super::Problem;
use crate::catalogue::unpadded;
use crate::files::charset;

#[derive(Clone)]
pub struct Scanner<'a> {
    pub text: &'a str,
    pub position: usize,
    /// Whether the last value had a character that could not be decoded.
    pub is_damaged: bool,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, position: 0, is_damaged: false }
    }

    /// The value of the member `name` in the object that starts here.
    pub fn find(mut self, name: &str) -> Result<Option<Cow<'a, str>>, Problem> {
        if !self.eat(b'{') {
            return Err(Problem::Shape("a JSON object"));
        }
        let mut first = true;
        while self.has_more(b'}', first)? {
            if self.key()? == name {
                return self.scalar();
            }
            self.skip()?;
            first = false;
        }
        Ok(None)
    }

    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.position..]
    }

    /// Skips white space, and returns the next byte without consuming it.
    pub fn peek(&mut self) -> Option<u8> {
        let blank = |byte: &&u8| matches!(byte, b' ' | b'\t' | b'\n' | b'\r');
        self.position += self.rest().iter().take_while(blank).count();
        self.rest().first().copied()
    }

    pub fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.position += usize::from(found);
        found
    }

    /// Consumes the comma before the next member or element, or else the `closing` bracket.
    pub fn has_more(&mut self, closing: u8, first: bool) -> Result<bool, Problem> {
        if self.eat(closing) {
            Ok(false)
        } else if first || self.eat(b',') {
            Ok(true)
        } else {
            Err(self.syntax())
        }
    }

    /// Consumes a member's name and its colon.
    pub fn key(&mut self) -> Result<Cow<'a, str>, Problem> {
        let key = self.string()?;
        if self.eat(b':') { Ok(key) } else { Err(self.syntax()) }
    }

    /// Consumes a string, number or boolean, and returns its trimmed text. Null and blank text give
    /// `None`.
    pub fn scalar(&mut self) -> Result<Option<Cow<'a, str>>, Problem> {
        self.is_damaged = false;
        let text = match self.peek() {
            Some(b'"') => match self.string()? {
                Cow::Borrowed(text) => Cow::Borrowed(unpadded(text)),
                Cow::Owned(text) => Cow::Owned(unpadded(&text).to_owned()),
            },
            Some(b'[' | b'{') => return Err(Problem::Shape("a single value")),
            _ => match self.skip()? {
                "null" => return Ok(None),
                token => Cow::Borrowed(token),
            },
        };
        Ok(Some(text).filter(|text| !text.is_empty()))
    }

    /// Consumes any value, and checks its syntax. serde_json does this without recursion.
    pub fn skip(&mut self) -> Result<&'a str, Problem> {
        let rest = &self.text[self.position..];
        let mut tokens = serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>();
        let token = tokens.next().and_then(Result::ok).ok_or_else(|| self.syntax())?;
        self.position += tokens.byte_offset();
        Ok(token.get())
    }

    pub fn syntax(&self) -> Problem {
        Problem::Syntax(self.position)
    }

    fn string(&mut self) -> Result<Cow<'a, str>, Problem> {
        if self.peek() != Some(b'"') {
            return Err(self.syntax());
        }
        let start = self.position + 1;
        if let Some(length) = plain_string(&self.rest()[1..]) {
            self.position = start + length + 1;
            return Ok(Cow::Borrowed(&self.text[start..start + length]));
        }
        let text;
        (text, self.is_damaged) =
            charset::json_string(self.skip()?).ok_or(Problem::Syntax(start))?;
        Ok(text.into())
    }
}

/// The length up to the closing quote, if no escape or control character comes before it.
///
/// The search reads eight bytes at a time, so it may return `None` for a string that ends in the
/// last few bytes of the input.
#[inline]
pub fn plain_string(bytes: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    // Sets the top bit of the first byte that is below `limit`. Later bytes may be set wrongly.
    let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word;

    for (index, chunk) in bytes.as_chunks().0.iter().enumerate() {
        let word = u64::from_le_bytes(*chunk);
        let quote = below(word ^ (ONES * u64::from(b'"')), 1);
        let backslash = below(word ^ (ONES * u64::from(b'\\')), 1);
        let stops = (quote | backslash | below(word, 0x20)) & (ONES << 7);
        if stops != 0 {
            let first = stops & stops.wrapping_neg();
            return (quote & first != 0).then_some(index * 8 + stops.trailing_zeros() as usize / 8);
        }
    }
    None
}
