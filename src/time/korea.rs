//! Korea's calendar and clock. Every rule uses them, regardless of the host's time zone.

use std::fmt;
use std::str::FromStr;

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::{self, Offset};
use jiff::{Timestamp, ToSpan};
use serde::{Deserialize, Serialize};

/// UTC+9. Korea has no daylight saving time.
pub const OFFSET: Offset = tz::offset(9);

pub fn time(instant: Timestamp) -> DateTime {
    OFFSET.to_datetime(instant)
}

pub fn date(instant: Timestamp) -> Date {
    time(instant).date()
}

/// The midnight that starts `date`.
pub fn start_of(date: Date) -> Timestamp {
    OFFSET.to_timestamp(date.to_datetime(Time::midnight())).unwrap_or(Timestamp::MAX)
}

/// The Sunday that starts the week of `date`.
pub fn week_start(date: Date) -> Date {
    date.saturating_sub(i64::from(date.weekday().to_sunday_zero_offset()).days())
}

/// Reads the standards' DATE, `YYYYMMDD`.
#[inline]
pub fn parse_date(text: &[u8]) -> Option<Date> {
    let [c1, c2, y1, y2, m1, m2, d1, d2] = *text else { return None };
    let year = i16::from(two_digits(c1, c2)?) * 100 + i16::from(two_digits(y1, y2)?);
    Date::new(year, two_digits(m1, m2)?, two_digits(d1, d2)?).ok().filter(|_| year > 0)
}

/// Reads the standards' DTIME, `YYYYMMDDhhmmss`.
#[inline]
pub fn parse_time(text: &[u8]) -> Option<DateTime> {
    let (date, &[h1, h2, m1, m2, s1, s2]) = text.split_last_chunk()?;
    let time = Time::new(two_digits(h1, h2)?, two_digits(m1, m2)?, two_digits(s1, s2)?, 0).ok()?;
    Some(parse_date(date)?.to_datetime(time))
}

/// Reads a month, `YYYYMM`, as its first day.
pub fn parse_month(text: &[u8]) -> Option<Date> {
    let [c1, c2, y1, y2, m1, m2] = *text else { return None };
    parse_date(&[c1, c2, y1, y2, m1, m2, b'0', b'1'])
}

/// `YYYY-MM-DD`, or `YYYY-MM` as its first day.
pub fn parse_dashed(text: &[u8]) -> Option<Date> {
    match *text {
        [y1, y2, y3, y4, b'-', m1, m2] => parse_month(&[y1, y2, y3, y4, m1, m2]),
        [y1, y2, y3, y4, b'-', m1, m2, b'-', d1, d2] => {
            parse_date(&[y1, y2, y3, y4, m1, m2, d1, d2])
        }
        _ => None,
    }
}

/// Writes the standards' DATE.
pub fn format_date(date: Date) -> String {
    date.strftime("%Y%m%d").to_string()
}

/// Writes an instant in Korean time, to the second.
pub fn rfc3339(instant: Timestamp) -> String {
    format!("{:.0}", instant.display_with_offset(OFFSET))
}

/// A range of hours in the day, written `hhmm:hhmm` like 지원-002's `np_time`. The range includes
/// its start but not its end, and may cross midnight. An equal start and end mean the whole day.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Hours {
    from_minute: i16,
    until_minute: i16,
}

impl Hours {
    pub fn contains(self, time: Time) -> bool {
        let minute = i16::from(time.hour()) * 60 + i16::from(time.minute());
        if self.from_minute < self.until_minute {
            (self.from_minute..self.until_minute).contains(&minute)
        } else {
            minute >= self.from_minute || minute < self.until_minute
        }
    }
}

impl FromStr for Hours {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let minute = |text: &str| {
            let [h1, h2, m1, m2] = *text.as_bytes() else { return None };
            let (hour, minute) = (i16::from(two_digits(h1, h2)?), i16::from(two_digits(m1, m2)?));
            (minute < 60 && hour * 60 + minute <= 24 * 60).then_some(hour * 60 + minute)
        };
        text.split_once(':')
            .and_then(|(from, until)| {
                Some(Self { from_minute: minute(from)?, until_minute: minute(until)? })
            })
            .ok_or_else(|| format!("expected hours such as \"2200:0600\", found {text:?}"))
    }
}

impl TryFrom<String> for Hours {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Hours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { from_minute: from, until_minute: until } = self;
        write!(f, "{:02}{:02}:{:02}{:02}", from / 60, from % 60, until / 60, until % 60)
    }
}

impl From<Hours> for String {
    fn from(hours: Hours) -> Self {
        hours.to_string()
    }
}

#[inline]
fn two_digits(tens: u8, ones: u8) -> Option<i8> {
    let (tens, ones) = (tens.wrapping_sub(b'0'), ones.wrapping_sub(b'0'));
    (tens < 10 && ones < 10).then(|| (tens * 10 + ones).cast_signed())
}

#[cfg(test)]
mod tests {
    use jiff::civil;

    use super::*;

    #[test]
    fn the_day_turns_at_three_in_the_afternoon_utc() {
        assert_eq!(date("2021-11-30T14:59:59Z".parse().unwrap()), civil::date(2021, 11, 30));
        assert_eq!(date("2021-11-30T15:00:00Z".parse().unwrap()), civil::date(2021, 12, 1));
    }

    #[test]
    fn a_week_runs_from_sunday_to_saturday() {
        for (day, sunday) in [(5, 5), (6, 5), (11, 5), (12, 12)] {
            assert_eq!(week_start(civil::date(2021, 9, day)), civil::date(2021, 9, sunday));
        }
    }

    #[test]
    fn only_days_of_the_calendar_are_dates() {
        assert!(parse_date(b"20240229").is_some() && parse_date(b"99991231").is_some());
        for text in ["20230229", "20231301", "00000101", "2023011", "2023-1-1", "+0230101"] {
            assert_eq!(parse_date(text.as_bytes()), None, "{text}");
        }
        assert!(parse_time(b"20240229235959").is_some());
        assert_eq!(parse_time(b"20240229240000"), None);
    }

    #[test]
    fn hours_may_cross_midnight() {
        for (hours, hour, minute, inside) in [
            ("0030:0530", 0, 29, false),
            ("0030:0530", 0, 30, true),
            ("0030:0530", 5, 29, true),
            ("0030:0530", 5, 30, false),
            ("2200:0600", 21, 59, false),
            ("2200:0600", 23, 59, true),
            ("2200:0600", 0, 0, true),
            ("2200:0600", 6, 0, false),
            ("2200:0000", 23, 59, true),
            ("2200:0000", 0, 0, false),
            ("0000:2400", 23, 59, true),
            ("0000:0000", 12, 0, true),
        ] {
            let found = hours.parse::<Hours>().unwrap().contains(civil::time(hour, minute, 0, 0));
            assert_eq!(found, inside, "{hours} at {hour}:{minute}");
        }
        assert!("2430:0100".parse::<Hours>().is_err());
    }
}
