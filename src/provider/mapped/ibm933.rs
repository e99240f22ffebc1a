//! IBM-933: EBCDIC in which Korean and other wide characters stand between a shift-out and a shift-in
//! byte, as two bytes each.
//!
//! `ibm933.txt` is the code page. Each line has a first byte in hexadecimal, 00 for single bytes, and then
//! the characters for the bytes from 40 up. U+FFFD marks a gap. A test compares it with `iconv`.

use std::collections::HashMap;
use std::sync::LazyLock;

const SHIFT_OUT: u8 = 0x0e;
const SHIFT_IN: u8 = 0x0f;

static CHARACTERS: LazyLock<HashMap<[u8; 2], char>> = LazyLock::new(|| table().collect());
static CODES: LazyLock<HashMap<char, [u8; 2]>> = LazyLock::new(|| {
    let mut codes = HashMap::new();
    for (code, character) in table() {
        codes.entry(character).or_insert(code);
    }
    codes
});

pub fn decode(mut bytes: &[u8]) -> String {
    let (mut text, mut is_wide) = (String::new(), false);
    while let Some(&byte) = bytes.split_off_first() {
        let code = match byte {
            SHIFT_OUT | SHIFT_IN => {
                is_wide = byte == SHIFT_OUT;
                continue;
            }
            // Half a character must not swallow the shift that follows it.
            _ if is_wide && bytes.first().is_none_or(|next| *next == SHIFT_IN) => None,
            _ if is_wide => bytes.split_off_first().map(|second| [byte, *second]),
            _ => Some([0, byte]),
        };
        text.push(
            code.and_then(|code| CHARACTERS.get(&code).copied())
                .unwrap_or(char::REPLACEMENT_CHARACTER),
        );
    }
    text
}

/// `None` if the code page lacks a character.
pub fn encode(text: &str) -> Option<Vec<u8>> {
    let (mut bytes, mut is_wide) = (Vec::new(), false);
    for character in text.chars() {
        let code = CODES.get(&character)?;
        if is_wide != (code[0] != 0) {
            is_wide = !is_wide;
            bytes.push(if is_wide { SHIFT_OUT } else { SHIFT_IN });
        }
        bytes.extend(&code[usize::from(!is_wide)..]);
    }
    bytes.extend(is_wide.then_some(SHIFT_IN));
    Some(bytes)
}

fn table() -> impl Iterator<Item = ([u8; 2], char)> {
    let row = |line: &'static str| {
        let first = u8::from_str_radix(&line[..2], 16).expect("each line starts with a byte");
        (0x40..=0xfe).zip(line[2..].chars()).map(move |(second, it)| ([first, second], it))
    };
    let all = include_str!("ibm933.txt").lines().flat_map(row);
    all.filter(|(_, it)| *it != char::REPLACEMENT_CHARACTER).chain([([0, 0], '\0')])
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn every_character_has_the_code_that_iconv_reads() {
        let all: String = table().map(|(_, character)| character).collect();
        let bytes = encode(&all).unwrap();
        assert!(all.contains("가") && all.chars().count() > 8000 && decode(&bytes) == all);
        let mut iconv = Command::new("iconv");
        iconv.args(["-f", "IBM933", "-t", "UTF-8"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut iconv = iconv.spawn().unwrap();
        iconv.stdin.take().unwrap().write_all(&bytes).unwrap();
        assert!(iconv.wait_with_output().unwrap().stdout == all.as_bytes());
    }

    #[test]
    fn half_a_character_does_not_garble_what_follows() {
        assert_eq!(decode(b"\x0e\x88\x61\x88\x0f\xf1"), "가\u{fffd}1");
        assert_eq!(encode("😀"), None);
    }
}
