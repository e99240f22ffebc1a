//! Code shared by the JSON and XML codecs. An item goes in the path, the query or the body's tree.

use crate::provider::mapped::text::Charset;
use anyhow::{Result, ensure};
use http::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use serde_json::Value;

use super::tree::Node;
use super::{Codec, Message};
use crate::provider::mapped::layout::Exchange;
use crate::provider::mapped::question::{Question, misfit};
use crate::provider::mapped::source;
use crate::refusal::Refusal;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

pub fn check_position(item: &source::Item) -> Result<()> {
    ensure!(
        item.width.is_none() && item.slots.is_none(),
        "`width` and `slots` are only for a telegram (전문)"
    );
    ensure!(item.field.as_deref() != Some("$count"), "$count is only for a telegram (전문)");
    ensure!(item.at.is_some(), "`at` is missing");
    Ok(())
}

/// Checks the request's items, and returns the paths of the items that go in the body.
/// `is_attribute` identifies an attribute step, whose parent may also have text.
pub fn body_paths(exchange: &Exchange, is_attribute: fn(&str) -> bool) -> Result<Vec<&[String]>> {
    let mut path = exchange.path.clone();
    let mut earlier: Vec<&[String]> = Vec::new();
    for at in exchange.request.iter().map(|item| &*item.at) {
        let shown = at.join("/");
        if shown.starts_with('{') {
            ensure!(path.contains(&shown), "`call` has no {shown} placeholder");
            path = path.replace(&shown, "");
            continue;
        }
        let is_inside = |outer: &[String], inner: &[String]| {
            let rest = inner.strip_prefix(outer);
            rest.is_some_and(|rest| !rest.first().is_some_and(|step| is_attribute(step)))
        };
        let collides = earlier.iter().any(|other| is_inside(other, at) || is_inside(at, other));
        ensure!(!collides, "two request items conflict at {shown}; change one `at`");
        let is_get = exchange.method == Method::GET;
        ensure!(
            !is_get || at.len() == 1,
            "{shown} is nested, so it cannot be a parameter of a GET"
        );
        earlier.push(at);
    }
    ensure!(!path.contains(['{', '}']), "`call` has a placeholder that no request item fills");
    Ok(if exchange.method == Method::GET { Vec::new() } else { earlier })
}

/// `write` turns the body's tree into text.
pub fn encode(
    codec: &dyn Codec,
    exchange: &Exchange,
    question: &Question,
    encoding: Charset,
    write: impl FnOnce(&Node) -> String,
) -> Result<Message, Refusal> {
    let (mut target, mut document) = (exchange.path.clone(), Node::default());
    for item in &exchange.request {
        let misfit = |problem| misfit(item, problem);
        let is_in_path = item.at[0].starts_with('{');
        let text = match question.text(item).map_err(misfit)? {
            Some(text) => text,
            None if is_in_path => return Err(misfit("is needed by this provider")),
            None => continue,
        };
        let bytes = encoding.encode(&text).map_err(misfit)?;
        let escaped = percent_encode(&bytes, ESCAPED);
        if is_in_path {
            target = target.replace(&item.at[0], &escaped.to_string());
        } else if exchange.method == Method::GET {
            let name = encoding.encode(&item.at[0]).map_err(misfit)?;
            let mark = if target.contains('?') { '&' } else { '?' };
            target = format!("{target}{mark}{}={escaped}", percent_encode(&name, ESCAPED));
        } else if item.unquoted && !is_bare(&text) {
            return Err(misfit("is not a number, as the provider needs it"));
        } else {
            let node = document.make(&item.at);
            (node.text, node.is_bare) = (text, item.unquoted);
        }
    }
    let body = if exchange.method == Method::GET { String::new() } else { write(&document) };
    let body = encoding
        .encode(&body)
        .map_err(|problem| Refusal::Unconvertible(format!("the request {problem}")))?;
    Ok(Message::new(codec, encoding, target, body))
}

/// Whether `text` is a JSON number or boolean, and so can be written without quotes.
fn is_bare(text: &str) -> bool {
    matches!(serde_json::from_str(text), Ok(Value::Number(_) | Value::Bool(_)))
}
