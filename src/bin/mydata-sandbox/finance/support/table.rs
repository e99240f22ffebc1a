//! Strict validation of a message against a field table of ch. 7.
//!
//! Every value must be a non-empty string with the right character class and length. Unknown fields
//! are refused. Every list must be as long as its count says.

use jiff::civil::{Date, Weekday};
use serde_json::Value;

pub struct Field {
    pub name: &'static str,
    pub is_required: bool,
    pub kind: Kind,
}

/// The types of 첨부2, with their maximum lengths.
pub enum Kind {
    Digits(usize),
    Alphanumeric(usize),
    Printable(usize),
    Text(usize),
    OneOf(&'static [&'static str]),
    Day,
    Sunday,
    /// Stands for two fields: `NAME_list`, and `NAME_cnt` of this many digits.
    List(usize, &'static [Field]),
}

pub const fn required(name: &'static str, kind: Kind) -> Field {
    Field { name, is_required: true, kind }
}

pub const fn optional(name: &'static str, kind: Kind) -> Field {
    Field { name, is_required: false, kind }
}

/// The error gives the path of the first invalid field.
pub fn check(message: &Value, table: &[Field]) -> Result<(), String> {
    let members = message.as_object().ok_or("not an object")?;
    let names = |field: &Field| match field.kind {
        Kind::List(..) => vec![format!("{}_cnt", field.name), format!("{}_list", field.name)],
        _ => vec![field.name.to_owned()],
    };
    let known: Vec<_> = table.iter().flat_map(names).collect();
    if let Some(name) = members.keys().find(|name| !known.contains(name)) {
        return Err(format!("{name} is not in the table"));
    }
    for field in table {
        let names = names(field);
        if let Some(name) = names.iter().find(|name| !members.contains_key(*name)) {
            if field.is_required || names.iter().any(|name| members.contains_key(name)) {
                return Err(format!("{name} is missing"));
            }
            continue;
        }
        let value = &message[&names[0]];
        if !value.as_str().is_some_and(|text| field.kind.admits(text)) {
            return Err(format!("{} is not of its type", names[0]));
        }
        if let Kind::List(_, inner) = field.kind {
            let name = &names[1];
            let items = message[name].as_array().ok_or(format!("{name} is not a list"))?;
            if *value != items.len().to_string().as_str() {
                return Err(format!("{} is not the length of {name}", names[0]));
            }
            for (position, item) in items.iter().enumerate() {
                check(item, inner).map_err(|fault| format!("{name}[{position}]: {fault}"))?;
            }
        }
    }
    Ok(())
}

/// Adds `NAME_cnt` to each `NAME_list` that has no count, at any depth.
pub fn with_counts(message: &Value) -> Value {
    match message {
        Value::Array(items) => items.iter().map(with_counts).collect(),
        Value::Object(members) => {
            let mut counted = serde_json::Map::new();
            for (name, value) in members {
                if let Some((stem, items)) = name.strip_suffix("_list").zip(value.as_array()) {
                    counted.entry(format!("{stem}_cnt")).or_insert(items.len().to_string().into());
                }
                counted.insert(name.clone(), with_counts(value));
            }
            counted.into()
        }
        other => other.clone(),
    }
}

pub fn day(text: &str) -> Option<Date> {
    Date::strptime("%Y%m%d", text).ok().filter(|date| day_text(*date) == text)
}

pub fn day_text(date: Date) -> String {
    date.strftime("%Y%m%d").to_string()
}

pub fn items<'a>(message: &'a Value, name: &str) -> &'a [Value] {
    message[name].as_array().map_or(&[], Vec::as_slice)
}

pub fn text<'a>(message: &'a Value, name: &str) -> &'a str {
    message[name].as_str().unwrap_or_default()
}

impl Kind {
    fn admits(&self, text: &str) -> bool {
        let made_of = |most: usize, class: fn(&u8) -> bool| {
            (1..=most).contains(&text.len()) && text.as_bytes().iter().all(class)
        };
        match *self {
            Self::Digits(most) | Self::List(most, _) => made_of(most, u8::is_ascii_digit),
            Self::Alphanumeric(most) => made_of(most, u8::is_ascii_alphanumeric),
            Self::Printable(most) => made_of(most, u8::is_ascii_graphic),
            Self::Text(most) => made_of(most, |byte| !byte.is_ascii_control()),
            Self::OneOf(values) => values.contains(&text),
            Self::Day => day(text).is_some(),
            Self::Sunday => day(text).is_some_and(|date| date.weekday() == Weekday::Sunday),
        }
    }
}
