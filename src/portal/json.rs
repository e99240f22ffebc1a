//! Reads the members of an object in the portal's reply. An error names the member, never its value.

use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::registry;

/// Longer than any field that the relay reads. The longest, `cert_oid`, has 300 bytes.
const FIELD_BYTES: usize = 1000;

/// Reads a field as text. An unquoted number or boolean is also accepted. An empty or null field
/// counts as absent.
pub fn text(object: &Value, name: &str) -> Result<Option<String>> {
    text_of(&object[name], name)
}

/// Reads an institution's serialNumber and fingerprints, which may be one string or a list.
pub fn serial_num(object: &Value, name: &str) -> Result<Option<String>> {
    let Value::Array(items) = &object[name] else { return text(object, name) };
    let mut entries = Vec::new();
    for item in items {
        entries.extend(text_of(item, name)?);
    }
    text_of(&registry::serial_num::join(&entries)?.into(), name)
}

pub fn required(object: &Value, name: &str) -> Result<String> {
    text(object, name)?.with_context(|| format!("{name} is missing"))
}

pub fn parsed<T: FromStr>(object: &Value, name: &str) -> Result<T> {
    required(object, name)?.parse().ok().with_context(|| format!("{name} is malformed"))
}

fn text_of(value: &Value, name: &str) -> Result<Option<String>> {
    let text = match value {
        Value::Null => return Ok(None),
        Value::String(text) => text.trim().to_owned(),
        Value::Array(_) | Value::Object(_) => bail!("{name} is not a string"),
        scalar => scalar.to_string(),
    };
    ensure!(text.len() <= FIELD_BYTES, "{name} is longer than {FIELD_BYTES} bytes");
    ensure!(!text.contains(char::is_control), "{name} holds a control character");
    Ok(Some(text).filter(|text| !text.is_empty()))
}
