//! Numbers in providers' formats. Conversion moves digits and does no arithmetic, so no amount is
//! rounded.

use serde::Deserialize;

use super::text::Problem;

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Sign {
    Leading,
    Trailing,
    /// COBOL's zoned decimal, whose last character is both a digit and the sign.
    Overpunch,
}

const OVERPUNCHED: [&str; 2] = ["{ABCDEFGHI", "}JKLMNOPQR"];

pub fn without_zeros(digits: &str) -> &str {
    Some(digits.trim_start_matches('0')).filter(|rest| !rest.is_empty()).unwrap_or("0")
}

pub fn read_number(
    text: &str,
    decimals: usize,
    sign: Option<Sign>,
    group: Option<char>,
) -> Option<String> {
    let (rest, last) = text.split_at_checked(text.len() - 1)?;
    let punched =
        OVERPUNCHED.iter().enumerate().find_map(|(row, marks)| Some((row, marks.find(last)?)));
    let (is_negative, magnitude) = match (sign, punched) {
        (Some(Sign::Overpunch), Some((row, digit))) => (row == 1, format!("{rest}{digit}")),
        (Some(Sign::Trailing), _) if ["+", "-"].contains(&last) => (last == "-", rest.to_owned()),
        // Some systems pad after adding the sign, so the sign follows the zeros: 000-120.
        _ => match text.trim_start_matches('0').strip_prefix(['+', '-']) {
            Some(magnitude) => (text.contains('-'), magnitude.trim_start().to_owned()),
            None => (false, text.to_owned()),
        },
    };
    let (whole, fraction) = magnitude.split_once('.').unwrap_or((&magnitude, ""));
    let groups: Vec<&str> = whole.split(|c| Some(c) == group).collect();
    // 1,5 may mean one and a half, so only groups of three digits are accepted.
    let is_grouped = groups.len() == 1
        || ((1..=3).contains(&groups[0].len()) && groups[1..].iter().all(|g| g.len() == 3));
    let digits = groups.concat() + fraction;
    let has_two_points = decimals > 0 && magnitude.contains('.');
    if !is_grouped
        || has_two_points
        || digits.is_empty()
        || !digits.bytes().all(|byte| byte.is_ascii_digit())
    {
        return None;
    }
    let padded = "0".repeat(decimals) + &digits;
    let (whole, written) = padded.split_at(padded.len() - decimals - fraction.len());
    let fraction = if decimals > 0 { written.trim_end_matches('0') } else { written };
    let is_zero = digits.bytes().all(|byte| byte == b'0');
    let minus = if is_negative && !is_zero { "-" } else { "" };
    let point = if fraction.is_empty() { "" } else { "." };
    Some([minus, without_zeros(whole), point, fraction].concat())
}

/// A number in a request is never negative.
pub fn write_number(value: &str, decimals: usize, sign: Option<Sign>) -> Result<String, Problem> {
    let (whole, fraction) = value.split_once('.').unwrap_or((value, ""));
    let fraction = fraction.trim_end_matches('0');
    if value.starts_with('-') || (decimals > 0 && fraction.len() > decimals) {
        return Err("cannot be written exactly in the provider's field");
    }
    let mut digits = if decimals > 0 {
        without_zeros(&format!("{whole}{fraction:0<decimals$}")).to_owned()
    } else {
        value.to_owned()
    };
    match sign {
        Some(Sign::Leading) => digits.insert(0, '+'),
        Some(Sign::Trailing) => digits.push('+'),
        Some(Sign::Overpunch) => {
            let last = digits.pop().and_then(|last| last.to_digit(10));
            digits.extend(last.and_then(|last| OVERPUNCHED[0].chars().nth(last as usize)));
        }
        None => {}
    }
    Ok(digits)
}

/// Reads COBOL's packed decimal (COMP-3): two digits to a byte, and a sign in the last half byte.
pub fn unpack(bytes: &[u8]) -> Option<String> {
    let mut digits = hex::encode(bytes);
    let sign = match digits.pop()? {
        'a' | 'c' | 'e' | 'f' => "",
        'b' | 'd' => "-",
        _ => return None,
    };
    digits
        .bytes()
        .all(|byte| byte.is_ascii_digit())
        .then(|| [sign, without_zeros(&digits)].concat())
}

/// Writes digits as a packed decimal of `width` bytes. A number with a plus sign is signed.
pub fn pack(text: &str, width: usize) -> Result<Vec<u8>, Problem> {
    let (digits, sign) = text.strip_prefix('+').map_or((text, 'f'), |digits| (digits, 'c'));
    if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err("is not a number, so it cannot be packed");
    }
    let bytes = hex::decode(format!("{digits:0>room$}{sign}", room = 2 * width - 1));
    bytes.ok().filter(|bytes| bytes.len() == width).ok_or("is too long for the provider's field")
}
