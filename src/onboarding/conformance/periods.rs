//! Checks that a provider returns the rows of the requested period, with both ends included.

use jiff::ToSpan;
use jiff::civil::Date;
use serde_json::Value;

use super::client::{self, Client, Customer, FULL_PAGE, Query, Reading};
use super::report::Finding;
use crate::catalogue::{Api, Kind, Period, ValueType};
use crate::time::korea;

/// The first and the last day. A month is its first day.
type Range = (Date, Date);

/// Sets the period that a recipient asks for after a consent: the last twelve months.
pub fn with_last_year(query: Query<'_>, today: Date) -> Query<'_> {
    match range_of(query.api) {
        Some(period) => with_range(query, period, last_year(period, today)),
        None => query,
    }
}

/// `day` in the format of `kind`, if `kind` is a day or a month.
pub fn spell(day: Date, kind: ValueType) -> Option<String> {
    let format = match kind {
        ValueType::Date => "%Y%m%d",
        ValueType::Month => "%Y%m",
        ValueType::DashedDate => "%Y-%m-%d",
        ValueType::DashedMonth => "%Y-%m",
        _ => return None,
    };
    Some(day.strftime(format).to_string())
}

/// `whole` is the last year's reading. Returns `None` for an API without a period.
pub async fn check(
    client: &Client<'_>,
    customer: &Customer,
    query: &Query<'_>,
    whole: &Reading,
) -> Option<Finding> {
    let period = range_of(query.api)?;
    let year = last_year(period, client.today());
    let dates = |row: &Value| dates(query.api, period, row);
    // A row may have several dates, such as an approval and its cancellation. Any date may count.
    let outside = |rows: &[Value], (from, to): Range| {
        let is_outside = |dates: &Vec<Date>| {
            !dates.is_empty() && dates.iter().all(|date| !(from..=to).contains(date))
        };
        let count = rows.iter().map(dates).filter(is_outside).count();
        let failure = Finding::fail(format!("조회기간 밖의 내역이 {count}건 왔습니다."));
        if count > 0 { Some(failure) } else { None }
    };
    if let Some(failure) = outside(&whole.rows, year) {
        return Some(failure);
    }

    // The middle row decides the shorter periods. A row with only one date is certain to be in its
    // period, so such rows are preferred.
    let mut candidates: Vec<_> = whole.rows.iter().map(|row| (dates(row), row)).collect();
    candidates
        .retain(|(dates, _)| dates.first().is_some_and(|date| (year.0..=year.1).contains(date)));
    if candidates.iter().any(|(dates, _)| dates.len() == 1) {
        candidates.retain(|(dates, _)| dates.len() == 1);
    }
    candidates.sort_by_key(|(dates, _)| dates[0]);
    let Some((middle, row)) = candidates.get(candidates.len() / 2) else {
        return Some(Finding::warn("최근 12개월의 내역이 없어 조회기간을 검사하지 못했습니다."));
    };
    let (day, step) = (middle[0], if period.in_months { 1.month() } else { 1.day() });
    let (before, after) = (day.saturating_sub(step), day.saturating_add(step));
    for range in [(day, day), (year.0, before), (after, year.1)] {
        if range.0 > range.1 {
            continue;
        }
        let shorter = with_range(query.clone(), period, range);
        let rows = match client.read(customer, &shorter, FULL_PAGE).await {
            Ok(reading) => reading.rows,
            Err(fault) => return Some(fault.finding("기간을 좁힌 조회")),
        };
        if let Some(failure) = outside(&rows, range) {
            return Some(failure);
        }
        if range == (day, day) && !rows.contains(row) {
            return Some(Finding::fail(
                "조회기간 안의 내역이 빠졌습니다. 시작일과 종료일을 모두 포함해야 합니다.",
            ));
        }
    }
    Some(Finding::pass("요청한 기간의 내역만 오고, 시작일과 종료일이 포함됩니다."))
}

/// An API that takes one billing month has no range.
fn range_of(api: &Api) -> Option<Period> {
    api.period.filter(|period| period.from != period.to)
}

fn last_year(period: Period, today: Date) -> Range {
    if period.in_months {
        (today.first_of_month().saturating_sub(11.months()), today.first_of_month())
    } else {
        (today.saturating_sub(12.months()).saturating_add(1.day()), today)
    }
}

fn with_range(mut query: Query<'_>, period: Period, (from, to): Range) -> Query<'_> {
    for (position, day) in [(period.from, from), (period.to, to)] {
        let field = &query.api.request.fields[position];
        if let Kind::Value(kind) = field.kind {
            query.fields.extend(spell(day, kind).map(|text| (field.name.clone(), text)));
        }
    }
    query
}

/// The different days, or months, that a row's date fields contain, in the schema's order.
fn dates(api: &Api, period: Period, row: &Value) -> Vec<Date> {
    let mut dates = Vec::new();
    for field in client::list_of(api).iter().flat_map(|(_, rows)| &rows.fields) {
        let (Kind::Value(kind), Some(text)) = (&field.kind, row[&field.name].as_str()) else {
            continue;
        };
        let is_day =
            matches!(kind.undashed(), ValueType::Date | ValueType::Time | ValueType::TimeOrDate);
        // 카드-004 declares its `charge_month` as N(6).
        let is_month = kind.undashed() == ValueType::Month || field.name.ends_with("_month");
        let digits: Vec<u8> = text.bytes().filter(u8::is_ascii_digit).collect();
        if period.in_months && (is_day || is_month) {
            dates.extend(digits.get(..6).and_then(korea::parse_month));
        } else if is_day {
            dates.extend(digits.get(..8).and_then(korea::parse_date));
        }
    }
    dates.dedup();
    dates
}
