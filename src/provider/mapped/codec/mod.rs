//! Codecs encode a request's items as bytes, and decode a reply's bytes.
//!
//! A codec knows nothing about connections. A value that does not fit is refused, never truncated.

mod document;
mod fixed_width;
pub mod json;
pub mod soap;
pub mod tree;
pub mod xml;

use crate::provider::mapped::text::Charset;
use anyhow::Result;

pub use fixed_width::FixedWidth;
pub use json::Json;
pub use xml::Xml;

use super::layout::Exchange;
use super::question::Question;
use super::source;
use crate::refusal::Refusal;
use tree::Node;

/// No method has a default, so a new codec must implement every method.
pub trait Codec: Sync {
    /// The encoding to use if the mapping has no `encoding`.
    fn default_encoding(&self) -> Charset;

    /// The media type of an HTTP body, without its charset.
    fn media_type(&self) -> &'static str;

    /// Whether a request can contain a number or a boolean without quotes.
    fn has_unquoted_values(&self) -> bool;

    /// Checks the keys that give an item's position in the message, such as `at` and `width`.
    fn check_position(&self, item: &source::Item, is_list: bool) -> Result<()>;

    /// Converts one step of a reply item's `at` to the node name that [`Self::decode`] produces.
    fn reply_step(&self, step: &str) -> String;

    /// Checks that the request makes one well-formed message, and that the reply can be read.
    fn check_exchange(&self, exchange: &Exchange) -> Result<()>;

    fn encode(
        &self,
        exchange: &Exchange,
        question: &Question,
        encoding: Charset,
    ) -> Result<Message, Refusal>;

    fn decode<'a>(&self, reply: &'a [u8], encoding: Charset) -> Result<Decoded<'a>, String>;

    /// Whether `parent`, which contains no rows, explicitly represents an empty list.
    fn is_empty_list(&self, parent: &Node) -> bool;
}

/// A request, ready for a transport.
pub struct Message {
    /// The path and query from the mapping's `call`, with the values filled in. Empty if there is
    /// no `call`.
    pub target: String,
    pub body: Vec<u8>,
    pub content_type: String,
}

pub enum Decoded<'a> {
    /// Items follow each other, and each has a width.
    Record(&'a [u8]),
    /// Items are found by their paths.
    Tree(Node),
}

impl Message {
    fn new(codec: &dyn Codec, encoding: Charset, target: String, body: Vec<u8>) -> Self {
        let content_type = format!("{}; charset={}", codec.media_type(), encoding.name());
        Self { target, body, content_type }
    }
}
