//! The period that one call to a transaction history API may ask for (ch. 3.3.2).

use jiff::ToSpan;
use jiff::civil::Date;

use super::ApiType;
use crate::catalogue::{Period, Request};
use crate::refusal::Refusal;
use crate::time::korea;

const OLDEST_MONTHS: i32 = 60;
const RECENT_MONTHS: i32 = 12;
const SCHEDULED_MONTHS: i32 = 3;
const SCHEDULED_DAYS: i32 = 31;

pub fn check(request: &Request, api_type: ApiType, today: Date) -> Result<(), Refusal> {
    let Some(period) = request.api.period else { return Ok(()) };
    let parse = if period.in_months { korea::parse_month } else { korea::parse_date };
    let read = |position| {
        let text = request.at(position)?.as_bytes();
        parse(text).or_else(|| korea::parse_dashed(text))
    };
    match (read(period.from), read(period.to)) {
        (Some(from), Some(to)) if from <= to => check_span(period, (from, to), api_type, today),
        _ => Err(Refusal::bad_field(
            &request.api.request.fields[period.from].name,
            "is after the period's end",
        )),
    }
}

/// A month is passed as its first day.
fn check_span(
    period: Period,
    (from, to): (Date, Date),
    api_type: ApiType,
    today: Date,
) -> Result<(), Refusal> {
    // The whole month that contains the earliest day is allowed.
    let reach = |months| {
        let earliest = first_day(today, months);
        if period.in_months { earliest.first_of_month() } else { earliest }
    };
    let spans_at_most = |months: i32| {
        from >= if period.in_months {
            to.saturating_sub((months - 1).months())
        } else {
            first_day(to, months)
        }
    };
    if from < reach(OLDEST_MONTHS) {
        return Err(Refusal::PeriodTooOld);
    }
    let fits = match api_type {
        ApiType::UserConsent | ApiType::UserRefresh => {
            from >= reach(RECENT_MONTHS) && spans_at_most(RECENT_MONTHS)
        }
        ApiType::UserSearch => spans_at_most(OLDEST_MONTHS),
        ApiType::Scheduled => match period.scheduled_months {
            Some(months) => spans_at_most(months.into()),
            None if period.in_months => spans_at_most(SCHEDULED_MONTHS),
            None => from >= to.saturating_sub((SCHEDULED_DAYS - 1).days()),
        },
    };
    if fits { Ok(()) } else { Err(Refusal::PeriodTooWide) }
}

/// The first day of a period that is `months` long and ends on `last`.
fn first_day(last: Date, months: i32) -> Date {
    last.saturating_sub(months.months()).saturating_add(1.day())
}

#[cfg(test)]
mod tests {
    use ApiType::{Scheduled, UserConsent, UserRefresh, UserSearch};

    use super::*;
    use crate::regime::finance::built_in_catalogue;

    const FITS: Option<Refusal> = None;
    const WIDE: Option<Refusal> = Some(Refusal::PeriodTooWide);
    const OLD: Option<Refusal> = Some(Refusal::PeriodTooOld);

    #[test]
    fn periods_follow_the_standard() {
        let catalogue = built_in_catalogue();
        for (code, api_type, today, from, to, expected) in [
            // The worked examples of ch. 3.3.2, and the day before each.
            ("BA04", UserConsent, "20211201", "20201202", "20211201", FITS),
            ("BA04", UserConsent, "20211201", "20201201", "20211201", WIDE),
            ("BA04", UserRefresh, "20221015", "20211201", "20221015", FITS),
            ("BA04", UserRefresh, "20221015", "20211015", "20211016", WIDE),
            ("BA04", UserSearch, "20211201", "20161202", "20211201", FITS),
            ("BA04", UserSearch, "20211201", "20161202", "20201201", FITS),
            ("BA04", UserSearch, "20211201", "20161201", "20201201", OLD),
            ("BA04", UserConsent, "20211201", "20161201", "20211201", OLD),
            ("BA04", UserRefresh, "20211201", "20211201", "99991231", WIDE),
            // 29 February.
            ("BA04", UserConsent, "20240229", "20230301", "20240229", FITS),
            ("BA04", UserConsent, "20240229", "20230228", "20240229", WIDE),
            ("BA04", UserConsent, "20250228", "20240229", "20250228", FITS),
            ("BA04", UserConsent, "20250301", "20240301", "20250301", WIDE),
            ("BA04", UserSearch, "20290228", "20240229", "20290228", FITS),
            ("BA04", UserSearch, "20290301", "20240229", "20290228", OLD),
            // 31 days, or 3 months.
            ("BA04", Scheduled, "20211201", "20211101", "20211201", FITS),
            ("BA04", Scheduled, "20211201", "20211031", "20211201", WIDE),
            ("BA04", Scheduled, "20240302", "20240201", "20240302", FITS),
            ("BA04", Scheduled, "20240302", "20240131", "20240302", WIDE),
            ("BA23", Scheduled, "20211201", "20210902", "20211201", FITS),
            ("BA23", Scheduled, "20211201", "20210901", "20211201", WIDE),
            ("BA23", Scheduled, "20220531", "20220301", "20220531", FITS),
            ("BA23", Scheduled, "20220531", "20220228", "20220531", WIDE),
            // Months.
            ("CD21", UserConsent, "20211201", "202101", "202112", FITS),
            ("CD21", UserConsent, "20211201", "202012", "202111", FITS),
            ("CD21", UserConsent, "20211201", "202012", "202112", WIDE),
            ("CD21", UserConsent, "20211231", "202012", "202012", WIDE),
            ("CD21", UserSearch, "20211201", "201612", "202111", FITS),
            ("CD21", UserSearch, "20211201", "201611", "201611", OLD),
            ("CD21", Scheduled, "20220115", "202111", "202201", FITS),
            ("CD21", Scheduled, "20220115", "202110", "202201", WIDE),
        ] {
            let mut apis = catalogue.industries.iter().flat_map(|industry| &industry.apis);
            let period = apis.find(|api| api.code.as_str() == code).unwrap().period.unwrap();
            let day = |text: &str| {
                korea::parse_date(text.as_bytes()).or(korea::parse_month(text.as_bytes())).unwrap()
            };
            let found = check_span(period, (day(from), day(to)), api_type, day(today));
            assert_eq!(found.err(), expected, "{code} {api_type:?} {from}..{to} on {today}");
        }
    }

    #[test]
    fn exactly_the_nine_listed_apis_may_be_scheduled_for_three_months() {
        let catalogue = built_in_catalogue();
        let apis = catalogue.industries.iter().flat_map(|industry| &industry.apis);
        let longer = apis.filter(|api| {
            api.period.is_some_and(|p| !p.in_months && p.scheduled_months == Some(3))
        });
        let codes: std::collections::BTreeSet<_> = longer.map(|api| api.code.as_str()).collect();
        assert_eq!(
            codes,
            ["BA23", "IS06", "IS07", "IS14", "CP04", "CP06", "GI03", "LD04", "BD03"].into()
        );
    }
}
