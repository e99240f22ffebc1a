//! Converts between JSON and the tree. A number keeps its digits exactly as written.

use crate::provider::mapped::text::Charset;
use std::fmt;
use std::sync::Arc;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

use super::tree::Node;
use super::{Codec, Decoded, Message, document};
use crate::bounds;
use crate::provider::mapped::layout::Exchange;
use crate::provider::mapped::question::Question;
use crate::provider::mapped::source;
use crate::refusal::Refusal;

pub struct Json;

impl Codec for Json {
    fn default_encoding(&self) -> Charset {
        Charset::Utf8
    }

    fn media_type(&self) -> &'static str {
        "application/json"
    }

    fn has_unquoted_values(&self) -> bool {
        true
    }

    fn check_position(&self, item: &source::Item, _: bool) -> anyhow::Result<()> {
        document::check_position(item)
    }

    fn reply_step(&self, step: &str) -> String {
        step.to_owned()
    }

    fn check_exchange(&self, exchange: &Exchange) -> anyhow::Result<()> {
        let mut steps = exchange.request.iter().flat_map(|item| &item.at);
        anyhow::ensure!(
            steps.all(|step| super::tree::parts(step).1.is_none()),
            "a JSON request cannot choose by `[name='text']`"
        );
        document::body_paths(exchange, |_| false).map(drop)
    }

    fn encode(
        &self,
        exchange: &Exchange,
        question: &Question,
        encoding: Charset,
    ) -> Result<Message, Refusal> {
        document::encode(self, exchange, question, encoding, write)
    }

    fn decode<'a>(&self, reply: &'a [u8], encoding: Charset) -> Result<Decoded<'a>, String> {
        if reply.is_empty() {
            return read("{}").map(Decoded::Tree);
        }
        read(&encoding.decode_document(reply)?).map(Decoded::Tree)
    }

    fn is_empty_list(&self, parent: &Node) -> bool {
        parent.is_bare
    }
}

pub fn read(text: &str) -> Result<Node, String> {
    let whole: &RawValue = serde_json::from_str(text).map_err(|error| {
        format!("the reply is not valid JSON at line {}, column {}", error.line(), error.column())
    })?;
    let mut room = bounds::DOCUMENT_NODES;
    // An array at the top is read as the member `[]` of an object.
    let wrapped = whole.get().starts_with('[').then(|| format!("{{\"[]\":{whole}}}"));
    node(wrapped.as_deref().unwrap_or(whole.get()), 0, &mut room)
        .map_err(|problem| format!("the reply {problem}"))
}

pub fn write(node: &Node) -> String {
    let member = |(name, child): &(Arc<str>, Node)| {
        let value = match child {
            _ if !child.children.is_empty() => write(child),
            Node { is_bare: true, text, .. } => text.clone(),
            Node { text, .. } => Value::from(&**text).to_string(),
        };
        format!("{}:{value}", Value::from(&**name))
    };
    format!("{{{}}}", node.children.iter().map(member).collect::<Vec<_>>().join(","))
}

fn node(raw: &str, depth: usize, room: &mut usize) -> Result<Node, &'static str> {
    // serde's error is discarded, because it could quote a value.
    let invalid = |_| "has a string that is not valid JSON";
    *room = room.checked_sub(1).ok_or("has too many values")?;
    if depth > bounds::DOCUMENT_DEPTH {
        return Err("is nested too deeply");
    }
    let mut made = Node::default();
    match raw.as_bytes() {
        b"null" => made.is_bare = true,
        [b'"', ..] => {
            made.text = crate::files::charset::json_string(raw).ok_or("is not valid JSON")?.0;
        }
        [b'{', ..] => {
            let mut members = serde_json::Deserializer::from_str(raw);
            for (name, value) in members.deserialize_map(Members).map_err(invalid)? {
                let is_array = value.get().starts_with('[');
                let mut values = if is_array {
                    serde_json::from_str(value.get()).map_err(invalid)?
                } else {
                    vec![value]
                };
                if values.is_empty() {
                    values.push(RawValue::NULL);
                }
                for value in values {
                    made.children.push((Arc::clone(&name), node(value.get(), depth + 1, room)?));
                }
            }
        }
        // No path can address an array inside an array. The dummy child prevents the inner array
        // from being read as a single value.
        [b'[', ..] => made.children.push((Arc::default(), Node::default())),
        _ => raw.clone_into(&mut made.text),
    }
    Ok(made)
}

/// Reads an object's members in order, repeats included.
struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<(Arc<str>, &'de RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
