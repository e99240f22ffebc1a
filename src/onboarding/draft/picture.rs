//! Reads a field's width and number format from its type and length, such as `S9(13)V99` or `15,2`.

use anyhow::{Context, Result, bail, ensure};

use super::words::{excerpt, is_among, number};

/// The types whose size is a number of bytes.
const CLASSES: &str =
    "A AN ANS AH AHN C F H N X CHAR VARCHAR STRING NUM NUMBER NUMERIC DECIMAL 문자 숫자 한글";

#[derive(Default)]
pub struct Picture {
    pub width: u32,
    pub decimals: Option<u32>,
    /// The mapping's word for the place of the sign.
    pub sign: Option<&'static str>,
    /// What the operator must settle before this field can be read.
    pub doubt: Option<&'static str>,
}

/// What a type says. `digits` excludes a separate sign.
#[derive(Default)]
struct Declared {
    digits: u32,
    decimals: Option<u32>,
    is_signed: bool,
}

/// Returns `None` if the cells give no width.
pub fn read(kind: &str, length: &str, scale: &str) -> Result<Option<Picture>> {
    // 9(7) is a picture of seven digits. But 15(2) is a length with decimals.
    let is_ambiguous = length.starts_with("9(") && !kind.is_empty();
    let (mut stated, mut kind) =
        (size(length).filter(|_| !length.starts_with("9(")), kind.to_uppercase());
    if stated.is_none() && !length.is_empty() {
        // Some sheets have the picture in the column of lengths.
        kind = length.to_uppercase();
        ensure!(
            declared(&kind).is_some(),
            "the length {:?} is not a number of bytes",
            excerpt(length)
        );
    }
    let declared = declared(&kind);
    let has = |word| kind.contains(word);
    let (is_packed, is_separate) = (has("COMP-3") || has("PACKED"), has("SEPARATE"));
    let mut picture = Picture::default();
    if has("COMP") || has("BINARY") || is_packed {
        picture.doubt = Some("is packed or binary; add `packed = true` if it is COMP-3");
    }
    ensure!(!has("OCCURS"), "a field has OCCURS; give it a group row of its own");
    ensure!(
        picture.doubt.is_none() || is_packed || stated.is_some(),
        "the binary type {} needs a length in bytes",
        excerpt(&kind)
    );
    if is_ambiguous {
        picture.doubt = Some("has a length that may also mean 9 digits with decimals");
    }
    if let Some(Declared { digits, decimals, is_signed }) = declared {
        let own = if is_packed { digits / 2 + 1 } else { digits + u32::from(is_separate) };
        let (width, _) = *stated.get_or_insert((own, None));
        let has_sign_byte = is_signed && width == digits + 1;
        ensure!(
            width == own || has_sign_byte || (picture.doubt.is_some() && !is_packed),
            "the type {} takes {own} bytes, but the length is {width}",
            excerpt(&kind)
        );
        picture.decimals = decimals;
        if is_signed && picture.doubt.is_none() {
            picture.sign = match (has_sign_byte, has("LEADING"), has("TRAILING") || is_separate) {
                (false, false, _) => Some("overpunch"),
                (true, true, _) => Some("leading"),
                (true, false, true) => Some("trailing"),
                _ => None,
            };
            if picture.sign.is_none() {
                picture.doubt = Some("has a sign; set `sign` to the sign's place");
            }
        }
    }
    let Some((width, in_length)) = stated else { return Ok(None) };
    ensure!((1..=u16::MAX.into()).contains(&width), "the length {width} is not from 1 to 65535");
    let in_column = match scale {
        "" => None,
        _ => Some(number(scale).context("the number of decimals is not a number")?),
    };
    for decimals in [in_length, in_column].into_iter().flatten() {
        if *picture.decimals.get_or_insert(decimals) != decimals {
            bail!("the row gives two different numbers of decimals");
        }
    }
    let most = if is_packed { 2 * width } else { width };
    ensure!(picture.decimals <= Some(most.min(255)), "there are more decimals than digits");
    Ok(Some(Picture { width, ..picture }))
}

/// A width with optional decimals: `15`, `15,2`, `15.2` or `15(2)`.
fn size(text: &str) -> Option<(u32, Option<u32>)> {
    let text = text.trim_start_matches('(').trim_end_matches(')');
    if let Some(width) = number(text) {
        return Some((width, None));
    }
    let (width, decimals) = text.split_once([',', '.', '('])?;
    Some((number(width)?, Some(number(decimals)?)))
}

fn declared(kind: &str) -> Option<Declared> {
    let kind = kind.replace(" (", "(").replace(", ", ",").replace(") V", ")V");
    let word = kind.split(' ').find(|word| !["PIC", "PICTURE", "IS"].contains(word))?;
    let word = word.trim_end_matches('.');
    cobol(word).or_else(|| {
        // Such as AN(10), NUMBER(15,2) or N10.
        let (class, rest) = word.split_at(word.find(|c: char| c == '(' || c.is_ascii_digit())?);
        let rest = if class == "VARCHAR" { rest.trim_start_matches('2') } else { rest };
        let (digits, decimals) = size(rest).filter(|_| is_among(class, CLASSES))?;
        Some(Declared { digits: digits.min(1 << 20), decimals, is_signed: false })
    })
}

/// A single `X` or `9` is only the name of a class, and gives no width.
fn cobol(word: &str) -> Option<Declared> {
    let mut rest = word.strip_prefix('S').unwrap_or(word);
    let mut declared = Declared { is_signed: rest != word, ..Declared::default() };
    if rest.len() < 2 {
        return None;
    }
    while !rest.is_empty() {
        if let Some(after) = rest.strip_prefix('V').filter(|_| declared.decimals.is_none()) {
            (declared.decimals, rest) = (Some(0), after);
            continue;
        }
        rest = rest.strip_prefix(['X', '9', 'A'])?;
        let mut times = 1;
        if let Some((count, after)) = rest.strip_prefix('(').and_then(|it| it.split_once(')')) {
            (times, rest) = (count.parse::<u16>().ok()?.into(), after);
        }
        declared.digits += times;
        declared.decimals = declared.decimals.map(|decimals| decimals + times);
    }
    Some(declared)
}
