//! Tells which encoding text is in: by its mark where it has one, and otherwise only if that is plain.

use std::borrow::Cow;

use encoding_rs::{EUC_KR, Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The encoding that the start of `bytes` shows, and the text without any byte-order mark.
#[inline]
pub fn marked(bytes: &[u8]) -> Option<(&'static Encoding, &[u8])> {
    match bytes {
        // Text that starts in ASCII shows that it is UTF-16 without a mark.
        [1..0x80, 0, _, 0, ..] => Some((UTF_16LE, bytes)),
        [0, 1..0x80, 0, _, ..] => Some((UTF_16BE, bytes)),
        _ => Encoding::for_bom(bytes).map(|(encoding, mark)| (encoding, &bytes[mark..])),
    }
}

/// For signed content, which is never taken for another encoding.
pub fn without_utf8_mark(bytes: &[u8]) -> &[u8] {
    match marked(bytes) {
        Some((encoding, rest)) if encoding == UTF_8 => rest,
        _ => bytes,
    }
}

/// Another party's reply as UTF-8 without a mark. Bytes that show no encoding stay as they are.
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

/// A file's text, or what is wrong with it.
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
                return Err(format!("is UTF-8, but its line {line} is not"));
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

/// Such bytes often decode as CP949 too, into nonsense. The last character may be cut short.
pub fn is_korean_in_utf8(bytes: &[u8]) -> bool {
    let whole = match str::from_utf8(bytes) {
        Err(cut) if cut.error_len().is_none() => str::from_utf8(&bytes[..cut.valid_up_to()]),
        whole => whole,
    };
    whole.is_ok_and(|text| text.contains(|c| ('가'..='힣').contains(&c)))
}

/// Other code pages decode as CP949 into Hanja and into syllables that Korean seldom uses. In
/// Korean, about one letter in ten is such; in what only looks like it, most are.
fn reads_as_korean(text: &str) -> bool {
    let is_korean = |text: &str| {
        let letters = || text.chars().filter(|c| !c.is_ascii() && c.is_alphabetic());
        3 * letters().filter(|c| !is_usual_syllable(*c)).count() <= letters().count()
    };
    // A comment can speak for the file, but to misread one does no harm.
    let values: String = text.lines().filter(|line| !line.starts_with("# ")).collect();
    is_korean(text) || is_korean(&values)
}

/// One of KS X 1001's, which starts with no doubled consonant and ends in none or in ㄱㄴㄹㅁㅂㅇ.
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
