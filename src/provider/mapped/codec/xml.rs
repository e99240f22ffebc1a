//! Converts between XML and the tree. A DTD is refused, so only XML's five predefined entities
//! exist.

use crate::provider::mapped::text::Charset;
use std::borrow::Cow;
use std::sync::Arc;

use anyhow::ensure;
use quick_xml::escape::{escape, resolve_xml_entity};
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::tree::Node;
use super::{Codec, Decoded, Message, document};
use crate::bounds;
use crate::files::charset;
use crate::provider::mapped::layout::Exchange;
use crate::provider::mapped::question::Question;
use crate::provider::mapped::source;
use crate::refusal::Refusal;

const MALFORMED: &str = "is not well-formed XML";

pub struct Xml;

impl Codec for Xml {
    fn default_encoding(&self) -> Charset {
        Charset::Utf8
    }

    fn media_type(&self) -> &'static str {
        "application/xml"
    }

    fn has_unquoted_values(&self) -> bool {
        false
    }

    fn check_position(&self, item: &source::Item, _: bool) -> anyhow::Result<()> {
        document::check_position(item)
    }

    /// Removes the namespace prefix, so that a reply's elements are found under any prefix.
    fn reply_step(&self, step: &str) -> String {
        match step.split_once(':') {
            Some((prefix, name)) if prefix.starts_with('@') => format!("@{name}"),
            Some((_, name)) => name.to_owned(),
            None => step.to_owned(),
        }
    }

    fn check_exchange(&self, exchange: &Exchange) -> anyhow::Result<()> {
        let paths = document::body_paths(exchange, |step| step.starts_with('@'))?;
        for at in &paths {
            let shown = at.join("/");
            let is_name = |(depth, step): (usize, &String)| {
                let may_be_attribute = depth > 0 && depth + 1 == at.len();
                let is_valid = |name: &str| {
                    name.starts_with(|c: char| c.is_alphabetic() || c == '_')
                        && name.chars().all(|c| c.is_alphanumeric() || "_-.:".contains(c))
                };
                let (name, choice) = super::tree::parts(step);
                is_valid(name.strip_prefix('@').filter(|_| may_be_attribute).unwrap_or(name))
                    && choice.is_none_or(|(key, _)| key.strip_prefix('@').is_some_and(is_valid))
            };
            ensure!(at.iter().enumerate().all(is_name), "{shown} is not a path of valid XML names");
            ensure!(
                at[0] == paths[0][0],
                "{shown} starts at a second root element; XML allows only one"
            );
        }
        Ok(())
    }

    fn encode(
        &self,
        exchange: &Exchange,
        question: &Question,
        encoding: Charset,
    ) -> Result<Message, Refusal> {
        document::encode(self, exchange, question, encoding, |tree| write(tree, encoding))
    }

    fn decode<'a>(&self, reply: &'a [u8], encoding: Charset) -> Result<Decoded<'a>, String> {
        read(reply, encoding).map(Decoded::Tree)
    }

    fn is_empty_list(&self, parent: &Node) -> bool {
        parent.is_bare || parent.elements().next().is_none()
    }
}

/// The encoding in the document's XML declaration overrides `encoding`.
pub fn read(bytes: &[u8], encoding: Charset) -> Result<Node, String> {
    let encoding = match declared_encoding(bytes).filter(|_| charset::marked(bytes).is_none()) {
        Some(label) => Charset::named(&label)
            .filter(|it| *it != Charset::Ibm933)
            .ok_or("the reply declares neither UTF-8 nor EUC-KR")?,
        None => encoding,
    };
    let text = encoding.decode_document(bytes)?;
    let text = without_surrogates(&text);
    let mut reader = Reader::from_str(&text);
    let config = reader.config_mut();
    (config.check_end_names, config.expand_empty_elements) = (true, true);
    (config.allow_unmatched_ends, config.allow_dangling_amp) = (false, false);
    tree(&mut reader)
        .map_err(|problem| format!("the reply {problem}, at byte {}", reader.buffer_position()))
}

pub fn write(document: &Node, encoding: Charset) -> String {
    let declaration = format!("<?xml version=\"1.0\" encoding=\"{}\"?>", encoding.name());
    std::iter::once(declaration).chain(document.elements().map(element)).collect()
}

fn element((name, node): &(Arc<str>, Node)) -> String {
    let attribute = |(name, value): &(Arc<str>, Node)| {
        Some(format!(" {}=\"{}\"", name.strip_prefix('@')?, escape(&value.text)))
    };
    let attributes: String = node.children.iter().filter_map(attribute).collect();
    let inside: String = node.elements().map(element).collect();
    format!("<{name}{attributes}>{}{inside}</{name}>", escape(&node.text))
}

/// Java writes an emoji as references to its two surrogates, which XML forbids. A pair becomes its
/// character, and half a pair becomes U+FFFD.
fn without_surrogates(text: &str) -> Cow<'_, str> {
    fn surrogate(text: &str) -> Option<(u16, &str)> {
        let rest = text.strip_prefix("&#")?;
        let (number, rest) = rest.split_at(rest.bytes().take(8).position(|byte| byte == b';')?);
        let unit = number
            .strip_prefix('x')
            .map_or_else(|| number.parse(), |it| u16::from_str_radix(it, 16));
        unit.ok().filter(|unit| (0xd800..0xe000).contains(unit)).map(|unit| (unit, &rest[1..]))
    }
    let (mut mended, mut rest) = (String::new(), text);
    while let Some((at, _)) =
        rest.match_indices("&#").find(|(at, _)| surrogate(&rest[*at..]).is_some())
    {
        mended += &rest[..at];
        rest = &rest[at..];
        let next_unit = || {
            surrogate(rest).map(|(unit, after)| {
                rest = after;
                unit
            })
        };
        mended.extend(
            char::decode_utf16(std::iter::from_fn(next_unit))
                .map(|it| it.unwrap_or(char::REPLACEMENT_CHARACTER)),
        );
    }
    if mended.is_empty() { text.into() } else { (mended + rest).into() }
}

fn declared_encoding(bytes: &[u8]) -> Option<String> {
    let end = memchr::memchr(b'>', bytes)?;
    match Reader::from_str(str::from_utf8(&bytes[..=end]).ok()?.trim_start()).read_event() {
        Ok(Event::Decl(declaration)) => Some(declaration.encoding()?.ok()?.into_owned()),
        _ => None,
    }
}

fn tree(reader: &mut Reader<&[u8]>) -> Result<Node, &'static str> {
    let (mut current, mut outer, mut nodes) = (Node::default(), Vec::new(), 0);
    loop {
        match reader.read_event().map_err(|_| MALFORMED)? {
            Event::Start(start) => {
                let opened = attributes(&start)?;
                nodes += 1 + opened.children.len();
                if outer.len() == bounds::DOCUMENT_DEPTH {
                    return Err("is nested too deeply");
                }
                if nodes > bounds::DOCUMENT_NODES {
                    return Err("has too many values");
                }
                outer.push(std::mem::replace(&mut current, opened));
            }
            Event::End(end) => {
                let closed = std::mem::replace(&mut current, outer.pop().ok_or(MALFORMED)?);
                current.children.push((end.local_name().into_inner().into(), closed));
            }
            Event::Text(text) => current.text += &text.xml10_content(),
            Event::CData(text) => current.text += &text.xml10_content(),
            Event::GeneralRef(name) => match name.resolve_char_ref() {
                Ok(Some(character)) => current.text.push(character),
                Ok(None) => current.text += resolve_xml_entity(&name).ok_or("uses an entity")?,
                // Such as a reference to NUL.
                Err(_) => current.text.push(char::REPLACEMENT_CHARACTER),
            },
            Event::DocType(_) => return Err("has a DTD"),
            Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            Event::Eof => {
                let is_whole = outer.is_empty()
                    && current.children.len() == 1
                    && current.text.trim().is_empty();
                return if is_whole { Ok(current) } else { Err(MALFORMED) };
            }
        }
    }
}

fn attributes(start: &BytesStart) -> Result<Node, &'static str> {
    let mut node = Node::default();
    for attribute in start.attributes() {
        let attribute = attribute.map_err(|_| MALFORMED)?;
        if node.children.len() == bounds::XML_ATTRIBUTES {
            return Err("has too many attributes in one element");
        }
        let text = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(|_| MALFORMED)?;
        let name = format!("@{}", attribute.key.local_name().into_inner());
        node.children.push((name.into(), Node { text: text.into_owned(), ..Node::default() }));
    }
    Ok(node)
}
