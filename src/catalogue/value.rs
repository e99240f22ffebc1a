//! The standards' data types (첨부2), and the single output format of each type.
//!
//! For text, only the length is checked. The standard violates its own character classes, for
//! example with the hyphens in `merchant_regno`. Checking the classes would refuse correct data.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use icu_normalizer::ComposingNormalizerBorrowed;
use serde::Deserialize;

use super::moment;
use crate::time::korea;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum ValueType {
    /// N(n) or F(p,s): at most `digits - scale` digits before the point, and `scale` after it.
    Number {
        digits: usize,
        scale: usize,
    },
    /// A code or an identifier, in one of the standard's character classes. It is never truncated.
    Code {
        class: &'static str,
        bytes: usize,
    },
    /// AH(n): text for people to read. Text that is too long is truncated at a character boundary.
    Prose {
        bytes: usize,
    },
    Boolean,
    Date,
    Time,
    TimeOrDate,
    Month,
    DashedDate,
    DashedMonth,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ValueProblem {
    #[error("is not a valid {0}")]
    Malformed(ValueType),
    #[error("is too long for {0}")]
    TooLong(ValueType),
}

impl ValueType {
    /// Whether `value` is already in the standard form. An empty value is never standard.
    #[inline]
    pub fn is_standard(self, value: &[u8]) -> bool {
        match self {
            Self::Number { digits, scale } => count_digits(value)
                .is_some_and(|(whole, fraction)| fraction <= scale && whole <= digits - scale),
            Self::Code { bytes, .. } | Self::Prose { bytes } => {
                (1..=bytes).contains(&value.len()) && !is_padded(value)
            }
            Self::Boolean => value == b"true" || value == b"false",
            Self::Date => korea::parse_date(value).is_some(),
            Self::Time => korea::parse_time(value).is_some(),
            Self::TimeOrDate => {
                korea::parse_time(value).is_some() || korea::parse_date(value).is_some()
            }
            Self::Month => korea::parse_month(value).is_some(),
            Self::DashedDate => korea::parse_dashed(value).is_some() && value.len() == 10,
            Self::DashedMonth => korea::parse_dashed(value).is_some() && value.len() == 7,
        }
    }

    /// Whether `text` is a usual way to write that there is no value. Free text always stays as it is.
    pub fn means_no_value(self, text: &str) -> bool {
        const WORDS: [&str; 10] =
            ["null", "none", "nil", "n/a", "undefined", "-", "--", "없음", "해당없음", "해당 없음"];
        let is_word = || WORDS.iter().any(|word| word.eq_ignore_ascii_case(text));
        let is_only =
            |digit: u8| text.bytes().all(|byte| byte == digit || b"-./: ".contains(&byte));
        match self {
            Self::Prose { .. } => false,
            Self::Number { .. } | Self::Code { .. } | Self::Boolean => is_word(),
            _ => is_word() || is_only(b'0') || is_only(b'9'),
        }
    }

    /// The equivalent type without dashes.
    #[must_use]
    pub fn undashed(self) -> Self {
        match self {
            Self::DashedDate => Self::Date,
            Self::DashedMonth => Self::Month,
            other => other,
        }
    }

    /// Converts a trimmed, non-empty value to the standard form. A number never changes its value.
    pub fn standardise(self, value: Cow<'_, str>) -> Result<Cow<'_, str>, ValueProblem> {
        if self.is_standard(value.as_bytes()) {
            return Ok(value);
        }
        let mended = match self {
            Self::Number { scale, .. } => {
                plain_number(&value, scale).ok_or(ValueProblem::Malformed(self))?
            }
            Self::Prose { bytes } => {
                // Apple's systems write decomposed Hangul. Truncating decomposed Hangul could
                // change a syllable, so compose it first.
                let value = ComposingNormalizerBorrowed::new_nfc().normalize(&value);
                unpadded(&value[..value.floor_char_boundary(bytes)]).to_owned()
            }
            Self::Boolean => value.to_ascii_lowercase(),
            Self::Code { .. } => String::new(),
            _ => moment::respell(&value, self).unwrap_or_default(),
        };
        match self {
            _ if self.is_standard(mended.as_bytes()) => Ok(mended.into()),
            Self::Number { .. } | Self::Code { .. } => Err(ValueProblem::TooLong(self)),
            _ => Err(ValueProblem::Malformed(self)),
        }
    }
}

impl FromStr for ValueType {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const CLASSES: [&str; 7] = ["A", "a", "AN", "aN", "aNS", "NS", "B64"];

        let sized = || {
            let (class, size) = text.strip_suffix(')')?.split_once('(')?;
            let positive = |text: &str| text.parse().ok().filter(|size| *size > 0);
            match class {
                "N" => Some(Self::Number { digits: positive(size)?, scale: 0 }),
                "F" => {
                    let (digits, scale) = size.split_once(',')?;
                    let (digits, scale) = (positive(digits)?, positive(scale.trim())?);
                    (scale < digits).then_some(Self::Number { digits, scale })
                }
                "AH" => Some(Self::Prose { bytes: positive(size)? }),
                _ => Some(Self::Code {
                    class: CLASSES.into_iter().find(|known| *known == class)?,
                    bytes: positive(size)?,
                }),
            }
        };
        match text {
            "Boolean" => Ok(Self::Boolean),
            "DATE" => Ok(Self::Date),
            "DTIME" => Ok(Self::Time),
            "DTIME|DATE" => Ok(Self::TimeOrDate),
            "MONTH" => Ok(Self::Month),
            "YYYY-MM-DD" => Ok(Self::DashedDate),
            "YYYY-MM" => Ok(Self::DashedMonth),
            _ => sized().ok_or_else(|| format!("unknown type {text:?}")),
        }
    }
}

impl TryFrom<String> for ValueType {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for ValueType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number { digits, scale: 0 } => write!(f, "N({digits})"),
            Self::Number { digits, scale } => write!(f, "F({digits},{scale})"),
            Self::Code { class, bytes } => write!(f, "{class}({bytes})"),
            Self::Prose { bytes } => write!(f, "AH({bytes})"),
            Self::Boolean => f.write_str("Boolean"),
            Self::Date => f.write_str("DATE"),
            Self::Time => f.write_str("DTIME"),
            Self::TimeOrDate => f.write_str("DTIME|DATE"),
            Self::Month => f.write_str("MONTH"),
            Self::DashedDate => f.write_str("YYYY-MM-DD"),
            Self::DashedMonth => f.write_str("YYYY-MM"),
        }
    }
}

/// `text` without the white space and NULs that fixed-width systems and word processors use as
/// padding.
pub fn unpadded(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\0')
}

/// Every non-ASCII space starts with a byte from C2 to E3. No Hangul syllable starts with such a
/// byte.
#[inline]
fn is_padded(value: &[u8]) -> bool {
    let mut ends = value.iter().take(1).chain(value.iter().rev().take(3));
    ends.any(|byte| matches!(byte, 0..=b' ' | 0xc2..=0xe3))
        && str::from_utf8(value).is_ok_and(|text| unpadded(text).len() < text.len())
}

/// The number of digits before and after the point, in a number such as `-12.50`.
#[inline]
fn count_digits(value: &[u8]) -> Option<(usize, usize)> {
    let magnitude = value.strip_prefix(b"-").unwrap_or(value);
    let whole = magnitude.iter().take_while(|byte| byte.is_ascii_digit()).count();
    match &magnitude[whole..] {
        _ if whole == 0 => None,
        [] => Some((whole, 0)),
        [b'.', fraction @ ..] if !fraction.is_empty() => {
            fraction.iter().all(u8::is_ascii_digit).then_some((whole, fraction.len()))
        }
        _ => None,
    }
}

/// Rewrites a number without a plus sign, an exponent, leading zeros, or zeros beyond `scale`.
/// Only digits are moved and no arithmetic is done, so nothing is rounded.
fn plain_number(text: &str, scale: usize) -> Option<String> {
    let (sign, text) = match text.strip_prefix('-') {
        Some(rest) => ("-", rest),
        None => ("", text.strip_prefix('+').unwrap_or(text)),
    };
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [whole, fraction].concat();
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let exponent = isize::from(exponent.parse::<i8>().ok()?);
    let padding = "0".repeat(exponent.unsigned_abs());
    let padded = [&*padding, &digits, &padding].concat();
    let point = (padding.len() + whole.len()).checked_add_signed(exponent)?;

    let whole = Some(padded[..point].trim_start_matches('0')).filter(|whole| !whole.is_empty());
    let written = fraction.len().saturating_add_signed(-exponent);
    let significant = padded[point..].trim_end_matches('0').len();
    let fraction = &padded[point..point + significant.max(written.min(scale))];
    let point = if fraction.is_empty() { "" } else { "." };
    Some([sign, whole.unwrap_or("0"), point, fraction].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_come_out_in_one_form_or_not_at_all() {
        for (kind, given, expected) in [
            ("F(18,3)", "10.10", Some("10.10")),
            ("F(21,3)", "9007199254740993", Some("9007199254740993")),
            ("F(18,3)", "999999999999999.999", Some("999999999999999.999")),
            ("F(18,3)", "1000000000000000", None),
            ("F(7,5)", "350000", None),
            ("F(7,5)", "0003.5", Some("3.5")),
            ("F(18,3)", "-0.500", Some("-0.500")),
            ("AH(15)", "\u{110b}\u{1175}\u{11b8}\u{1100}\u{1173}\u{11b7}", Some("입금")),
            ("F(18,3)", "+7", Some("7")),
            ("F(18,3)", ".5", Some("0.5")),
            ("F(18,3)", "1.2345E7", Some("12345000")),
            ("F(18,3)", "1e-3", Some("0.001")),
            ("F(18,3)", "1.50000", Some("1.500")),
            ("F(18,3)", "1.2345", None),
            ("F(18,3)", "1e-4", None),
            ("F(18,3)", "1e400", None),
            ("F(18,3)", "1234567890123456789", None),
            ("F(18,3)", "1,000", None),
            ("F(18,3)", "NaN", None),
            ("F(18,3)", "-", None),
            ("F(3,1)", "100.0", None),
            ("N(3)", "007", Some("007")),
            ("N(3)", "0000120", Some("120")),
            ("N(3)", "-120", Some("-120")),
            ("N(3)", "120.00", Some("120")),
            ("N(3)", "120.5", None),
            ("N(3)", "12000", None),
            ("aN(12)", "123-45-67890", Some("123-45-67890")),
            ("aN(2)", "001", None),
            ("AH(7)", "가나다", Some("가나")),
            ("AH(8)", "가나 다", Some("가나")),
            ("Boolean", "TRUE", Some("true")),
            ("Boolean", "Y", None),
            ("DATE", "20230229", None),
            ("DTIME", "20230228", None),
            ("DTIME|DATE", "20230228", Some("20230228")),
            ("MONTH", "202313", None),
            ("YYYY-MM", "2023-12", Some("2023-12")),
            ("YYYY-MM", "2023-12-01", None),
            ("YYYY-MM", "202312", Some("2023-12")),
            ("YYYY-MM-DD", "2023/2/3", Some("2023-02-03")),
            ("MONTH", "2023년 2월", Some("202302")),
            ("DATE", "2023. 2. 3.", Some("20230203")),
            ("DATE", "2023-02-03 10:00:00", None),
            ("DATE", "23-02-03", None),
            ("DATE", "03/02/2023", None),
            ("DATE", "2023-02/03", None),
            ("DTIME", "2023-02-03", None),
            ("DTIME", "2023-02-03 10:00", None),
            ("DTIME", "2023.02.03 오후 1:00:00", None),
            ("DTIME", "2023-12-31T15:00:00.250Z", Some("20240101000000")),
            ("DTIME|DATE", "2023-02-03 09:05:00+0900", Some("20230203090500")),
            ("YYYY-MM-DD", "2023-02-29", None),
        ] {
            let found = kind.parse::<ValueType>().unwrap().standardise(given.into());
            assert_eq!(found.ok().as_deref(), expected, "{given} as {kind}");
        }
    }
}
