//! The named values of a query, a form or a flat JSON object.
//!
//! A name that occurs twice is refused, because two parsers could choose different values.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use serde::Deserialize;
use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::bounds;
use crate::refusal::Refusal;

#[derive(Default)]
pub struct Fields<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Fields<'a> {
    /// Reads a query string or a form body.
    pub fn from_form(text: &'a [u8]) -> Result<Self, Refusal> {
        let mut fields = Self::default();
        for (name, value) in form_urlencoded::parse(text) {
            if value.contains(char::REPLACEMENT_CHARACTER) {
                return Err(Refusal::bad_field(safe_name(&name), "is not UTF-8"));
            }
            fields.add(name, value)?;
        }
        Ok(fields)
    }

    /// Reads a JSON object. Numbers and booleans become text. A null counts as absent.
    pub fn from_json(text: &'a [u8]) -> Result<Self, Refusal> {
        Self::read_json(text, true)
    }

    /// Like [`Self::from_json`], but refuses null (guideline p. 105).
    pub fn from_json_without_null(text: &'a [u8]) -> Result<Self, Refusal> {
        Self::read_json(text, false)
    }

    fn read_json(text: &'a [u8], takes_null: bool) -> Result<Self, Refusal> {
        let Members(members) = serde_json::from_slice(text).map_err(|_| {
            let most = bounds::REQUEST_FIELDS;
            Refusal::bad_field("the body", format!("is not a JSON object of at most {most} fields"))
        })?;
        let mut fields = Self(Vec::with_capacity(members.len()));
        for (Text(name), raw) in members {
            let not_text = || Refusal::bad_field(safe_name(&name), "is not a string");
            let value = match raw.get().as_bytes() {
                b"null" if takes_null => Cow::Borrowed(""),
                b"null" => return Err(Refusal::bad_field(safe_name(&name), "is null")),
                [b'"', ..] => serde_json::from_str::<Text>(raw.get()).map_err(|_| not_text())?.0,
                [b'[' | b'{', ..] => return Err(not_text()),
                _ => Cow::Borrowed(raw.get()),
            };
            fields.add(name, value)?;
        }
        Ok(fields)
    }

    pub fn add(&mut self, name: Cow<'a, str>, value: Cow<'a, str>) -> Result<(), Refusal> {
        if self.0.iter().any(|(known, _)| *known == name) {
            return Err(Refusal::bad_field(safe_name(&name), "is given twice"));
        }
        if self.0.len() == bounds::REQUEST_FIELDS {
            let most = bounds::REQUEST_FIELDS;
            return Err(Refusal::bad_field("the request", format!("has more than {most} fields")));
        }
        self.0.push((name, value));
        Ok(())
    }

    /// The value of `name`. An empty value counts as absent.
    pub fn get(&self, name: &str) -> Option<&str> {
        let (_, value) = self.0.iter().find(|(known, _)| known == name)?;
        Some(&**value).filter(|value| !value.is_empty())
    }

    pub fn require(&self, name: &str) -> Result<&str, Refusal> {
        self.get(name).ok_or_else(|| Refusal::bad_field(name, "is missing"))
    }

    pub fn require_within(&self, name: &str, most_bytes: usize) -> Result<&str, Refusal> {
        let value = self.require(name)?;
        if value.len() > most_bytes {
            return Err(Refusal::bad_field(name, format!("is longer than {most_bytes} bytes")));
        }
        Ok(value)
    }

    pub fn parse<T: FromStr>(&self, name: &str) -> Result<T, Refusal> {
        self.require(name)?.parse().map_err(|_| Refusal::bad_field(name, "is malformed"))
    }
}

/// A caller can send any text as a field name. A refusal repeats the text only if it looks like a
/// field name.
fn safe_name(name: &str) -> &str {
    let plain = name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    if plain && (1..=40).contains(&name.len()) { name } else { "a field" }
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's members in order, including duplicates.
struct Members<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::with_capacity(8)))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            if self.0.len() == bounds::REQUEST_FIELDS {
                return Err(A::Error::custom("too many members"));
            }
            self.0.push(member);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_name_is_refused_however_it_is_spelt() {
        let twice = Some(Refusal::bad_field("seqno", "is given twice"));
        assert_eq!(Fields::from_form(b"seqno=1&%73eqno=2").err(), twice);
        assert_eq!(Fields::from_form(b"seqno=&seqno=2").err(), twice);
        assert_eq!(Fields::from_json(br#"{"seqno":null,"\u0073eqno":"2"}"#).err(), twice);
    }

    #[test]
    fn json_scalars_become_text_and_nothing_else_does() {
        let fields = Fields::from_json(br#"{"a":500,"b":null,"c":"","d":"\u00e9"}"#).unwrap();
        assert_eq!(
            ["a", "b", "c", "d"].map(|n| fields.get(n)),
            [Some("500"), None, None, Some("é")]
        );
        for text in [r#"{"a":["1"]}"#, r#"{"a":{}}"#, "[]", r#"{"a":"1"} {}"#, ""] {
            assert!(Fields::from_json(text.as_bytes()).is_err(), "{text}");
        }
    }

    #[test]
    fn the_number_of_fields_is_bounded() {
        let form = |count| (0..count).map(|n| format!("f{n}=1")).collect::<Vec<_>>().join("&");
        assert!(Fields::from_form(form(bounds::REQUEST_FIELDS).as_bytes()).is_ok());
        assert!(Fields::from_form(form(bounds::REQUEST_FIELDS + 1).as_bytes()).is_err());
    }
}
