//! Formats numbers and times for people, in the same way for the console and for a terminal.
//!
//! The functions take `Borrow`, because templates pass both values and references.

use std::borrow::Borrow;

use jiff::Timestamp;

use crate::time::korea;

/// `12,345`.
pub fn count(number: impl Borrow<u64>) -> String {
    let digits = number.borrow().to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

#[expect(clippy::cast_precision_loss, reason = "three digits are shown")]
pub fn share(part: impl Borrow<u64>, whole: impl Borrow<u64>) -> String {
    format!("{:.1}%", 100.0 * *part.borrow() as f64 / (*whole.borrow()).max(1) as f64)
}

/// Formats a call's duration, which is given in seconds.
pub fn time(seconds: impl Borrow<Option<f64>>) -> String {
    match *seconds.borrow() {
        None => "–".to_owned(),
        Some(seconds @ ..0.01) => format!("{:.1} ms", seconds * 1e3),
        Some(seconds @ ..1.0) => format!("{:.0} ms", seconds * 1e3),
        Some(seconds) => format!("{seconds:.1} s"),
    }
}

/// Formats a duration in the largest unit that gives a count of at least two.
pub fn span(seconds: impl Borrow<u64>) -> String {
    let seconds = *seconds.borrow();
    let units = [(31_557_600, "years"), (86_400, "days"), (3600, "hours"), (60, "minutes")];
    let unit = units.into_iter().find(|(length, _)| seconds >= 2 * length);
    unit.map_or_else(
        || format!("{seconds} s"),
        |(length, name)| format!("{} {name}", seconds / length),
    )
}

/// `in 3 days` or `5 minutes ago`.
pub fn relative(at: impl Borrow<Timestamp>, now: impl Borrow<Timestamp>) -> String {
    let ahead = at.borrow().as_second() - now.borrow().as_second();
    let span = span(ahead.unsigned_abs());
    if ahead > 0 { format!("in {span}") } else { format!("{span} ago") }
}

pub fn moment(at: impl Borrow<Timestamp>) -> String {
    korea::time(*at.borrow()).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

#[expect(clippy::cast_precision_loss, reason = "three digits are shown")]
pub fn size(bytes: impl Borrow<u64>) -> String {
    format!("{:.1} GiB", *bytes.borrow() as f64 / f64::from(1 << 30))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_take_the_unit_that_suits_them() {
        assert_eq!([0, 999, 1000, 1_234_567].map(count), ["0", "999", "1,000", "1,234,567"]);
        let times = [None, Some(0.000_42), Some(0.0123), Some(2.5)].map(time);
        assert_eq!(times, ["–", "0.4 ms", "12 ms", "2.5 s"]);
        assert_eq!(
            [119, 120, 172_799, 172_800].map(span),
            ["119 s", "2 minutes", "47 hours", "2 days"]
        );
        assert_eq!([share(1, 3), share(0, 0)], ["33.3%", "0.0%"]);
    }
}
