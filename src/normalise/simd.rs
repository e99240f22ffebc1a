//! Validates a short value with SIMD, 32 bytes at once. No loop's length depends on the data.

use wide::u8x32;

use super::scan::plain_string;
use crate::catalogue::ValueType;

const WINDOW: usize = 32;

/// The length of the string that starts at `bytes`, if the string is already a standard value of
/// `kind`.
#[inline]
pub fn standard_string(kind: ValueType, bytes: &[u8]) -> Option<usize> {
    let Some(window) = bytes.first_chunk::<WINDOW>() else { return the_long_way(kind, bytes) };
    let lanes = u8x32::from_array(*window);
    // A byte from C2 to E3 may start a non-ASCII space.
    let stops = lanes.simd_eq(u8x32::splat(b'"'))
        | lanes.simd_eq(u8x32::splat(b'\\'))
        | at_most(lanes, 0x1f)
        | at_most(lanes - u8x32::splat(0xc2), 0xe3 - 0xc2);
    let length = stops.to_bitmask().trailing_zeros() as usize;
    if window.get(length) != Some(&b'"') {
        return the_long_way(kind, bytes);
    }
    // A bit for each byte of the value that is not a digit.
    let others = || !at_most(lanes - u8x32::splat(b'0'), 9).to_bitmask() & ((1 << length) - 1);
    let is_standard = match kind {
        ValueType::Code { bytes, .. } | ValueType::Prose { bytes } => {
            (1..=bytes).contains(&length) && window[0] != b' ' && window[length - 1] != b' '
        }
        ValueType::Number { digits, scale } => is_number(window, length, others(), digits, scale),
        ValueType::Date | ValueType::TimeOrDate
            if length == 8 && others() == 0 && is_plain_date(window) =>
        {
            true
        }
        ValueType::Time | ValueType::TimeOrDate
            if length == 14 && others() == 0 && is_plain_date(window) =>
        {
            pair(window, 8) <= u16::from_be_bytes(*b"23")
                && window[10] <= b'5'
                && window[12] <= b'5'
        }
        _ => return the_long_way(kind, bytes),
    };
    is_standard.then_some(length)
}

#[cold]
fn the_long_way(kind: ValueType, bytes: &[u8]) -> Option<usize> {
    plain_string(bytes).filter(|length| kind.is_standard(&bytes[..*length]))
}

#[inline]
fn at_most(lanes: u8x32, most: u8) -> u8x32 {
    lanes.min(u8x32::splat(most)).simd_eq(lanes)
}

#[inline]
fn is_number(
    window: &[u8; WINDOW],
    length: usize,
    others: u32,
    digits: usize,
    scale: usize,
) -> bool {
    let sign = usize::from(window[0] == b'-');
    let others = others >> sign << sign;
    if others == 0 {
        return (1..=digits - scale).contains(&(length - sign));
    }
    let point = others.trailing_zeros() as usize;
    others.is_power_of_two()
        && window[point % WINDOW] == b'.'
        && point > sign
        && (1..=scale).contains(&(length - point - 1))
        && point - sign <= digits - scale
}

/// Whether eight digits are a valid date. 29 February gives false, so no leap-year rule is needed.
#[inline]
fn is_plain_date(window: &[u8; WINDOW]) -> bool {
    const DAYS: [u8; 13] = [0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    let number = |at: usize| (window[at] & 15) * 10 + (window[at + 1] & 15);
    window[0] != b'0'
        && DAYS.get(usize::from(number(4))).is_some_and(|days| (1..=*days).contains(&number(6)))
}

#[inline]
fn pair(window: &[u8; WINDOW], at: usize) -> u16 {
    u16::from_be_bytes([window[at], window[at + 1]])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { cases: 6000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_glance_agrees_with_the_long_way(
            value in prop_oneof![
                "-?[0-9]{0,6}\\.?[0-9]{0,4}",
                "[-.0-9/:]{0,5}",
                "[02]0[02][034][01][0-3][0-3][0189]([0-2][034][056][09][056][09])?",
                "[ \u{a0}\u{3000}a가\\\\\n\"]{0,4}x{0,33}",
            ],
        ) {
            let text = format!("{value}\",{}", " ".repeat(40));
            for kind in ["N(4)", "F(6,3)", "aN(3)", "AH(40)", "DATE", "DTIME", "DTIME|DATE", "MONTH"] {
                let (kind, bytes) = (kind.parse().unwrap(), text.as_bytes());
                prop_assert_eq!(standard_string(kind, bytes), the_long_way(kind, bytes), "{}", kind);
            }
        }
    }
}
