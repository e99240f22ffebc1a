//! Converts dates and times that are not in the standard's format but are unambiguous, because they
//! start with a four-digit year.

use jiff::civil::Date;
use jiff::fmt::strtime;

use super::ValueType;
use crate::time::korea;

/// A space in these formats matches any amount of white space, including none.
const DAYS: [&str; 4] = ["%Y-%m-%d", "%Y/%m/%d", "%Y. %m. %d", "%Y년 %m월 %d일"];
const MONTHS: [&str; 4] = ["%Y-%m", "%Y/%m", "%Y. %m", "%Y년 %m월"];
const CLOCKS: [&str; 3] = ["%H:%M:%S%.f", "%H:%M:%S%.f%:z", "%H:%M:%S%.f%z"];

/// Converts `text` to the format of `kind`. Only a fraction of a second may be dropped.
pub fn respell(text: &str, kind: ValueType) -> Option<String> {
    let (day, clock) = match text.rsplit_once(['T', ' ']) {
        Some((day, clock)) if clock.contains(':') => (day, Some(clock.replace('Z', "+00:00"))),
        _ => (text, None),
    };
    let is_month = matches!(kind, ValueType::Month | ValueType::DashedMonth);
    let date = date(day.strip_suffix('.').unwrap_or(day), is_month)?;
    let format = match (kind, clock) {
        (ValueType::Time | ValueType::TimeOrDate, Some(clock)) => {
            let parts = CLOCKS.iter().find_map(|format| strtime::parse(format, &clock).ok())?;
            let mut moment = date.to_datetime(parts.to_time().ok()?);
            if let Some(offset) = parts.offset() {
                moment = korea::time(offset.to_timestamp(moment).ok()?);
            }
            return Some(moment.strftime("%Y%m%d%H%M%S").to_string());
        }
        (ValueType::Date | ValueType::TimeOrDate, None) => "%Y%m%d",
        (ValueType::Month, None) => "%Y%m",
        (ValueType::DashedDate, None) => "%Y-%m-%d",
        (ValueType::DashedMonth, None) => "%Y-%m",
        _ => return None,
    };
    Some(date.strftime(format).to_string())
}

fn date(text: &str, is_month: bool) -> Option<Date> {
    match text.bytes().position(|byte| !byte.is_ascii_digit()) {
        None if is_month => korea::parse_month(text.as_bytes()),
        None => korea::parse_date(text.as_bytes()),
        Some(4) => {
            let formats = if is_month { MONTHS } else { DAYS };
            let parts = formats.iter().find_map(|format| strtime::parse(format, text).ok())?;
            Date::new(parts.year()?, parts.month()?, parts.day().unwrap_or(1)).ok()
        }
        Some(_) => None,
    }
}
