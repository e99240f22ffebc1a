//! Text in UTF-8 or EUC-KR. "EUC-KR" is read and written as CP949, because Korean systems use the
//! name that way.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, EUC_KR, Encoding, UTF_8};

use crate::files::charset;

/// What is wrong with a value. The text never quotes the value.
pub type Problem = &'static str;

pub fn encoding(label: &str) -> Option<&'static Encoding> {
    let is_cp949 = ["cp949", "ms949"].iter().any(|name| label.eq_ignore_ascii_case(name));
    let found = if is_cp949 { Some(EUC_KR) } else { Encoding::for_label(label.as_bytes()) };
    found.filter(|found| [UTF_8, EUC_KR].contains(found))
}

pub fn encode(text: &str, encoding: &'static Encoding) -> Result<Vec<u8>, &'static str> {
    let (bytes, _, has_unmappable) = encoding.encode(text);
    if has_unmappable {
        return Err("has a character that the provider's encoding lacks");
    }
    Ok(bytes.into_owned())
}

/// Decodes a whole document. A byte-order mark overrides `encoding`.
pub fn decode<'a>(bytes: &'a [u8], encoding: &'static Encoding) -> Result<Cow<'a, str>, String> {
    let (encoding, bytes) = charset::marked(bytes).unwrap_or((encoding, bytes));
    if is_mislabelled(bytes, encoding) {
        return Err("the reply is UTF-8 where EUC-KR was expected".to_owned());
    }
    let text = encoding.decode_without_bom_handling_and_without_replacement(bytes);
    text.ok_or_else(|| format!("the reply is not {}", encoding.name()))
}

pub fn is_mislabelled(bytes: &[u8], encoding: &'static Encoding) -> bool {
    encoding == EUC_KR && charset::is_korean_in_utf8(bytes)
}

/// Decodes one field of a telegram. If `may_be_cut`, an incomplete last character is dropped.
pub fn decode_field(bytes: &[u8], encoding: &'static Encoding, may_be_cut: bool) -> Option<String> {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let mut text =
        String::with_capacity(decoder.max_utf8_buffer_length_without_replacement(bytes.len())?);
    let (result, _) = decoder.decode_to_string_without_replacement(bytes, &mut text, !may_be_cut);
    (result == DecoderResult::InputEmpty).then_some(text)
}
