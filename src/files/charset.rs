//! Detects the encoding of text. A byte-order mark decides. Without a mark, an encoding is accepted
//! only if the text clearly uses that encoding.

use std::borrow::Cow;

use encoding_rs::{EUC_KR, Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Returns the encoding that the first bytes indicate, and the text without any byte-order mark.
#[inline]
pub fn marked(bytes: &[u8]) -> Option<(&'static Encoding, &[u8])> {
    match bytes {
        // UTF-16 that starts with an ASCII character is recognisable without a byte-order mark.
        [1..0x80, 0, _, 0, ..] => Some((UTF_16LE, bytes)),
        [0, 1..0x80, 0, _, ..] => Some((UTF_16BE, bytes)),
        _ => Encoding::for_bom(bytes).map(|(encoding, mark)| (encoding, &bytes[mark..])),
    }
}

/// For signed content, which is never decoded as another encoding.
pub fn without_utf8_mark(bytes: &[u8]) -> &[u8] {
    match marked(bytes) {
        Some((encoding, rest)) if encoding == UTF_8 => rest,
        _ => bytes,
    }
}

/// Converts another party's reply to UTF-8 without a byte-order mark. Bytes that indicate no
/// encoding are returned unchanged.
#[inline]
pub fn unmarked(bytes: &[u8]) -> Cow<'_, [u8]> {
    match marked(bytes) {
        Some((encoding, rest)) if encoding == UTF_8 => rest.into(),
        Some((encoding, rest)) => {
            let text = encoding.decode_without_bom_handling_and_without_replacement(rest);
            text.map_or(bytes.into(), |text| text.into_owned().into_bytes().into())
        }
        None => bytes.into(),
    }
}

/// Decodes a file's text. The error describes the problem, and is written to follow the file's
/// name.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, bytes) = marked(bytes).map_or((None, bytes), |(it, rest)| (Some(it), rest));
    let strictly = |encoding: &'static Encoding| {
        encoding.decode_without_bom_handling_and_without_replacement(bytes).map(String::from)
    };
    let first_line = |is_it: fn(&[u8]) -> bool| {
        bytes.split(|byte| *byte == b'\n').position(is_it).map(|before| before + 1)
    };
    let text = match (strictly(encoding.unwrap_or(UTF_8)), encoding) {
        (Some(text), _) => text,
        (None, Some(encoding)) if encoding != UTF_8 => return Err("is damaged UTF-16".to_owned()),
        (None, _) => {
            let line = first_line(|line| str::from_utf8(line).is_err()).unwrap_or(1);
            if encoding.is_some() || first_line(is_korean_in_utf8).is_some() {
                return Err(format!("looks like UTF-8, but line {line} is not valid UTF-8"));
            }
            // encoding_rs's EUC-KR is the WHATWG one, which is CP949.
            strictly(EUC_KR).filter(|text| reads_as_korean(text)).ok_or_else(|| {
                format!("is neither UTF-8, UTF-16 nor Korean in CP949, from line {line} on")
            })?
        }
    };
    if text.contains('\0') {
        Err("is not UTF-8, UTF-16 or CP949 text".to_owned())
    } else {
        Ok(text)
    }
}

/// Korean in UTF-8 often also decodes as CP949, but into nonsense. The last character of `bytes`
/// may be truncated.
pub fn is_korean_in_utf8(bytes: &[u8]) -> bool {
    let whole = match str::from_utf8(bytes) {
        Err(cut) if cut.error_len().is_none() => str::from_utf8(&bytes[..cut.valid_up_to()]),
        whole => whole,
    };
    whole.is_ok_and(|text| text.contains(|c| ('가'..='힣').contains(&c)))
}

/// Whether `bytes`, which are not UTF-8, are Korean text in CP949, and not just damaged.
pub fn is_korean_in_cp949(bytes: &[u8]) -> bool {
    let text = EUC_KR.decode_without_bom_handling_and_without_replacement(bytes);
    text.is_some_and(|text| text.contains(is_usual_syllable) && reads_as_korean(&text))
}

/// The text of the JSON string `token`, and whether half a surrogate pair in it was replaced with
/// U+FFFD. `token` must have passed a syntax check.
pub fn json_string(token: &str) -> Option<(String, bool)> {
    struct Lossy;
    impl serde::de::Visitor<'_> for Lossy {
        type Value = String;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a string")
        }

        /// serde_json gives half a pair as three bytes that start with ED.
        fn visit_bytes<E>(self, bytes: &[u8]) -> Result<String, E> {
            let replaced =
                |invalid: &[u8]| if invalid.starts_with(&[0xed]) { "\u{fffd}" } else { "" };
            Ok(bytes.utf8_chunks().flat_map(|it| [it.valid(), replaced(it.invalid())]).collect())
        }
    }
    if let Ok(text) = serde_json::from_str(token) {
        return Some((text, false));
    }
    let mut reader = serde_json::Deserializer::from_str(token);
    serde::Deserializer::deserialize_bytes(&mut reader, Lossy).ok().map(|text| (text, true))
}

/// Text in other code pages decodes as CP949 into Hanja and into syllables that Korean rarely uses.
/// In real Korean text, about one letter in ten is of these kinds. In wrongly decoded text, most
/// letters are.
fn reads_as_korean(text: &str) -> bool {
    let is_korean = |text: &str| {
        let letters = || text.chars().filter(|c| !c.is_ascii() && c.is_alphabetic());
        3 * letters().filter(|c| !is_usual_syllable(*c)).count() <= letters().count()
    };
    // Korean comments count as evidence for CP949. A wrongly decoded comment does no harm, so the
    // text is also accepted if only the values look Korean.
    let values: String = text.lines().filter(|line| !line.starts_with("# ")).collect();
    is_korean(text) || is_korean(&values)
}

/// Whether `letter` is a KS X 1001 syllable with no double initial consonant, and with either no
/// final consonant or one of ㄱㄴㄹㅁㅂㅇ.
fn is_usual_syllable(letter: char) -> bool {
    let number = u32::from(letter).wrapping_sub('가'.into());
    let (first, last) = (number / (21 * 28), number % 28);
    matches!(*EUC_KR.encode(letter.encode_utf8(&mut [0; 4])).0, [0xb0..=0xc8, 0xa1..=0xfe])
        && ![1, 4, 8, 10, 13].contains(&first)
        && [0, 1, 4, 8, 16, 17, 21].contains(&last)
}

#[cfg(test)]
mod tests {
    use encoding_rs::{BIG5, EUC_JP, GBK, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};

    use super::*;

    #[test]
    fn cp949_is_taken_for_korean_and_no_other_code_page_is_taken_for_it() {
        let saved = |encoding: &'static Encoding, name: &str| {
            decode(&encoding.encode(&format!("a = 1\nname = \"{name}\"")).0)
        };
        for name in ["똠방은행", "(株)예시은행", "㈜한빛은행", "카드", "비밀!1", "※ 조회 내역 없음"]
        {
            assert!(saved(EUC_KR, name).unwrap().contains(name));
        }
        assert!(decode(&EUC_KR.encode("# 銀行\na = 1").0).is_ok());
        for (encoding, names) in [
            (GBK, &["北京", "中国银行", "测试", "保安科技", "上海"][..]),
            (WINDOWS_1251, &["Банк", "Москва", "БАНК", "Иван"]),
            (WINDOWS_1252, &["Ärzte", "it’s", "café"]),
            (SHIFT_JIS, &["東京", "みずほ"]),
            (EUC_JP, &["東京", "みずほ銀行"]),
            (BIG5, &["台北銀行"]),
        ] {
            for name in names {
                assert!(saved(encoding, name).unwrap_err().contains("from line 2"), "{name}");
            }
        }
    }
}
